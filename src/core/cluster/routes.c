#include "core/cluster/routes.h"

#include "core/cluster/heartbeats.h"
#include "core/peer/dispatch.h"
#include "core/peer/peer_state.h"

#include <errno.h>

/* Of missing a peer, by when others have said whether they do too. */
#define DETOUR_AFTER MILLISECONDS(300)
#define DETOUR_SILENCE SECONDS(2)        /* Plus some round trips. */
#define PROBE_INTERVAL MILLISECONDS(200) /* So that the loss of a lane's last message shows too. */
#define RELAY_BACKLOG_MAX (24 * MIB)     /* More than the windows of a few streams let through. */

static struct route *route_to(const struct peer *peer, peer_id other)
{
	struct contact *contact = other == peer->self ? NULL : contact_of(peer, other);

	return contact ? &contact->route : NULL;
}

bool peer_hears_directly(const struct peer *peer, peer_id other)
{
	const struct route *route = route_to(peer, other);

	return route && route->link == LINK_USED && peer_hears(peer, other);
}

static void send_around(struct peer *peer, peer_id to, enum lane lane, struct slice bytes)
{
	struct route *route = route_to(peer, to);
	struct buffer *relayed = message_encode(&(struct message){.kind = MESSAGE_RELAYED,
								  .extra_levels = peer->level - LEVEL_1,
								  .relayed = {.relay_id = route->relay_id,
									      .from = peer->self,
									      .to = to,
									      .lane = lane,
									      .sequence = route->sent[lane]++,
									      .bytes = bytes}});

	peer->world->send(peer->world, route->relay, lane, relayed);
	buffer_unref(relayed);
}

static void send_by_route(struct peer *peer, peer_id to, enum lane lane, struct buffer *message)
{
	const struct route *route = route_to(peer, to);

	if (route && route->relay)
		send_around(peer, to, lane, buffer_slice(message));
	else if (route && route->link == LINK_USED)
		peer->world->send(peer->world, to, lane, message);
}

void route_send_encoded(struct peer *peer, peer_id to, enum lane lane, struct buffer *message)
{
	if (route_to(peer, to))
		neighbours_keep_fast(peer, to);
	send_by_route(peer, to, lane, message);
}

/* Nothing waits for an answer to these. One newcomer sends them along every edge of every tree, which is
 * between nearly all pairs of peers. */
static bool casual(enum message_kind kind)
{
	return kind == MESSAGE_HEARTBEAT || kind == MESSAGE_PLACE || kind == MESSAGE_ACK;
}

void route_send(struct peer *peer, peer_id to, const struct message *message)
{
	struct buffer *encoded = message_encode(message);

	(casual(message->kind) ? send_by_route : route_send_encoded)(peer, to, message_lane(message->kind),
								     encoded);
	buffer_unref(encoded);
}

size_t route_backlog(const struct peer *peer, peer_id to, enum lane lane)
{
	const struct route *route = route_to(peer, to);

	return peer->world->backlog(peer->world, route && route->relay ? route->relay : to, lane);
}

/* End whichever way is in use. */
static void part(struct peer *peer, peer_id other)
{
	struct route *route = route_to(peer, other);
	bool parted = route->relay || route->link == LINK_USED;

	route->relay = 0;
	if (route->link == LINK_USED)
		route->link = LINK_ABANDONED;
	if (parted)
		peer_lose_route(peer, other);
	for (peer_id beyond = 1; parted && beyond <= peer->contacts.count; beyond++)
		if (route_to(peer, beyond) && route_to(peer, beyond)->relay == other)
			part(peer, beyond);
}

void routes_end_below(struct peer *peer, uint32_t level)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	if (contact_of(peer, other)->level < level)
		part(peer, other);
}

void peer_link_up(struct peer *peer, peer_id other)
{
	struct route *route = route_to(peer, other);

	peer_read_clock(peer);
	if (!route)
		return;
	part(peer, other);
	route->link = LINK_USED;
	route->due = peer->now + DETOUR_SILENCE;
	contact_link_up(peer, other);
}

void peer_link_down(struct peer *peer, peer_id other)
{
	struct route *route = route_to(peer, other);

	peer_read_clock(peer);
	if (!route)
		return;
	if (route->link == LINK_USED)
		part(peer, other);
	route->link = LINK_NONE;
}

