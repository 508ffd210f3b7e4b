/* Runs the parts of the fleet, and passes their messages. */
#include "core/fleet/fleet.h"

#include <errno.h>
#include <math.h>

#define STABILIZE_INTERVAL SECONDS(1)
#define CENSUS_INTERVAL MILLISECONDS(300)
#define SWEEP_INTERVAL SECONDS(10)
#define RING_ENTRIES_MAX 65536
#define CALM_FINGER_ROUNDS 30
#define RING_JOINS 6
#define WITHDRAWAL_TIME SECONDS(1800)
/* The paper sends 16 walkers, for up to 1,024 hops. These give up early, since the ring is sure to find a
 * copy. */
#define WALKERS 8
#define WALKER_HOPS 8
#define WALKER_CHECK_HOPS 4
#define SAMPLES_PER_ANSWER 8 /* Of the peers that the ring has named. */

bool fleet_active(const struct fleet *fleet)
{
	return subscription_shares(fleet->subscription) && !fleet->left;
}

uint32_t fleet_size(const struct fleet *fleet)
{
	double counted = fmin(fleet->density.maintainer.totals.peers[CLASS_HOLDER], UINT32_MAX - 1);

	return GREATER((uint32_t)lround(counted), fleet->overlay.count + 1);
}

/* `to` may have come from another edge, and so may be any number. */
static bool send_to_edge(struct fleet *fleet, struct fleet_message *message, peer_id to)
{
	if (view_is_edge(fleet->env->view, to))
		return fleet_message_send(message, to);
	buffer_unref(fleet_message_finish(message));
	return false;
}

static bool ring_send(struct ring *ring, peer_id to, const struct ring_message *message)
{
	struct fleet *fleet = CONTAINER_OF(ring, struct fleet, ring);
	struct fleet_message sent = fleet_message_new(&fleet->sender, FLEET_RING);
	struct ring_message copy = *message;

	wire_ring_message(&sent.body, &copy);
	fleet_message_mention(&sent, copy.peer);
	for (uint32_t i = 0; i < copy.successor_count && copy.kind != RING_SAMPLED; i++)
		fleet_message_mention(&sent, copy.successors[i]);
	for (uint32_t i = 0; i < copy.entry_count; i++)
		fleet_message_mention(&sent, copy.entries[i].root);
	return send_to_edge(fleet, &sent, to);
}

static void ring_delivered(struct ring *ring, struct slice payload)
{
	struct fleet *fleet = CONTAINER_OF(ring, struct fleet, ring);
	struct slice body, cards;
	uint32_t kind;

	if (!fleet_message_open(payload, &kind, &body, &cards))
		return;
	struct wire wire = wire_reader(body);

	if (kind == FLEET_CLAIM && address_book_read(fleet->sender.book, cards, 0))
		file_trees_receive_claim(&fleet->trees, &wire);
	else if (kind == FLEET_MAINTAIN)
		density_receive(&fleet->density, &wire);
}

/* A peer is drawn again only as often as it would be from the whole fleet. */
static void ring_sampled(struct ring *ring, const peer_id *peers, uint32_t count)
{
	struct fleet *fleet = CONTAINER_OF(ring, struct fleet, ring);
	uint32_t first = env_random(fleet->env, count), drawn = 0;

	for (int i = 0; i < SAMPLES_PER_ANSWER; i++) {
		uint32_t at = env_random(fleet->env, GREATER(fleet_size(fleet), count));

		at = at < drawn ? at : drawn++;
		census_add_sample(&fleet->census, CLASS_HOLDER, peers[(first + at) % count]);
	}
}

static struct fleet *fleet_of_walk(struct walk *walk)
{
	return CONTAINER_OF(walk, struct fleet, walk);
}

static struct local_copy walk_look(struct walk *walk, uint64_t key)
{
	struct local_copy copy = file_trees_look(&fleet_of_walk(walk)->trees, key);

	copy.parent =
		copy.parent && fleet_may_reach(&fleet_of_walk(walk)->sender, copy.parent) ? copy.parent : 0;
	return copy;
}

static peer_id walk_neighbour(struct walk *walk, peer_id except)
{
	return overlay_pick(&fleet_of_walk(walk)->overlay, except, true);
}

static void walk_send(struct walk *walk, peer_id to, const struct walker *walker)
{
	struct fleet_message message = fleet_message_new(&fleet_of_walk(walk)->sender, FLEET_WALKER);

	wire_walker(&message.body, (struct walker *)walker);
	send_to_edge(fleet_of_walk(walk), &message, to);
}

static void walk_passed(struct walk *walk, const struct walker *walker, peer_id parent, peer_id child)
{
	(void)child;
	if (parent && walker->key)
		file_trees_note_path(&fleet_of_walk(walk)->trees, walker->key, parent);
}

static void walk_ended(struct walk *walk, uint64_t key, const struct walker *walker)
{
	file_trees_end_walk(&fleet_of_walk(walk)->trees, key, walker);
}

static uint64_t census_random(struct census *census)
{
	struct world *world = CONTAINER_OF(census, struct fleet, census)->env->world;

	return world->random(world);
}

