/* The daemon's side of the control socket. It serves only the store's owner and root. */
#ifndef COPSE_CLI_CONTROL_SERVER_H
#define COPSE_CLI_CONTROL_SERVER_H

#include "copse/core/util/base.h"

#include <jansson.h>

struct event_base;
struct control_server;

/* One command's connection. */
struct control_connection;

struct control_handler {
	/* Not called again for a caller while it has a task. */
	void (*request)(struct control_handler *handler, struct control_connection *connection,
			const json_t *request);
};

/* What a caller waits for. `cancel` runs if it hangs up or the socket closes first. */
struct control_task {
	void (*cancel)(struct control_task *task);
};

int control_server_open(struct control_server **opened, struct event_base *base, int directory,
			struct control_handler *handler);
/* Listen no more, abandon every task, and hang up on all but those who await the end. */
void control_server_stop(struct control_server *server);
/* After control_server_stop(), send those `final_answer` and free all. Releases `final_answer`. */
void control_server_close(struct control_server *server, json_t *final_answer);

/* Queue an answer and release it. */
void connection_answer(struct control_connection *connection, json_t *answer);
void connection_set_task(struct control_connection *connection,
			 struct control_task *task); /* NULL when it is over. */
void connection_await_end(struct control_connection *connection);
size_t connection_backlog(const struct control_connection *connection); /* Bytes that it has not read. */

#endif
