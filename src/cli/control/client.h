/* A command's side of the control socket: from a path to its mount, and on to the daemon.
 * protocol.h describes the messages. */
#ifndef COPSE_CLI_CONTROL_CLIENT_H
#define COPSE_CLI_CONTROL_CLIENT_H

#include "cli/common/mount_table.h"

#include <jansson.h>
#include <stdio.h>

#define ANSWER_TIMEOUT SECONDS(30) /* Longer than any request that the daemon bounds itself. */

struct control_client {
	const char *path; /* As the user gave it. */
	struct mount_entry mount;
	file_id file;
	FILE *stream; /* NULL until connected. */
};

/* Find the mount and the file, with no word to the daemon. Complains. */
bool client_locate(struct control_client *client, const char *path);
/* Connect to the daemon of `client->mount.store`. -ECONNREFUSED: none runs. -EACCES. */
int client_connect(struct control_client *client);
/* Say why that failed. Returns false. */
bool client_explain(const struct control_client *client, int error);
/* Locate and connect, or complain. */
bool client_open(struct control_client *client, const char *path);
void client_close(struct control_client *client);

/* Send the request `name` with `fields`, an object that this releases, or NULL. */
void client_send(struct control_client *client, const char *name, json_t *fields);
/* The next answer, which the caller releases. -ETIMEDOUT, or -ECONNRESET if the daemon has gone. */
int client_receive(struct control_client *client, usec timeout, json_t **answer);
/* The same, but it complains of those and of a refusal, and returns NULL. */
json_t *client_expect(struct control_client *client, usec timeout);
/* Open, send one request, expect its answer, and close. */
json_t *client_ask(const char *path, const char *name, json_t *fields, usec timeout);

#endif
