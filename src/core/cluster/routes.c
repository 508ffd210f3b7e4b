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
#define HELD_BYTES_MAX (8 * MIB) /* A route fails if more than this waits for it to open. */

static struct route *route_to(const struct routes *routes, peer_id other)
{
	struct contact *contact = other == routes->env->self ? NULL : contacts_find(routes->contacts, other);

	return contact ? &contact->route : NULL;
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

static void hold(struct route *route, enum lane lane, struct buffer *message)
{
	route->held = array_grow(route->held, route->held_count, sizeof(*route->held));
	route->held[route->held_count++] = (struct held_message){lane, buffer_ref(message)};
	route->held_bytes += message->size;
}

static void transmit(struct routes *routes, struct contact *to, enum lane lane, struct buffer *message)
{
	if (to->route.relay)
		send_relayed(routes, to->id, lane, buffer_slice(message));
	else if (to->route.link == LINK_USED)
		routes->env->world->send(routes->env->world, to->id, lane, message);
}

/* For all but heartbeats. */
static void send_by_route(struct routes *routes, peer_id to, enum lane lane, struct buffer *message)
{
	contacts_want(routes->contacts, to, LINGER_TIME);
	struct contact *contact = to == routes->env->self ? NULL : contacts_find(routes->contacts, to);

	if (contact && contact->has_route) {
		contact->messages_sent++;
		transmit(routes, contact, lane, message);
	} else if (contact && contact->reach == REACH_OPENING &&
		   contact->route.held_bytes <= HELD_BYTES_MAX) {
		hold(&contact->route, lane, message);
	}
}

static void note_load(const struct routes *routes, peer_id other, const struct buffer *message)
{
	if (message->size >= LARGE_MESSAGE && route_to(routes, other))
		contact_of(routes->contacts, other)->quiet_since = 0;
}

void route_send_encoded(struct routes *routes, peer_id to, enum lane lane, struct buffer *message)
{
	if (to != routes->env->self && contact_of(routes->contacts, to))
		neighbours_keep_fast(routes->neighbours, to);
	note_load(routes, to, message);
	send_by_route(routes, to, lane, message);
}

/* These messages do not switch on fast heartbeats. Nothing waits for an answer to them, and one newcomer
 * causes them between every parent and child of every tree, which is nearly all pairs of peers. The
 * modules of the fleet have timeouts of their own. */
static bool is_background(enum message_kind kind)
{
	return kind == MESSAGE_PLACE || kind == MESSAGE_ACK || kind == MESSAGE_FLEET;
}

void route_send(struct routes *routes, peer_id to, const struct message *message)
{
	struct buffer *encoded = message_encode(message);

	if (message->kind == MESSAGE_HEARTBEAT)
		transmit(routes, contact_of(routes->contacts, to), LANE_CONTROL, encoded);
	else if (is_background(message->kind))
		send_by_route(routes, to, message_lane(message->kind), encoded);
	else
		route_send_encoded(routes, to, message_lane(message->kind), encoded);
	buffer_unref(encoded);
}

size_t route_backlog(const struct routes *routes, peer_id to, enum lane lane)
{
	const struct route *route = route_to(routes, to);

	if (route && route->held_count)
		return route->held_bytes;
	return routes->env->world->backlog(routes->env->world, route && route->relay ? route->relay : to,
					   lane);
}

static void lose(struct routes *routes, struct contact *contact)
{
	contact->reach = REACH_TRIED;
	contact->opening_until = 0;
	contact->resumed = false;
	contact_drop_held(contact);
	contacts_lose_route(routes->contacts, contact->id);
	routes->hooks->lost(routes, contact->id);
}

static void end_routes_through(struct routes *routes, peer_id relay)
{
	EACH_PEER_IN (routes->contacts->active, beyond)
		if (route_to(routes, beyond)->relay == relay)
			routes_end(routes, beyond);
}

void routes_end(struct routes *routes, peer_id other)
{
	struct route *route = route_to(routes, other);
	bool was_open = route->relay || route->link == LINK_USED;

	route->relay = 0;
	if (route->link == LINK_USED)
		route->link = LINK_ABANDONED;
	if (!was_open)
		return;
	lose(routes, contact_of(routes->contacts, other));
	end_routes_through(routes, other);
}

void routes_end_below(struct routes *routes, uint32_t level)
{
	EACH_PEER_IN (routes->contacts->active, other)
		if (contact_of(routes->contacts, other)->level < level)
			routes_end(routes, other);
}

/* A heartbeat goes first, and then what has waited. */
static void begin_route(struct routes *routes, struct contact *contact)
{
	struct route *route = &contact->route;

	contacts_activate(routes->contacts, contact);
	contact->reach = REACH_TRIED;
	routes->hooks->opened(routes, contact->id);
	for (uint32_t i = 0; i < route->held_count; i++)
		transmit(routes, contact, route->held[i].lane, route->held[i].bytes);
	contact->messages_sent += route->held_count;
	contact_drop_held(contact);
}

static bool is_overrun(const struct contact *contact)
{
	return contact->route.held_bytes > HELD_BYTES_MAX;
}

void routes_link_up(struct routes *routes, peer_id other)
{
	struct contact *contact = other == routes->env->self ? NULL : contact_of(routes->contacts, other);

	env_read_clock(routes->env);
	if (!contact)
		return;
	routes_end(routes, other);
	if (is_overrun(contact))
		lose(routes, contact);
	contact->route.link = LINK_USED;
	contact->route.due = routes->env->now + NEW_ROUTE_TIMEOUT;
	begin_route(routes, contact);
}

static bool both_may_rest(const struct routes *routes, const struct contact *contact)
{
	return contact->may_rest && contact->messages_confirmed == contact->messages_sent &&
	       !contact_wanted(routes->contacts, contact);
}

static void put_to_rest(struct routes *routes, struct contact *contact)
{
	contact->route.relay = 0;
	contact->reach = REACH_RESTING;
	contact->opening_until = 0;
	contact->resumed = true;
	contact->rested_in = contact->session;
	contacts_lose_route(routes->contacts, contact->id);
}

void routes_link_down(struct routes *routes, peer_id other)
{
	struct route *route = route_to(routes, other);

	env_read_clock(routes->env);
	if (!route)
		return;
	if (route->link == LINK_USED && both_may_rest(routes, contact_of(routes->contacts, other))) {
		put_to_rest(routes, contact_of(routes->contacts, other));
		end_routes_through(routes, other);
	} else if (route->link == LINK_USED) {
		routes_end(routes, other);
	}
	route->link = LINK_NONE;
}

void routes_note_resumed(struct routes *routes, peer_id other, bool resumed)
{
	struct contact *contact = contact_of(routes->contacts, other);

	/* An edge keeps nothing that it needs the other end to remember. */
	if (contact->resumed && !resumed && !routes->contacts->is_edge &&
	    !view_is_edge(routes->env->view, other))
		routes->hooks->lost(routes, other);
}

bool routes_refuse(const struct routes *routes, peer_id other)
{
	const struct view *view = routes->env->view;

	return !view_member(view, other) || view_is_revoked(view, other) ||
	       (!routes->contacts->is_edge && view_edge_is_gone(view, other));
}

enum link_need routes_link_need(const struct routes *routes, peer_id other)
{
	const struct contact *contact = contacts_find(routes->contacts, other);

