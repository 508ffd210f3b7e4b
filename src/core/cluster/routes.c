/* Sends over links and relays, and opens and ends relayed routes. */
#include "core/cluster/routes.h"

#include <errno.h>
#include <stdlib.h>

/* Wait this long before relaying around a silent peer, so that others can report whether they hear it. */
#define RELAY_AFTER MILLISECONDS(300)
/* A peer has this long to be heard after a start or on a new route, plus some round trips if it is
 * relayed. */
#define NEW_ROUTE_TIMEOUT SECONDS(2)
/* Relayed routes send empty messages this often, so that the loss of a lane's last message shows too. */
#define PROBE_INTERVAL MILLISECONDS(200)
/* A relay drops messages beyond this backlog. It is more than the windows of a few streams let through. */
#define RELAY_BACKLOG_MAX (24 * MIB)

static struct route *route_to(const struct routes *routes, peer_id other)
{
	return other >= 1 && other <= routes->count && other != routes->env->self ? &routes->all[other - 1]
										  : NULL;
}

bool route_is_direct(const struct routes *routes, peer_id other)
{
	const struct route *route = route_to(routes, other);

	return route && route->link == LINK_USED && contacts_hear(routes->contacts, other);
}

bool route_reports_hung(const struct routes *routes, peer_id other)
{
	const struct route *route = route_to(routes, other);

	return route && route->link == LINK_USED && contacts_report_hung(routes->contacts, other);
}

static void send_relayed(struct routes *routes, peer_id to, enum lane lane, struct slice bytes)
{
	struct route *route = route_to(routes, to);
	struct buffer *relayed =
		message_encode(&(struct message){.kind = MESSAGE_RELAYED,
						 .extra_levels = routes->env->known_level - LEVEL_1,
						 .relayed = {.relay_id = route->relay_id,
							     .from = routes->env->self,
							     .to = to,
							     .lane = lane,
							     .sequence = route->sent[lane]++,
							     .bytes = bytes}});

	routes->env->world->send(routes->env->world, route->relay, lane, relayed);
	buffer_unref(relayed);
}

static void send_by_route(struct routes *routes, peer_id to, enum lane lane, struct buffer *message)
{
	const struct route *route = route_to(routes, to);

	if (route && route->relay)
		send_relayed(routes, to, lane, buffer_slice(message));
	else if (route && route->link == LINK_USED)
		routes->env->world->send(routes->env->world, to, lane, message);
}

static void note_load(const struct routes *routes, peer_id other, const struct buffer *message)
{
	if (message->size >= LARGE_MESSAGE && route_to(routes, other))
		contact_of(routes->contacts, other)->quiet_since = 0;
}

void route_send_encoded(struct routes *routes, peer_id to, enum lane lane, struct buffer *message)
{
	if (route_to(routes, to))
		neighbours_keep_fast(routes->neighbours, to);
	note_load(routes, to, message);
	send_by_route(routes, to, lane, message);
}

/* These messages do not switch on fast heartbeats. Nothing waits for an answer to them, and one newcomer
 * causes them between every parent and child of every tree, which is nearly all pairs of peers. */
static bool is_background(enum message_kind kind)
{
	return kind == MESSAGE_HEARTBEAT || kind == MESSAGE_PLACE || kind == MESSAGE_ACK;
}

void route_send(struct routes *routes, peer_id to, const struct message *message)
{
	struct buffer *encoded = message_encode(message);

	if (is_background(message->kind))
		send_by_route(routes, to, message_lane(message->kind), encoded);
	else
		route_send_encoded(routes, to, message_lane(message->kind), encoded);
	buffer_unref(encoded);
}

size_t route_backlog(const struct routes *routes, peer_id to, enum lane lane)
{
	const struct route *route = route_to(routes, to);

	return routes->env->world->backlog(routes->env->world, route && route->relay ? route->relay : to,
					   lane);
}

/* End the route to `other`, direct or relayed, and all routes that it relays. */
static void end_route(struct routes *routes, peer_id other)
{
	struct route *route = route_to(routes, other);
	bool was_open = route->relay || route->link == LINK_USED;

	route->relay = 0;
	if (route->link == LINK_USED)
		route->link = LINK_ABANDONED;
	if (was_open)
		routes->hooks->lost(routes, other);
	for (peer_id beyond = 1; was_open && beyond <= routes->contacts->count; beyond++)
		if (route_to(routes, beyond) && route_to(routes, beyond)->relay == other)
			end_route(routes, beyond);
}

void routes_end_below(struct routes *routes, uint32_t level)
{
	EACH_PEER_IN (routes->contacts->linkable, other)
		if (contact_of(routes->contacts, other)->level < level)
			end_route(routes, other);
}

void routes_link_up(struct routes *routes, peer_id other)
{
	struct route *route = route_to(routes, other);

	env_read_clock(routes->env);
	if (!route)
		return;
	end_route(routes, other);
	route->link = LINK_USED;
	route->due = routes->env->now + NEW_ROUTE_TIMEOUT;
	routes->hooks->opened(routes, other);
}

void routes_link_down(struct routes *routes, peer_id other)
{
	struct route *route = route_to(routes, other);

	env_read_clock(routes->env);
	if (!route)
		return;
	if (route->link == LINK_USED)
		end_route(routes, other);
	route->link = LINK_NONE;
}

