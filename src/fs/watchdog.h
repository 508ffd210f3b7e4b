/* Aborts the mount's connection when the daemon dies. The kernel does so only after the last thread has
 * ended, and a notifier's may be waiting, beyond SIGKILL, for a program that waits for the dead daemon. */
#ifndef COPSE_FS_WATCHDOG_H
#define COPSE_FS_WATCHDOG_H

#include <sys/types.h>

/* Zeroed, there is none. */
struct watchdog {
	pid_t process;
	int pipe_fd;
};

/* `device_number` is the device number of the mount. Without /bin/sh or the fusectl file system there is
 * none. */
struct watchdog watchdog_start(dev_t device_number);
/* Abort the connection, and wait for the sentinel's end. */
void watchdog_stop(struct watchdog *watchdog);

#endif
