/* Going into the background. The command's own process stays until the mount is usable, so that its
 * exit status and its standard error tell how the start went. */
#ifndef COPSE_CLI_DAEMON_DETACH_H
#define COPSE_CLI_DAEMON_DETACH_H

#include <stdbool.h>

/* Fork, and return only in the daemon: with the socket to the waiting command, or a negative errno.
 * The socket becomes readable if that command is interrupted. */
int detach_begin(void);
/* Let go of the caller's terminal or pipes. */
void detach_streams(void);
/* Have the command exit with success, and close the socket. */
void detach_finish(int socket);

#endif
