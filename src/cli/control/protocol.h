/* The protocol of the control socket, over which subcommands talk to a daemon. The socket lies in the store,
 * so it is found from any network namespace.
 *
 * A request is a line of JSON with "request", the "device" of the mount and a "file" in it. An answer
 * is a line too; a refusal has "error" and "advice". Both ends are of one release. */
#ifndef COPSE_CLI_CONTROL_PROTOCOL_H
#define COPSE_CLI_CONTROL_PROTOCOL_H

#include <jansson.h>
#include <sys/un.h>

#define CONTROL_SOCKET_NAME "control"

/* The socket's address in an open directory, however long that directory's path is. */
struct sockaddr_un control_address(int directory);
/* Encode a message as a line, which the caller frees. Releases the message. */
char *control_line(json_t *message);

#endif
