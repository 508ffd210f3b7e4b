#include "cli/control/control.h"

#include "cli/common/text.h"

#include <bsd/sys/queue.h>
#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/listener.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SOCKET_NAME "control"
#define CALLERS_MAX 256
#define REQUEST_MAX (4 * KIB)  /* The longest has a few numbers and a peer's name. */
#define UNREAD_MAX (8 * MIB)   /* Of answers, for a caller that keeps asking. */
#define LISTEN_PAUSE_US 100000 /* While there are no descriptors to accept with. */

struct caller {
	struct control *control;
	struct bufferevent *stream;
	struct task *task;
	bool awaits_end;
	LIST_ENTRY(caller) next;
};

struct control {
	struct control_handler *handler;
	struct evconnlistener *listener;
	struct event *pause;
	int directory;
	LIST_HEAD(, caller) callers;
	unsigned caller_count;
};

struct sockaddr_un control_address(int directory)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};

	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/" SOCKET_NAME, directory);
	return address;
}

char *control_line(json_t *message)
{
	char *json = json_dumps(message, JSON_COMPACT);

	if (!json)
		abort();
	char *line = text_format("%s\n", json);

	free(json);
	json_decref(message);
	return line;
}

static void hang_up(struct caller *caller)
{
	if (caller->task)
		caller->task->abandon(caller->task);
	LIST_REMOVE(caller, next);
	caller->control->caller_count--;
	bufferevent_free(caller->stream);
	free(caller);
}

static void on_input(struct bufferevent *stream, void *argument)
{
	struct caller *caller = argument;
	struct control_handler *handler = caller->control->handler;
	struct evbuffer *input = bufferevent_get_input(stream);
	bool sound = evbuffer_get_length(input) <= REQUEST_MAX;

	for (char *line; sound && (line = evbuffer_readln(input, NULL, EVBUFFER_EOL_LF));) {
		json_t *request = json_loads(line, 0, NULL);

		sound = request && !caller->task && caller_backlog(caller) < UNREAD_MAX;
		if (sound)
			handler->request(handler, caller, request);
		json_decref(request);
		free(line);
	}
	if (!sound)
		hang_up(caller);
}

static void on_end(struct bufferevent *stream, short what, void *argument)
{
	(void)stream, (void)what;
	hang_up(argument);
}

/* For a connection that is about to close, with no turn of the loop left for it. */
static void send_at_once(int fd, json_t *message)
{
	char *line = control_line(message);

	send(fd, line, strlen(line), MSG_NOSIGNAL);
	free(line);
}

static json_t *objection(const struct control *control, int fd)
{
	struct ucred user;

	if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &user, &(socklen_t){sizeof(user)}) < 0 ||
	    (user.uid != 0 && user.uid != geteuid()))
		return json_pack("{ss ss}", "error", "only the owner of the mount and root may do this",
				 "advice", "run it as that user, or with sudo");
	if (control->caller_count == CALLERS_MAX)
		return json_pack("{ss ss}", "error", "too many commands are running on this mount", "advice",
				 "end some 'copse watch' or 'copse wait' first");
	return NULL;
}

static void on_connection(struct evconnlistener *listener, int fd, struct sockaddr *address, int size,
			  void *argument)
{
	struct control *control = argument;
	json_t *refusal = objection(control, fd);

	(void)address, (void)size;
	if (refusal) {
		send_at_once(fd, refusal);
		close(fd);
		return;
	}
	struct caller *caller = allocate(sizeof(*caller));

	caller->control = control;
	caller->stream = bufferevent_socket_new(evconnlistener_get_base(listener), fd, BEV_OPT_CLOSE_ON_FREE);
	if (!caller->stream)
		abort();
	bufferevent_setcb(caller->stream, on_input, NULL, on_end, caller);
	bufferevent_enable(caller->stream, EV_READ);
	LIST_INSERT_HEAD(&control->callers, caller, next);
	control->caller_count++;
}

static void on_accept_error(struct evconnlistener *listener, void *argument)
{
	struct control *control = argument;

	evconnlistener_disable(listener);
	event_add(control->pause, &(struct timeval){.tv_usec = LISTEN_PAUSE_US});
}

static void on_pause_over(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	evconnlistener_enable(((struct control *)argument)->listener);
}

int control_open(struct control **opened, struct event_base *base, int directory,
		 struct control_handler *handler)
{
	struct control *control = allocate(sizeof(*control));
	struct sockaddr_un address = control_address(directory);

	/* Whoever holds the store owns the name; what is there was left by a daemon that died. */
	unlinkat(directory, SOCKET_NAME, 0);
	control->listener = evconnlistener_new_bind(
		base, on_connection, control, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, CALLERS_MAX,
		(struct sockaddr *)&address, sizeof(address));
	if (!control->listener) {
		int error = -errno;

		free(control);
		return error;
	}
	evconnlistener_set_error_cb(control->listener, on_accept_error);
	control->pause = evtimer_new(base, on_pause_over, control);
	control->handler = handler;
	control->directory = directory;
	*opened = control;
	return 0;
}

void control_stop(struct control *control)
{
	struct caller *caller, *following;

	unlinkat(control->directory, SOCKET_NAME, 0);
	evconnlistener_free(control->listener);
	event_free(control->pause);
	LIST_FOREACH_SAFE (caller, &control->callers, next, following) {
		if (caller->awaits_end && !caller->task)
			bufferevent_disable(caller->stream, EV_READ);
		else
			hang_up(caller);
	}
}

void control_close(struct control *control, json_t *last_word)
{
	struct caller *caller, *following;

	LIST_FOREACH_SAFE (caller, &control->callers, next, following) {
		send_at_once(bufferevent_getfd(caller->stream), json_incref(last_word));
		hang_up(caller);
	}
	json_decref(last_word);
	free(control);
}

void caller_answer(struct caller *caller, json_t *answer)
{
	char *line = control_line(answer);

	bufferevent_write(caller->stream, line, strlen(line));
	free(line);
}

void caller_set_task(struct caller *caller, struct task *task)
{
	caller->task = task;
}

void caller_await_end(struct caller *caller)
{
	caller->awaits_end = true;
}

size_t caller_backlog(const struct caller *caller)
{
	return evbuffer_get_length(bufferevent_get_output(caller->stream));
}