void routes_link_active(struct routes *routes, peer_id other)
{
	const struct route *route = route_to(routes, other);

	env_read_clock(routes->env);
	if (route && route->link == LINK_USED)
		contacts_note_traffic(routes->contacts, other);
}

static void open_relay(struct routes *routes, peer_id other, peer_id relay, uint64_t relay_id)
{
	struct route *route = route_to(routes, other);

	end_route(routes, other);
	*route = (struct route){.link = route->link,
				.relay = relay,
				.relay_id = relay_id,
				.due = routes->env->now + NEW_ROUTE_TIMEOUT +
				       8 * contact_of(routes->contacts, relay)->round_trip};
	env_log(routes->env, SEVERITY_INFO, "reaching %s through %s", view_name(routes->env->view, other),
		view_name(routes->env->view, relay));
	routes->hooks->opened(routes, other);
}

static peer_id choose_relay(const struct routes *routes, peer_id other)
{
	peer_id chosen = 0;
	uint32_t seen = 0;

	for (peer_id third = 1; third <= routes->contacts->count; third++)
		if (third != other && view_role(routes->env->view, third)->listens &&
		    route_is_direct(routes, third) && contact_has_link_to(routes->contacts, third, other) &&
		    env_random(routes->env, ++seen) == 0)
			chosen = third;
	return chosen;
}

static void tick_route(struct routes *routes, peer_id other, struct route *route)
{
	uint32_t state = view_member(routes->env->view, other)->state;

	if (route->relay && routes->env->now >= route->probe_due) {
		route->probe_due = routes->env->now + PROBE_INTERVAL;
		neighbours_keep_fast(routes->neighbours, route->relay);
		neighbours_keep_fast(routes->neighbours, other);
		for (enum lane lane = LANE_DATA; lane < LANES && contacts_hear(routes->contacts, other);
		     lane++)
			send_relayed(routes, other, lane, slice_of_text(""));
	}
	if (contacts_hear(routes->contacts, other))
		route->due = routes->env->now + RELAY_AFTER;
	if (routes->env->now < GREATER(route->due, routes->env->started + NEW_ROUTE_TIMEOUT))
		return;
	if (route->relay)
		end_route(routes, other);
	peer_id relay =
		routes->env->self < other && state != MEMBER_REMOVED ? choose_relay(routes, other) : 0;

	/* A relay is used only when the next search finds one too, since a link may be about to come up to a
	 * peer that has just started or come back. */
	if (!relay || !route->relay_found)
		route->due = routes->env->now + (relay ? RELAY_AFTER : 0);
	else
		open_relay(routes, other, relay, routes->env->world->random(routes->env->world));
	route->relay_found = relay && !route->relay;
}

void routes_tick(struct routes *routes)
{
	EACH_PEER_IN (routes->contacts->linkable, other)
		tick_route(routes, other, route_to(routes, other));
}

static int deliver_relayed(struct routes *routes, peer_id relay, const struct message *message)
{
	const struct relayed *relayed = &message->relayed;
	struct route *route = route_to(routes, relayed->from);

	if (!route || relayed->from == relay ||
	    view_member(routes->env->view, relayed->from)->state == MEMBER_REMOVED ||
	    message_sender_level(message) < routes->env->view->level)
		return 0;
	if (relayed->relay_id != route->relay_id && relayed->from < routes->env->self &&
	    relayed->lane == LANE_CONTROL && relayed->sequence == 0 &&
	    !route_is_direct(routes, relayed->from))
		open_relay(routes, relayed->from, relay, relayed->relay_id);
	if (route->relay != relay || relayed->relay_id != route->relay_id)
		return 0;
	struct buffer *inner = buffer_of(relayed->bytes);

	if (relayed->sequence != route->received[relayed->lane]++ ||
	    (inner->size && routes->hooks->deliver(routes, relayed->from, inner, false) != 0))
		end_route(routes, relayed->from);
	buffer_unref(inner);
	return 0;
}

int routes_receive_relayed(struct routes *routes, peer_id from, const struct message *message,
			   struct buffer *bytes)
{
	const struct relayed *relayed = &message->relayed;
	const struct route *onward = route_to(routes, relayed->to);

	if (relayed->to == routes->env->self)
		return deliver_relayed(routes, from, message);
	if (relayed->from != from)
		return -EPROTO;
	if (onward && onward->link == LINK_USED &&
	    route_backlog(routes, relayed->to, relayed->lane) < RELAY_BACKLOG_MAX)
		routes->env->world->send(routes->env->world, relayed->to, relayed->lane, bytes);
	return 0;
}

int routes_receive(struct routes *routes, peer_id from, struct buffer *bytes)
{
	const struct route *route = route_to(routes, from);

	env_read_clock(routes->env);
	if (!route || route->link != LINK_USED)
		return route && route->link == LINK_ABANDONED ? -ECONNRESET : 0;
	note_load(routes, from, bytes);
	return routes->hooks->deliver(routes, from, bytes, true);
}

void routes_on_view(struct routes *routes)
{
	routes->all = reallocate(routes->all, routes->env->view->member_count, sizeof(*routes->all));
	while (routes->count < routes->env->view->member_count)
		routes->all[routes->count++] = (struct route){0};
}

void routes_abandon_links(struct routes *routes)
{
	EACH_PEER_IN (routes->contacts->linkable, other)
		route_to(routes, other)->link = LINK_ABANDONED;
}

void routes_close(struct routes *routes)
{
	free(routes->all);
	routes->all = NULL;
	routes->count = 0;
}