static struct totals census_own(struct census *census)
{
	return maintainer_own(&CONTAINER_OF(census, struct fleet, census)->density.maintainer);
}

static void census_counted(struct census *census, const struct totals *totals)
{
	maintainer_learn(&CONTAINER_OF(census, struct fleet, census)->density.maintainer, totals);
}

void fleet_open(struct fleet *fleet, enum eviction_policy path_policy, uint32_t paths)
{
	peer_id self = fleet->env->self;

	fleet->ring = (struct ring){self,
				    RING_ENTRIES_MAX,
				    CALM_FINGER_ROUNDS,
				    .send = ring_send,
				    .delivered = ring_delivered,
				    .sampled = ring_sampled};
	fleet->walk = (struct walk){self,
				    WALKERS,
				    WALKER_HOPS,
				    WALKER_CHECK_HOPS,
				    .look = walk_look,
				    .neighbour = walk_neighbour,
				    .send = walk_send,
				    .passed = walk_passed,
				    .ended = walk_ended};
	fleet->census =
		(struct census){self, .random = census_random, .own = census_own, .counted = census_counted};
	file_trees_open(&fleet->trees, path_policy, paths);
	density_open(&fleet->density);
}

void fleet_close(struct fleet *fleet)
{
	blocks_close(&fleet->blocks);
	delegation_close(&fleet->delegation);
	density_close(&fleet->density);
	file_trees_close(&fleet->trees);
	ring_close(&fleet->ring);
}

void fleet_leave(struct fleet *fleet)
{
	if (!fleet_active(fleet))
		return;
	maintainer_leave(&fleet->density.maintainer);
	ring_leave(&fleet->ring);
	fleet->left = true;
	fleet->subscription->in_fleet = false;
}

static void run_census(struct fleet *fleet)
{
	peer_id to = overlay_pick(&fleet->overlay, 0, false);
	struct census_message round;

	/* A share that is sent to a dead neighbour is lost to the count. */
	to = to && contacts_hear(fleet->contacts, to) ? to : 0;
	census_round(&fleet->census, to ? &round : NULL);
	if (!to)
		return;
	struct fleet_message message = fleet_message_new(&fleet->sender, FLEET_CENSUS);

	wire_census_message(&message.body, &round);
	fleet_message_send(&message, to);
}

static void keep_card(struct ring *ring, peer_id peer)
{
	address_book_keep(CONTAINER_OF(ring, struct fleet, ring)->sender.book, peer);
}

static void sweep_cards(struct fleet *fleet)
{
	EACH_PEER_IN (fleet->contacts->active, other)
		address_book_keep(fleet->sender.book, other);
	EACH_LIVE_STREAM (fleet->trees.streams, stream)
		for (uint32_t i = 0; i < stream->tree.place.depth; i++)
			address_book_keep(fleet->sender.book, stream->tree.place.ancestors[i]);
	if (!fleet->contacts->is_edge)
		enrolment_keep_cards(&fleet->enrolment);
	overlay_keep_cards(&fleet->overlay);
	ring_each_peer(&fleet->ring, keep_card);
	file_trees_keep_cards(&fleet->trees);
	address_book_sweep(fleet->sender.book);
}

static bool is_due(const struct fleet *fleet, usec *due, usec interval)
{
	if (fleet->env->now < *due)
		return false;
	*due = fleet->env->now + interval - TICK / 2;
	return true;
}

/* To the other edges this looks like a crash, and the return like the end of a long freeze. */
static void withdraw(struct fleet *fleet)
{
	if (!fleet->return_due)
		env_log(fleet->env, SEVERITY_WARNING,
			"no other edge can dial this one at %s, so it does not share for now; "
			"open the port, or use --no-share",
			address_book_addresses(fleet->sender.book, fleet->env->self));
	EACH_PEER_IN (fleet->contacts->active, other)
		if (view_is_edge(fleet->env->view, other))
			routes_end(fleet->sender.routes, other);
	host_client_unsubscribe(fleet->client, fleet->subscription->host);
	blocks_close(&fleet->blocks);
	file_trees_close(&fleet->trees);
	cache_use_maintainers(fleet->density.cache, false);
	fleet->subscription->withdrawn = true;
	fleet->subscription->in_fleet = false;
	fleet->return_due = fleet->env->now + WITHDRAWAL_TIME;
}

static void end_withdrawal(struct fleet *fleet)
{
	fleet->subscription->withdrawn = false;
	fleet->ring_joins = 0;
	dial_check_restart(&fleet->dial_check);
}

void fleet_note_file(struct fleet *fleet, const struct inode *inode)
{
	if (fleet->subscription->shares)
		density_note_file(&fleet->density, inode);
	else
		delegation_note_file(&fleet->delegation, inode);
}

