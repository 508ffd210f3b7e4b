/* Implements the listener and the connections of the control socket, on libevent. */
#include "cli/control/server.h"

#include "cli/control/protocol.h"

#include <bsd/sys/queue.h>
#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/listener.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CONNECTIONS_MAX 256
#define REQUEST_MAX (4 * KIB)  /* The longest request has a few numbers and a peer's name. */
#define UNREAD_MAX (8 * MIB)   /* The most unread answers for a client that keeps asking. */
#define LISTEN_PAUSE_US 100000 /* Stop accepting for this long when descriptors have run out. */

struct control_connection {
	struct control_server *server;
	struct bufferevent *stream;
	struct control_task *task;
	bool awaits_end;
	LIST_ENTRY(control_connection) next;
};

struct control_server {
	struct control_handler *handler;
	struct evconnlistener *listener;
	struct event *pause;
	int directory;
	LIST_HEAD(, control_connection) connections;
	unsigned connection_count;
};

static void close_connection(struct control_connection *connection)
{
	if (connection->task)
		connection->task->cancel(connection->task);
	LIST_REMOVE(connection, next);
	connection->server->connection_count--;
	bufferevent_free(connection->stream);
	free(connection);
}

static void on_input(struct bufferevent *stream, void *argument)
{
	struct control_connection *connection = argument;
	struct control_handler *handler = connection->server->handler;
	struct evbuffer *input = bufferevent_get_input(stream);
	bool ok = evbuffer_get_length(input) <= REQUEST_MAX;

	for (char *line; ok && (line = evbuffer_readln(input, NULL, EVBUFFER_EOL_LF));) {
		json_t *request = json_loads(line, 0, NULL);

		ok = request && !connection->task && connection_backlog(connection) < UNREAD_MAX;
		if (ok)
			handler->request(handler, connection, request);
		json_decref(request);
		free(line);
	}
	if (!ok)
		close_connection(connection);
}

static void on_closed(struct bufferevent *stream, short what, void *argument)
{
	(void)stream, (void)what;
	close_connection(argument);
}

/* Send without buffering, for a connection that closes before the event loop runs again. */
static void send_now(int fd, json_t *message)
{
	char *line = control_line(message);

	send(fd, line, strlen(line), MSG_NOSIGNAL);
	free(line);
}

static json_t *check_connection(const struct control_server *server, int fd)
{
	struct ucred user;

	if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &user, &(socklen_t){sizeof(user)}) < 0 ||
	    (user.uid != 0 && user.uid != geteuid()))
		return json_pack("{ss ss}", "error", "only the owner of the mount and root may do this",
				 "advice", "run it as that user, or with sudo");
	if (server->connection_count == CONNECTIONS_MAX)
		return json_pack("{ss ss}", "error", "too many commands are running on this mount", "advice",
				 "end some 'copse watch' or 'copse wait' first");
	return NULL;
}

static void on_connection(struct evconnlistener *listener, int fd, struct sockaddr *address, int size,
			  void *argument)
{
	struct control_server *server = argument;
	json_t *refusal = check_connection(server, fd);

	(void)address, (void)size;
	if (refusal) {
		send_now(fd, refusal);
		close(fd);
		return;
	}
	struct control_connection *connection = allocate(sizeof(*connection));

	connection->server = server;
	connection->stream =
		bufferevent_socket_new(evconnlistener_get_base(listener), fd, BEV_OPT_CLOSE_ON_FREE);
	if (!connection->stream)
		abort();
	bufferevent_setcb(connection->stream, on_input, NULL, on_closed, connection);
	bufferevent_enable(connection->stream, EV_READ);
	LIST_INSERT_HEAD(&server->connections, connection, next);
	server->connection_count++;
}

static void on_accept_error(struct evconnlistener *listener, void *argument)
{
	struct control_server *server = argument;

	evconnlistener_disable(listener);
	event_add(server->pause, &(struct timeval){.tv_usec = LISTEN_PAUSE_US});
}

static void on_pause_over(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	evconnlistener_enable(((struct control_server *)argument)->listener);
}

int control_server_open(struct control_server **opened, struct event_base *base, int directory,
			struct control_handler *handler)
{
	struct control_server *server = allocate(sizeof(*server));
	struct sockaddr_un address = control_address(directory);

	/* This process holds the store's lock, so any socket there was left by a daemon that died. */
	unlinkat(directory, CONTROL_SOCKET_NAME, 0);
	server->listener = evconnlistener_new_bind(
		base, on_connection, server, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, CONNECTIONS_MAX,
		(struct sockaddr *)&address, sizeof(address));
	if (!server->listener) {
		int error = -errno;

		free(server);
		return error;
	}
	evconnlistener_set_error_cb(server->listener, on_accept_error);
	server->pause = evtimer_new(base, on_pause_over, server);
	server->handler = handler;
	server->directory = directory;
	*opened = server;
	return 0;
}

void control_server_stop(struct control_server *server)
{
	struct control_connection *connection, *following;

	unlinkat(server->directory, CONTROL_SOCKET_NAME, 0);
	evconnlistener_free(server->listener);
	event_free(server->pause);
	LIST_FOREACH_SAFE (connection, &server->connections, next, following) {
		if (connection->awaits_end && !connection->task)
			bufferevent_disable(connection->stream, EV_READ);
		else
			close_connection(connection);
	}
}

void control_server_close(struct control_server *server, json_t *final_answer)
{
	struct control_connection *connection, *following;

	LIST_FOREACH_SAFE (connection, &server->connections, next, following) {
		send_now(bufferevent_getfd(connection->stream), json_incref(final_answer));
		close_connection(connection);
	}
	json_decref(final_answer);
	free(server);
}

void connection_answer(struct control_connection *connection, json_t *answer)
{
	char *line = control_line(answer);

	bufferevent_write(connection->stream, line, strlen(line));
	free(line);
}

void connection_set_task(struct control_connection *connection, struct control_task *task)
{
	connection->task = task;
}

void connection_await_end(struct control_connection *connection)
{
	connection->awaits_end = true;
}

size_t connection_backlog(const struct control_connection *connection)
{
	return evbuffer_get_length(bufferevent_get_output(connection->stream));
}
