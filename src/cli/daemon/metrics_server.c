/* Implements the metrics server on libevent's HTTP server, with limits on its connections. */
#include "cli/daemon/metrics_server.h"

#include "cli/control/report.h"
#include "cli/daemon/metrics.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <stdlib.h>
#include <string.h>

#define CONNECTIONS_MAX 32    /* A further connection closes the oldest. */
#define CONNECTION_SECONDS 10 /* The time for a request and its answer: Prometheus's own default. */
#define REQUEST_MAX (8 * KIB) /* The most bytes in a request's line and headers. */
/* Pause after each connection, so that a flood of them leaves the loop time for the peer. */
#define ACCEPT_PAUSE_US 5000
#define ERROR_PAUSE_US 100000 /* Stop accepting for this long when descriptors have run out. */

/* libevent 2.1 bounds neither the number of connections nor their age. So this keeps a reference to each,
 * which keeps its descriptor open. Shutting that descriptor down makes libevent drop the connection. */
struct metrics_connection {
	struct bufferevent *stream; /* NULL if this slot is free. */
	struct event *deadline;
};

struct metrics_server {
	struct evhttp *http;
	struct evconnlistener *listener;
	struct metrics_connection connections[CONNECTIONS_MAX];
	size_t next_slot;
};

static void close_connection(struct metrics_connection *connection)
{
	if (!connection->stream)
		return;
	event_del(connection->deadline);
	shutdown(bufferevent_getfd(connection->stream), SHUT_RDWR);
	bufferevent_decref(connection->stream);
	connection->stream = NULL;
}

static void on_deadline(int fd, short what, void *connection)
{
	(void)fd, (void)what;
	close_connection(connection);
}

/* Drop a client that sends too much. libevent buffers without limit what it cannot parse yet, and with a
 * watermark it would spin. */
static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *stream)
{
	if (change->n_added > 0 && evbuffer_get_length(input) > 2 * REQUEST_MAX)
		shutdown(bufferevent_getfd(stream), SHUT_RDWR);
}

static void on_pause_over(int fd, short what, void *listener)
{
	(void)fd, (void)what;
	evconnlistener_enable(listener);
}

static void pause_accepting(struct evconnlistener *listener, long microseconds)
{
	evconnlistener_disable(listener);
	if (event_base_once(evconnlistener_get_base(listener), -1, EV_TIMEOUT, on_pause_over, listener,
			    &(struct timeval){.tv_usec = microseconds}) < 0)
		abort();
}

static void on_accept_error(struct evconnlistener *listener, void *http)
{
	(void)http;
	pause_accepting(listener, ERROR_PAUSE_US);
}

static struct bufferevent *on_connection(struct event_base *base, void *argument)
{
	struct metrics_server *server = argument;
	struct metrics_connection *connection = &server->connections[server->next_slot++ % CONNECTIONS_MAX];

	close_connection(connection);
	connection->stream = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
	if (!connection->stream)
		abort();
	bufferevent_incref(connection->stream);
	evbuffer_add_cb(bufferevent_get_input(connection->stream), on_input, connection->stream);
	event_add(connection->deadline, &(struct timeval){.tv_sec = CONNECTION_SECONDS});
	pause_accepting(server->listener, ACCEPT_PAUSE_US);
	return connection->stream;
}

static void on_request(struct evhttp_request *request, void *argument)
{
	const struct loop *loop = argument;
	const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request));
	struct evkeyvalq *headers = evhttp_request_get_output_headers(request);

	if (!path || strcmp(path, "/metrics") != 0) {
		evhttp_send_error(request, HTTP_NOTFOUND, "Only /metrics is served");
		return;
	}
	json_t *volume = report_volume(loop->peer, &peer_view(loop->peer)->roster, loop->mesh, loop->store);

	metrics_write(evhttp_request_get_output_buffer(request), volume);
	json_decref(volume);
	evhttp_add_header(headers, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
	evhttp_add_header(headers, "Connection", "close");
	/* libevent would grant an HTTP/1.0 client's request for keep-alive. */
	evhttp_remove_header(evhttp_request_get_input_headers(request), "Connection");
	evhttp_send_reply(request, HTTP_OK, "OK", NULL);
}

struct metrics_server *metrics_server_open(struct loop *loop, int listener)
{
	struct metrics_server *server = allocate(sizeof(*server));

	server->http = evhttp_new(loop->base);
	server->listener = evconnlistener_new(loop->base, NULL, NULL, LEV_OPT_CLOSE_ON_EXEC, 0, listener);
	if (!server->http || !server->listener || !evhttp_bind_listener(server->http, server->listener))
		abort();
	for (size_t i = 0; i < CONNECTIONS_MAX; i++) {
		server->connections[i].deadline =
			evtimer_new(loop->base, on_deadline, &server->connections[i]);
		if (!server->connections[i].deadline)
			abort();
	}
	evconnlistener_set_error_cb(server->listener, on_accept_error);
	evhttp_set_allowed_methods(server->http, EVHTTP_REQ_GET);
	evhttp_set_max_headers_size(server->http, REQUEST_MAX);
	evhttp_set_max_body_size(server->http, 0);
	evhttp_set_timeout(server->http, CONNECTION_SECONDS);
	evhttp_set_bevcb(server->http, on_connection, server);
	evhttp_set_gencb(server->http, on_request, loop);
	return server;
}

void metrics_server_close(struct metrics_server *server)
{
	if (!server)
		return;
	evhttp_free(server->http);
	for (size_t i = 0; i < CONNECTIONS_MAX; i++) {
		close_connection(&server->connections[i]);
		event_free(server->connections[i].deadline);
	}
	free(server);
}