void fleet_tick(struct fleet *fleet)
{
	blocks_tick(&fleet->blocks);
	if (fleet->sender.book->cards && is_due(fleet, &fleet->sweep_due, SWEEP_INTERVAL))
		sweep_cards(fleet);
	if (!fleet->env->role->needs_host)
		delegation_tick_member(&fleet->delegation);
	if (fleet->subscription->withdrawn && fleet->env->now >= fleet->return_due)
		end_withdrawal(fleet);
	if (fleet_active(fleet) && !dial_check_tick(&fleet->dial_check))
		withdraw(fleet);
	if (!fleet_active(fleet))
		return;
	cache_use_maintainers(fleet->density.cache, true);
	delegation_tick_edge(&fleet->delegation);
	enrolment_tick(&fleet->enrolment);
	fleet->subscription->in_fleet = enrolment_valid(&fleet->enrolment) && fleet->overlay.count;
	walk_tick(&fleet->walk, fleet->env->now);
	file_trees_tick(&fleet->trees);
	if (!enrolment_valid(&fleet->enrolment))
		return;
	overlay_tick(&fleet->overlay);
	density_tick(&fleet->density);
	if (is_due(fleet, &fleet->census_due, CENSUS_INTERVAL))
		run_census(fleet);
	if (!is_due(fleet, &fleet->stabilize_due, STABILIZE_INTERVAL))
		return;
	/* Edges that start at once can form several rings. Joining by way of neighbours merges those. */
	if (fleet->overlay.count && (!fleet->ring.successor_count || fleet->ring_joins < RING_JOINS)) {
		fleet->ring_joins++;
		ring_join(&fleet->ring, overlay_pick(&fleet->overlay, 0, false));
	}
	if (!fleet->overlay.count && fleet->ring.successor_count)
		overlay_offer(&fleet->overlay,
			      fleet->ring.successors[env_random(fleet->env, fleet->ring.successor_count)]);
	ring_stabilize(&fleet->ring);
}

static bool receive_ring(struct fleet *fleet, peer_id from, struct wire *body)
{
	struct ring_message message = {0};

	wire_ring_message(body, &message);
	if (wire_done(body))
		ring_receive(&fleet->ring, from, &message);
	return wire_done(body);
}

static bool receive_walker(struct fleet *fleet, peer_id from, struct wire *body)
{
	struct walker walker;

	wire_walker(body, &walker);
	if (wire_done(body) && walker.hops_most <= WALKER_HOPS)
		walk_receive(&fleet->walk, from, &walker);
	return wire_done(body);
}

static bool receive_census(struct fleet *fleet, struct wire *body)
{
	struct census_message message;

	wire_census_message(body, &message);
	if (wire_done(body))
		census_receive(&fleet->census, &message);
	return wire_done(body);
}

static bool receive_from_edge(struct fleet *fleet, peer_id from, enum fleet_kind kind, struct wire *body)
{
	switch (kind) {
	case FLEET_CHOOSE:
	case FLEET_GET_NEIGHBOURS:
	case FLEET_NEIGHBOURS:
		return overlay_receive(&fleet->overlay, from, kind, body);
	case FLEET_DIAL_CHECK:
		return dial_check_receive(&fleet->dial_check, body);
	case FLEET_RING:
		return receive_ring(fleet, from, body);
	case FLEET_WALKER:
		return receive_walker(fleet, from, body);
	case FLEET_CENSUS:
		return receive_census(fleet, body);
	case FLEET_TREE:
		return file_trees_receive(&fleet->trees, from, body);
	default:
		return false;
	}
}

static bool receive_from_member(struct fleet *fleet, peer_id from, enum fleet_kind kind, struct wire *body)
{
	if (kind == FLEET_DELEGATE)
		return delegation_receive(&fleet->delegation, from, body);
	return kind == FLEET_ENROLLED && enrolment_receive(&fleet->enrolment, body);
}

int fleet_receive(struct fleet *fleet, peer_id from, struct slice bytes)
{
	bool from_edge = view_is_edge(fleet->env->view, from);
	struct slice body, cards;
	uint32_t kind;

	if (!fleet_message_open(bytes, &kind, &body, &cards))
		return -EPROTO;
	struct wire wire = wire_reader(body);

	if (!fleet->env->role->needs_host) {
		if (kind != FLEET_ENROL || !address_book_read(fleet->sender.book, cards, from))
			return -EPROTO;
		enrolment_answer(&fleet->enrolment, from);
		return 0;
	}
	if (!fleet_active(fleet))
		return 0;
	if (!address_book_read(fleet->sender.book, cards, 0))
		return -EPROTO;
	return (from_edge ? receive_from_edge : receive_from_member)(fleet, from, kind, &wire) ? 0 : -EPROTO;
}

void fleet_note_route(struct fleet *fleet, peer_id other)
{
	if (fleet_active(fleet))
		dial_check_note_link(&fleet->dial_check, other);
}

void fleet_forget(struct fleet *fleet, peer_id other)
{
	blocks_forget(&fleet->blocks, other);
	if (!fleet_active(fleet) || !view_is_edge(fleet->env->view, other))
		return;
	overlay_forget(&fleet->overlay, other);
	ring_forget(&fleet->ring, other);
	file_trees_forget(&fleet->trees, other);
}
