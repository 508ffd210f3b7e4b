/* A process that aborts the mount's connection when the daemon dies. The kernel does so only after the last
 * thread has ended, and a notifier's thread may outlive SIGKILL, waiting for a program that waits for the
 * dead daemon. */
#ifndef COPSE_FS_WATCHDOG_H
#define COPSE_FS_WATCHDOG_H

#include <sys/types.h>

/* Zeroed, it stands for no watchdog. */
struct watchdog {
	pid_t process;
	int pipe_fd;
};

/* `device_number` is that of the mount. No watchdog starts without /bin/sh or the fusectl file system. */
struct watchdog watchdog_start(dev_t device_number);
/* Abort the connection, and wait for the watchdog to exit. */
void watchdog_stop(struct watchdog *watchdog);

#endif
