/* Puts the daemon into the background. The parent process stays until the mount is usable, so that its exit
 * status and its standard error tell how the start went. */
#ifndef COPSE_CLI_DAEMON_DETACH_H
#define COPSE_CLI_DAEMON_DETACH_H

#include <stdbool.h>

/* Fork, and return only in the daemon, with a socket to the waiting parent. The socket becomes readable if
 * the parent is interrupted. Returns a negative errno if there is no fork. */
int detach_begin(void);
/* Point the standard streams at /dev/null, to release the caller's terminal or pipes. */
void detach_streams(void);
/* Have the parent exit with success, and close the socket. */
void detach_finish(int socket);

#endif
