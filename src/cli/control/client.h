/* A subcommand's side of the control socket: it finds the mount that a path is in, and talks to that mount's
 * daemon. protocol.h describes the messages. */
#ifndef COPSE_CLI_CONTROL_CLIENT_H
#define COPSE_CLI_CONTROL_CLIENT_H

#include "cli/common/mount_table.h"

#include <jansson.h>
#include <stdio.h>

#define ANSWER_TIMEOUT SECONDS(30) /* Longer than any timeout that the daemon applies itself. */

struct control_client {
	const char *path; /* As the user gave it. */
	struct mount_entry mount;
	file_id file;
	FILE *stream; /* NULL until connected. */
};

/* Find the mount and the file without contacting the daemon. Complains on failure. */
bool client_locate(struct control_client *client, const char *path);
/* Connect to the daemon of `client->mount.store`. -ECONNREFUSED: none runs. -EACCES: this user may not enter
 * the store. */
int client_connect(struct control_client *client);
/* Complain of an error from client_connect() or client_receive(). Returns false. */
bool client_explain(const struct control_client *client, int error);
/* Locate and connect, or complain. */
bool client_open(struct control_client *client, const char *path);
void client_close(struct control_client *client);

/* Send the request `name` with `fields`, an object that this releases, or NULL. */
void client_send(struct control_client *client, const char *name, json_t *fields);
/* Read the next answer, which the caller releases. -ETIMEDOUT, or -ECONNRESET if the daemon has gone. */
int client_receive(struct control_client *client, usec timeout, json_t **answer);
/* Like client_receive(), but on an error or a refusal it complains and returns NULL. */
json_t *client_expect(struct control_client *client, usec timeout);
/* Open, send one request, expect its answer, and close. */
json_t *client_ask(const char *path, const char *name, json_t *fields, usec timeout);

#endif
