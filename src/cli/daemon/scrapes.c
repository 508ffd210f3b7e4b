#include "cli/daemon/scrapes.h"

#include "cli/control/report.h"
#include "cli/daemon/metrics.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <stdlib.h>
#include <string.h>

#define CLIENTS_MAX 32        /* A further one pushes out the oldest. */
#define CLIENT_SECONDS 10     /* For all of a request and its answer: Prometheus's own default. */
#define REQUEST_MAX (8 * KIB) /* Of a request's line and headers. */
#define ACCEPT_PAUSE_US 5000  /* After each connection, so that a flood leaves the loop to the peer. */
#define ERROR_PAUSE_US 100000 /* While there are no descriptors to accept with. */

/* libevent 2.1 bounds neither the number of connections nor their age. So each is held here too, which
 * keeps its descriptor open, and shutting that down makes libevent let go of it. */
struct seat {
	struct bufferevent *stream; /* NULL if it is free. */
	struct event *deadline;
};

struct scrapes {
	struct evhttp *http;
	struct evconnlistener *listener;
	struct seat seats[CLIENTS_MAX];
	size_t next_seat;
};

static void vacate(struct seat *seat)
{
	if (!seat->stream)
		return;
	event_del(seat->deadline);
	shutdown(bufferevent_getfd(seat->stream), SHUT_RDWR);
	bufferevent_decref(seat->stream);
	seat->stream = NULL;
}

static void on_deadline(int fd, short what, void *seat)
{
	(void)fd, (void)what;
	vacate(seat);
}

/* libevent buffers without end what it cannot parse yet, and at a watermark it would spin. */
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
	struct scrapes *scrapes = argument;
	struct seat *seat = &scrapes->seats[scrapes->next_seat++ % CLIENTS_MAX];

	vacate(seat);
	seat->stream = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
	if (!seat->stream)
		abort();
	bufferevent_incref(seat->stream);
	evbuffer_add_cb(bufferevent_get_input(seat->stream), on_input, seat->stream);
	event_add(seat->deadline, &(struct timeval){.tv_sec = CLIENT_SECONDS});
	pause_accepting(scrapes->listener, ACCEPT_PAUSE_US);
	return seat->stream;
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
	json_t *volume = report_volume(loop->peer, loop->mesh, loop->store);

	metrics_write(evhttp_request_get_output_buffer(request), volume);
	json_decref(volume);
	evhttp_add_header(headers, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
	evhttp_add_header(headers, "Connection", "close");
	/* libevent would answer an HTTP/1.0 client's wish with keep-alive. */
	evhttp_remove_header(evhttp_request_get_input_headers(request), "Connection");
	evhttp_send_reply(request, HTTP_OK, "OK", NULL);
}

struct scrapes *scrapes_open(struct loop *loop, int listener)
{
	struct scrapes *scrapes = allocate(sizeof(*scrapes));

	scrapes->http = evhttp_new(loop->base);
	scrapes->listener = evconnlistener_new(loop->base, NULL, NULL, LEV_OPT_CLOSE_ON_EXEC, 0, listener);
	if (!scrapes->http || !scrapes->listener || !evhttp_bind_listener(scrapes->http, scrapes->listener))
		abort();
	for (size_t i = 0; i < CLIENTS_MAX; i++) {
		scrapes->seats[i].deadline = evtimer_new(loop->base, on_deadline, &scrapes->seats[i]);
		if (!scrapes->seats[i].deadline)
			abort();
	}
	evconnlistener_set_error_cb(scrapes->listener, on_accept_error);
	evhttp_set_allowed_methods(scrapes->http, EVHTTP_REQ_GET);
	evhttp_set_max_headers_size(scrapes->http, REQUEST_MAX);
	evhttp_set_max_body_size(scrapes->http, 0);
	evhttp_set_timeout(scrapes->http, CLIENT_SECONDS);
	evhttp_set_bevcb(scrapes->http, on_connection, scrapes);
	evhttp_set_gencb(scrapes->http, on_request, loop);
	return scrapes;
}

void scrapes_close(struct scrapes *scrapes)
{
	if (!scrapes)
		return;
	evhttp_free(scrapes->http);
	for (size_t i = 0; i < CLIENTS_MAX; i++) {
		vacate(&scrapes->seats[i]);
		event_free(scrapes->seats[i].deadline);
	}
	free(scrapes);
}
