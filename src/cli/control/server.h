/* The daemon's side of the control socket. It serves only the store's owner and root. */
#ifndef COPSE_CLI_CONTROL_SERVER_H
#define COPSE_CLI_CONTROL_SERVER_H

#include "copse/core/util/base.h"

#include <jansson.h>

struct event_base;
struct control_server;

/* The connection of one client. */
struct control_connection;

struct control_handler {
	/* This is not called again for a connection while it has a task. */
	void (*request)(struct control_handler *handler, struct control_connection *connection,
			const json_t *request);
};

/* Work whose answer a client waits for. `cancel` runs if the client disconnects or the server stops first. */
struct control_task {
	void (*cancel)(struct control_task *task);
};

int control_server_open(struct control_server **opened, struct event_base *base, int directory,
			struct control_handler *handler);
/* Stop listening, cancel every task, and close all connections but those that await the daemon's end. */
void control_server_stop(struct control_server *server);
/* After control_server_stop(), send `final_answer` on the remaining connections and free the server. Releases
 * `final_answer`. */
void control_server_close(struct control_server *server, json_t *final_answer);

/* Queue an answer and release it. */
void connection_answer(struct control_connection *connection, json_t *answer);
/* Set the task that the client waits for, or NULL once it has ended. */
void connection_set_task(struct control_connection *connection, struct control_task *task);
/* Keep the connection open past control_server_stop(), so that it gets the final answer. */
void connection_await_end(struct control_connection *connection);
/* The bytes of answers that the client has not read. */
size_t connection_backlog(const struct control_connection *connection);

#endif