	if (routes_refuse(routes, other))
		return NEED_REFUSE;
	if (!contact || !contact->active)
		return NEED_KEEP;
	if (contact_wanted(routes->contacts, contact))
		return NEED_DIAL;
	return contact->route.link == LINK_USED && both_may_rest(routes, contact) ? NEED_CLOSE : NEED_KEEP;
}

void routes_link_active(struct routes *routes, peer_id other)
{
	const struct route *route = route_to(routes, other);

	env_read_clock(routes->env);
	if (route && route->link == LINK_USED)
		contacts_note_traffic(routes->contacts, other);
}

static void open_relay(struct routes *routes, peer_id other, peer_id relay, uint64_t relay_id, bool here)
{
	struct contact *contact = contact_of(routes->contacts, other);
	struct route *route = &contact->route;

	routes_end(routes, other);
	if (is_overrun(contact))
		lose(routes, contact);
	route->relay = relay;
	route->relay_id = relay_id;
	route->opened_here = here;
	memset(route->sent, 0, sizeof(route->sent));
	memset(route->received, 0, sizeof(route->received));
	route->due =
		routes->env->now + NEW_ROUTE_TIMEOUT + 8 * contact_of(routes->contacts, relay)->round_trip;
	route->probe_due = 0;
	env_log(routes->env, SEVERITY_INFO, "reaching %s through %s", view_name(routes->env->view, other),
		view_name(routes->env->view, relay));
	begin_route(routes, contact);
}

static peer_id choose_relay(const struct routes *routes, peer_id other)
{
	peer_id chosen = 0;
	uint32_t seen = 0;

	EACH_PEER_IN (routes->contacts->active, third)
		if (third != other && view_role(routes->env->view, third)->listens &&
		    route_is_direct(routes, third) && contact_has_link_to(routes->contacts, third, other) &&
		    env_random(routes->env, ++seen) == 0)
			chosen = third;
	return chosen;
}

/* Where both ends always want a link, the lower id opens the relay. Otherwise it is the end that wants one,
 * but never towards an edge. */
static bool may_open_relay(const struct routes *routes, const struct contact *contact)
{
	const struct contacts *contacts = routes->contacts;

	if (view_is_edge(routes->env->view, contact->id) || routes_refuse(routes, contact->id) ||
	    !contact_wanted(contacts, contact))
		return false;
	return routes->env->self < contact->id || contacts->is_edge || contacts->large;
}

/* A relayed route has no link to close, so each end puts it to rest by itself. The other may not have heard
 * that yet, and then takes it for lost. */
static void tick_relayed(struct routes *routes, struct contact *contact)
{
	struct route *route = &contact->route;

	if (both_may_rest(routes, contact)) {
		routes->hooks->opened(routes, contact->id);
		put_to_rest(routes, contact);
	} else if (routes->env->now >= route->probe_due) {
		route->probe_due = routes->env->now + PROBE_INTERVAL;
		neighbours_keep_fast(routes->neighbours, route->relay);
		neighbours_hurry(routes->neighbours, contact);
		for (enum lane lane = LANE_DATA; lane < LANES && contacts_hear(routes->contacts, contact->id);
		     lane++)
			send_relayed(routes, contact->id, lane, slice_of_text(""));
	}
}

static void tick_route(struct routes *routes, struct contact *contact)
{
	struct route *route = &contact->route;

	if (contact->reach == REACH_OPENING &&
	    (routes->env->now >= contact->opening_until || is_overrun(contact)))
		lose(routes, contact);
	if (route->relay)
		tick_relayed(routes, contact);
	if (contacts_hear(routes->contacts, contact->id))
		route->due = routes->env->now + RELAY_AFTER;
	if (routes->env->now < GREATER(route->due, routes->env->started + NEW_ROUTE_TIMEOUT))
		return;
	if (route->relay)
		routes_end(routes, contact->id);
	peer_id relay = may_open_relay(routes, contact) ? choose_relay(routes, contact->id) : 0;

	/* A relay is used only when the next search finds one too, since a link may be about to come up to a
	 * peer that has just started or come back. */
	if (!relay || !route->relay_found)
		route->due = routes->env->now + (relay ? RELAY_AFTER : 0);
	else
		open_relay(routes, contact->id, relay, routes->env->world->random(routes->env->world), true);
	route->relay_found = relay && !route->relay;
}

void routes_tick(struct routes *routes)
{
	EACH_PEER_IN (routes->contacts->active, other)
		tick_route(routes, contact_of(routes->contacts, other));
}

/* If both ends open a relay at once, that of the lower id is kept. */
static bool opens_relay(const struct routes *routes, const struct route *route, const struct relayed *relayed)
{
	return relayed->relay_id != route->relay_id && relayed->lane == LANE_CONTROL &&
	       relayed->sequence == 0 &&
	       (relayed->from < routes->env->self ||
		(routes->env->view->level >= LEVEL_2 && !(route->relay && route->opened_here))) &&
	       !route_is_direct(routes, relayed->from);
}

static int deliver_relayed(struct routes *routes, peer_id relay, const struct message *message)
{
	const struct relayed *relayed = &message->relayed;
	const struct view *view = routes->env->view;

	if (relayed->from == relay || relayed->from == routes->env->self ||
	    routes_refuse(routes, relayed->from) ||
	    (view_is_edge(view, relayed->from) && !roster_find(&view->roster, relayed->from)) ||
	    view_is_edge(view, relay) || message_sender_level(message) < view->level)
		return 0;
	struct route *route = &contact_of(routes->contacts, relayed->from)->route;

	if (opens_relay(routes, route, relayed))
		open_relay(routes, relayed->from, relay, relayed->relay_id, false);
	if (route->relay != relay || relayed->relay_id != route->relay_id)
		return 0;
	struct buffer *inner = buffer_of(relayed->bytes);

	if (relayed->sequence != route->received[relayed->lane]++ ||
	    (inner->size && routes->hooks->deliver(routes, relayed->from, inner, false) != 0))
		routes_end(routes, relayed->from);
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
	if (!onward || routes->contacts->is_edge)
		return 0;
	contacts_want(routes->contacts, relayed->to, LINGER_TIME);
	if (onward->link == LINK_USED &&
	    route_backlog(routes, relayed->to, relayed->lane) < RELAY_BACKLOG_MAX)
		routes->env->world->send(routes->env->world, relayed->to, relayed->lane, bytes);
	return 0;
}

int routes_receive(struct routes *routes, peer_id from, struct buffer *bytes)
{
	const struct route *route = route_to(routes, from);

	env_read_clock(routes->env);
	if (!route || route->link != LINK_USED)
		return -ECONNRESET;
	note_load(routes, from, bytes);
	return routes->hooks->deliver(routes, from, bytes, true);
}

void routes_on_view(struct routes *routes)
{
	for (peer_id other = 1; other <= routes->contacts->count; other++) {
		struct contact *contact = contact_of(routes->contacts, other);

		if (contact->reach != REACH_RESTING || !contact->resumed ||
		    view_session_current(routes->env->view, other, contact->rested_in))
			continue;
		contact->resumed = false;
		routes->hooks->lost(routes, other);
	}
}
