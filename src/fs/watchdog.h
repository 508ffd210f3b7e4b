/* Aborts the mount's connection when the daemon dies. The kernel does so only after the last thread has
 * ended, and a notifier's may be waiting, beyond SIGKILL, for a program that waits for the dead daemon. */
#ifndef COPSE_FS_WATCHDOG_H
#define COPSE_FS_WATCHDOG_H

#include <sys/types.h>

/* Zeroed, there is none. */
struct sentinel {
	pid_t process;
	int lifeline;
};

/* `number` is the device number of the mount. Without /bin/sh or the fusectl file system there is none. */
struct sentinel sentinel_start(dev_t number);
/* Abort the connection, and wait for the sentinel's end. */
void sentinel_stop(struct sentinel *sentinel);

#endif
