/* The daemon's side of the control socket. It lies in the store, so it is found from any network
 * namespace, and only the store's owner and root are served.
 *
 * A request is a line of JSON with "request", the "device" of the mount and a "file" in it. An answer
 * is a line too; a refusal has "error" and "advice". Both ends are of one release. */
#ifndef COPSE_CLI_CONTROL_CONTROL_H
#define COPSE_CLI_CONTROL_CONTROL_H

#include "copse/core/util/base.h"

#include <jansson.h>
#include <sys/un.h>

struct event_base;
struct control;

/* One command's connection. */
struct caller;

struct control_handler {
	/* Not called again for a caller while it has a task. */
	void (*request)(struct control_handler *handler, struct caller *caller, const json_t *request);
};

/* What a caller waits for. `abandon` runs if it hangs up or the socket closes first. */
struct task {
	void (*abandon)(struct task *task);
};

/* The socket's address in an open directory, however long that directory's path is. */
struct sockaddr_un control_address(int directory);
/* A message as a line, which the caller frees. Releases the message. */
char *control_line(json_t *message);

int control_open(struct control **opened, struct event_base *base, int directory,
		 struct control_handler *handler);
/* Listen no more, abandon every task, and hang up on all but those who await the end. */
void control_stop(struct control *control);
/* After control_stop(), send those `last_word` and free all. Releases `last_word`. */
void control_close(struct control *control, json_t *last_word);

/* Queue an answer and release it. */
void caller_answer(struct caller *caller, json_t *answer);
void caller_set_task(struct caller *caller, struct task *task); /* NULL when it is over. */
void caller_await_end(struct caller *caller);
size_t caller_backlog(const struct caller *caller); /* Bytes that it has not read. */

#endif
