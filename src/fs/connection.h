/* Aborting a mount's FUSE connection, which fails all calls on it. The kernel does that by itself only when
 * the last descriptor of the device is closed; see watchdog.h for why that may never happen. */
#ifndef COPSE_FS_CONNECTION_H
#define COPSE_FS_CONNECTION_H

#include <sys/types.h>

/* Open the abort file of the mount with this device number. It stays tied to that connection, even if the
 * number is used again. Returns -1 where there is no fusectl file system. */
int connection_open_abort_file(dev_t device_number);
/* Abort the connection whose abort file this path leads to. Any other file is left alone. */
void connection_abort_at(const char *path);
/* The same for an open abort file, or for -1, which does nothing. */
void connection_abort(int abort_fd);

#endif