void peer_link_active(struct peer *peer, peer_id other)
{
	const struct route *route = route_to(peer, other);

	peer_read_clock(peer);
	if (route && route->link == LINK_USED)
		contact_of(peer, other)->active = peer->now;
}

static void open_detour(struct peer *peer, peer_id other, peer_id through, uint64_t number)
{
	struct route *route = route_to(peer, other);

	part(peer, other);
	*route =
		(struct route){.link = route->link,
			       .relay = through,
			       .relay_id = number,
			       .due = peer->now + DETOUR_SILENCE + 8 * contact_of(peer, through)->round_trip};
	peer_log(peer, SEVERITY_INFO, "reaching %s through %s", view_name(peer->view, other),
		 view_name(peer->view, through));
	contact_link_up(peer, other);
}

static peer_id choose_relay(const struct peer *peer, peer_id other)
{
	peer_id chosen = 0;
	uint32_t seen = 0;

	for (peer_id third = 1; third <= peer->contacts.count; third++)
		if (third != other && view_role(peer->view, third)->listens &&
		    peer_hears_directly(peer, third) && contact_reaches(peer, third, other) &&
		    peer_random(peer, ++seen) == 0)
			chosen = third;
	return chosen;
}

static void tend(struct peer *peer, peer_id other, struct route *route)
{
	uint32_t state = view_member(peer->view, other)->state;

	if (route->relay && peer->now >= route->probe_due) {
		route->probe_due = peer->now + PROBE_INTERVAL;
		neighbours_keep_fast(peer, route->relay);
		neighbours_keep_fast(peer, other);
		for (enum lane lane = LANE_DATA; lane < LANES && peer_hears(peer, other); lane++)
			send_around(peer, other, lane, slice_of_text(""));
	}
	if (peer_hears(peer, other))
		route->due = peer->now + DETOUR_AFTER;
	if (peer->now < GREATER(route->due, peer->started + DETOUR_SILENCE))
		return;
	if (route->relay)
		part(peer, other);
	peer_id relay = peer->self < other && state != MEMBER_REMOVED ? choose_relay(peer, other) : 0;

	/* A link may be about to come up, to a peer that has just started or come back. */
	if (!relay || !route->wanted)
		route->due = peer->now + (relay ? DETOUR_AFTER : 0);
	else
		open_detour(peer, other, relay, peer->world->random(peer->world));
	route->wanted = relay && !route->relay;
}

void routes_tick(struct peer *peer)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	tend(peer, other, route_to(peer, other));
}

static int unpack(struct peer *peer, peer_id relay, const struct message *message)
{
	const struct relayed *relayed = &message->relayed;
	struct route *route = route_to(peer, relayed->from);

	if (!route || relayed->from == relay ||
	    view_member(peer->view, relayed->from)->state == MEMBER_REMOVED ||
	    message_sender_level(message) < peer->view->level)
		return 0;
	if (relayed->relay_id != route->relay_id && relayed->from < peer->self &&
	    relayed->lane == LANE_CONTROL && relayed->sequence == 0 &&
	    !peer_hears_directly(peer, relayed->from))
		open_detour(peer, relayed->from, relay, relayed->relay_id);
	if (route->relay != relay || relayed->relay_id != route->relay_id)
		return 0;
	struct buffer *inner = buffer_of(relayed->bytes);

	if (relayed->sequence != route->received[relayed->lane]++ ||
	    (inner->size && peer_dispatch(peer, relayed->from, inner, false) != 0))
		part(peer, relayed->from);
	buffer_unref(inner);
	return 0;
}

int route_receive(struct peer *peer, peer_id from, const struct message *message, struct buffer *bytes)
{
	const struct relayed *relayed = &message->relayed;
	const struct route *onward = route_to(peer, relayed->to);

	if (relayed->to == peer->self)
		return unpack(peer, from, message);
	if (relayed->from != from)
		return -EPROTO;
	if (onward && onward->link == LINK_USED &&
	    route_backlog(peer, relayed->to, relayed->lane) < RELAY_BACKLOG_MAX)
		peer->world->send(peer->world, relayed->to, relayed->lane, bytes);
	return 0;
}

int peer_receive(struct peer *peer, peer_id from, struct buffer *bytes)
{
	const struct route *route = route_to(peer, from);

	peer_read_clock(peer);
	if (!route || route->link != LINK_USED)
		return route && route->link == LINK_ABANDONED ? -ECONNRESET : 0;
	return peer_dispatch(peer, from, bytes, true);
}
