/* Composes and sends heartbeats, and takes in those of other peers. */
#include "core/cluster/heartbeats.h"

#include "core/raft/consensus.h"

#include <errno.h>

#define QUIET_TIME SECONDS(5)

/* The part of a heartbeat that is the same for all receivers. */
struct heartbeat_common {
	struct wire suspects, unlinked, undialable;
	struct heartbeat_payload payload;
};

static struct heartbeat_common compose_common(struct heartbeats *heartbeats)
{
	struct heartbeat_common common = {
		wire_writer(), wire_writer(), wire_writer(), {.open_orphans = wire_writer()}};

	struct contact *own = contact_of(heartbeats->contacts, heartbeats->env->self);

	EACH_PEER_IN (heartbeats->contacts->active, other) {
		const struct contact *contact = contact_of(heartbeats->contacts, other);

		/* Only the voters' opinion of an edge counts, and only while it has a session. */
		if (view_is_edge(heartbeats->env->view, other) && !contact->standing)
			continue;
		if (contact->suspected)
			wire_u64(&common.suspects, &contact_of(heartbeats->contacts, other)->session);
		if (!route_is_direct(heartbeats->routes, other) &&
		    (contact->standing || contact->reach == REACH_TRIED) &&
		    view_member(heartbeats->env->view, other)->state != MEMBER_REMOVED)
			wire_u32(&common.unlinked, &other);
		if (contact_of(heartbeats->contacts, other)->undialable)
			wire_u32(&common.undialable, &other);
	}
	contact_store_list(&own->unlinked, buffer_slice(common.unlinked.out));
	contacts_list_orphans_below(heartbeats->contacts, &common.payload.open_orphans);
	contact_store_list(&own->open_orphans, buffer_slice(common.payload.open_orphans.out));
	heartbeats->hooks->fill_payload(heartbeats, &common.payload);
	own->has_edges = common.payload.has_edges;
	vector_copy(&own->below, &common.payload.below);
	return common;
}

static void clear_common(struct heartbeat_common *common)
{
	buffer_unref(wire_finish(&common->suspects));
	buffer_unref(wire_finish(&common->unlinked));
	buffer_unref(wire_finish(&common->undialable));
	buffer_unref(wire_finish(&common->payload.open_orphans));
	vector_clear(&common->payload.applied);
	vector_clear(&common->payload.stable);
	vector_clear(&common->payload.below);
}

/* The parts of one heartbeat that are made for its receiver. */
struct heartbeat_lists {
	struct buffer *applied, *stable, *below;
	struct wire gossip, pulse, summary, riders;
};

static struct slice bytes_of(const struct buffer *list)
{
	return list ? buffer_slice(list) : slice_of_text("");
}

/* Two edges that do not host each other only show that they are alive. */
static bool is_bare(const struct heartbeats *heartbeats, const struct contact *contact)
{
	return heartbeats->contacts->is_edge && view_is_edge(heartbeats->env->view, contact->id) &&
	       contact->id != heartbeats->contacts->upstream && !contact->wants_pulse;
}

static struct heartbeat_lists compose_lists(struct heartbeats *heartbeats, struct contact *contact,
					    const struct heartbeat_payload *payload)
{
	struct heartbeat_lists lists = {0};

	if (is_bare(heartbeats, contact))
		return lists;
	lists.applied = vector_encode_changes(&payload->applied, &contact->told_applied);
	lists.stable = vector_encode_changes(&payload->stable, &contact->told_stable);
	if (payload->has_edges)
		lists.below = vector_encode_changes(&payload->below, &contact->told_below);
	/* The receiver can use ages only if this heartbeat echoes one of its own, which tells it when this
	 * one was sent. */
	if (!contact->their_sent)
		return lists;
	if (!heartbeats->contacts->is_edge && !view_is_edge(heartbeats->env->view, contact->id)) {
		lists.gossip = wire_writer();
		gossip_compose(heartbeats->gossip, contact->id, heartbeats->env->now, &lists.gossip);
		lists.riders = wire_writer();
		if (heartbeats->env->view->level >= LEVEL_2)
			heartbeats->hooks->compose_riders(heartbeats, contact->id, &lists.riders);
	}
	if (contact->wants_pulse && heartbeats->env->view->level >= LEVEL_2) {
		lists.pulse = wire_writer();
		lists.summary = wire_writer();
		heartbeats->hooks->compose_pulse(heartbeats, contact, &lists.pulse);
		summary_compose(heartbeats->summary, contact, &lists.summary);
	}
	return lists;
}

static void clear_lists(struct heartbeat_lists *lists)
{
	struct buffer *all[] = {lists->applied,   lists->stable,      lists->below,     lists->gossip.out,
				lists->pulse.out, lists->summary.out, lists->riders.out};

	for (size_t i = 0; i < COUNT(all); i++)
		buffer_unref(all[i]);
}

static void fill_level_2(struct heartbeats *heartbeats, const struct contact *contact,
			 struct heartbeat *heartbeat)
{
	const struct contact *own = contact_of(heartbeats->contacts, heartbeats->env->self);

	heartbeat->store = is_bare(heartbeats, contact) ? (struct store_report){.margin = 1} : own->store;
	heartbeat->edge_index = heartbeats->env->view->edge_index;
	heartbeat->in_touch = leases_in_touch(heartbeats->leases);
	heartbeat->wants_pulse = neighbours_want_pulse(heartbeats->neighbours, contact->id);
	heartbeat->attends = heartbeats->contacts->is_edge && neighbours_need_lease(heartbeats->neighbours);
	heartbeat->may_rest = !contact_wanted(heartbeats->contacts, contact);
	heartbeat->resumed = contact->resumed;
	heartbeat->messages = contact->messages_received;
	heartbeat->has_edges = own->has_edges;
}

static void send_heartbeat(struct heartbeats *heartbeats, peer_id to, const struct heartbeat_common *common)
{
	struct contact *contact = contact_of(heartbeats->contacts, to);
	const struct contact *own = contact_of(heartbeats->contacts, heartbeats->env->self);
	const struct heartbeat_payload *payload = &common->payload;
	struct heartbeat_lists lists = compose_lists(heartbeats, contact, payload);
	/* An edge tells only those above it of its open orphans, and has no use for those of others. */
	bool upwards = !view_is_edge(heartbeats->env->view, to) || to == heartbeats->contacts->upstream;
	struct message message = {
		.kind = MESSAGE_HEARTBEAT,
		.extra_levels = heartbeats->env->known_level - LEVEL_1,
		.heartbeat = {.view_extra_levels = heartbeats->env->view->level - LEVEL_1,
			      .in_session = heartbeats->env->known_level > LEVEL_1 && heartbeats->session->id,
			      .sent = heartbeats->env->now,
			      .echo = contact->their_sent,
			      .delay = contact->their_sent ? heartbeats->env->now - contact->arrived : 0,
			      .view = view_version_of(heartbeats->env->view),
			      .grants_ended = heartbeats->leases->grants_ended,
			      .root_ready = payload->root_ready,
			      .rate = neighbours_rate_for(heartbeats->neighbours, to),
			      .leads = consensus_leads(heartbeats->council->consensus),
			      .votes = session_may_vote(heartbeats->session),
			      .room_mib = (uint32_t)LESSER(own->room / MIB, UINT32_MAX),
			      .suspects = buffer_slice(common->suspects.out),
			      .unlinked = buffer_slice(common->unlinked.out),
			      .undialable = buffer_slice(common->undialable.out),
			      .open_orphans = bytes_of(upwards ? payload->open_orphans.out : NULL),
			      .applied = bytes_of(lists.applied),
			      .stable = bytes_of(lists.stable),
			      .gossip = bytes_of(lists.gossip.out),
			      .below = bytes_of(lists.below),
			      .pulse = bytes_of(lists.pulse.out),
			      .summary = bytes_of(lists.summary.out),
			      .riders = bytes_of(lists.riders.out)}};

	if (heartbeats->env->view->level >= LEVEL_2)
		fill_level_2(heartbeats, contact, &message.heartbeat);
	lease_grant(heartbeats->leases, to, &message.heartbeat);
	route_send(heartbeats->routes, to, &message);
	contact->asked_for_fast = message.heartbeat.rate != RATE_SLOW;
	contact->heartbeat_due = heartbeats->env->now + SLOW_HEARTBEAT_INTERVAL - FAST_HEARTBEAT_INTERVAL;
	clear_lists(&lists);
}

static void send_one_heartbeat(struct heartbeats *heartbeats, peer_id other)
{
	struct heartbeat_common common = compose_common(heartbeats);

	send_heartbeat(heartbeats, other, &common);
	clear_common(&common);
}

void heartbeats_run(struct heartbeats *heartbeats)
{
	bool round = heartbeats->env->now >= heartbeats->contacts->next_round,
	     announcing = heartbeats->contacts->announcing;

	if (round) {
		/* The next round is due a little early, so that it falls on a tick and costs no wake-up of
		 * its own. */
		heartbeats->contacts->next_round = heartbeats->env->now + FAST_HEARTBEAT_INTERVAL - TICK / 2;
		/* An edge keeps step with its host, so that a pulse ages as little as it can on its way
		 * down. */
		heartbeats->contacts->next_round += heartbeats->pulsed ? 2 * TICK : 0;
		heartbeats->pulsed = false;
		neighbours_review(heartbeats->neighbours);
		summary_review(heartbeats->summary);
		contacts_review_links(heartbeats->contacts);
		heartbeats->hooks->round_begins(heartbeats);
	} else if (!heartbeats->contacts->heartbeats_due) {
		return;
	}
	heartbeats->contacts->heartbeats_due = heartbeats->contacts->announcing = false;
	struct heartbeat_common common = compose_common(heartbeats);

	EACH_PEER_IN (heartbeats->contacts->active, other) {
		const struct contact *contact = contact_of(heartbeats->contacts, other);

		if (contact->has_route && (announcing || (round && contact->fast) ||
					   heartbeats->env->now >= contact->heartbeat_due))
			send_heartbeat(heartbeats, other, &common);
	}
	clear_common(&common);
}

void heartbeats_start(struct heartbeats *heartbeats, peer_id other)
{
	contact_of(heartbeats->contacts, other)->has_route = true;
	send_one_heartbeat(heartbeats, other);
}

/* The minimum must rise when the path has changed. It does so at once when the link has long been quiet.
 * Otherwise it creeps up by the time that has passed, so equally fast at both rates of heartbeats. */
static void note_round_trip(const struct env *env, struct contact *contact, usec sample)
{
	usec creep = (contact->least_round_trip / 64 + 1) *
		     GREATER((env->now - contact->heard_at) / FAST_HEARTBEAT_INTERVAL, 1);

	contact->last_round_trip = sample;
	contact->round_trip = contact->heard_at ? (7 * contact->round_trip + sample) / 8 : sample;
	contact->least_round_trip =
		contact->heard_at ? LESSER(sample, contact->least_round_trip + creep) : sample;
	contact->quiet_round_trip = contact->quiet_since ? LESSER(contact->quiet_round_trip, sample) : sample;
	if (!contact->quiet_since) {
		contact->quiet_since = env->now;
	} else if (env->now - contact->quiet_since >= QUIET_TIME) {
		contact->least_round_trip = contact->quiet_round_trip;
		contact->quiet_since = 0;
	}
}

/* A heartbeat echoes the send time of this peer's last one. That dates any lease, gives a sample of the round
 * trip, and proves that messages pass both ways. */
static void receive_echo(struct env *env, struct contact *contact, const struct heartbeat *heartbeat)
{
	if (heartbeat->echo == 0 || heartbeat->echo > env->now)
		return;
	if (heartbeat->granted) {
		contact->lease_session = heartbeat->granted;
		contact->lease_until = heartbeat->echo + LESSER(heartbeat->lease, LEASE + ROUND_TRIP_MAX);
	}
	if (heartbeat->echo <= contact->echoed && contact->heard_at)
		return;
	usec sample = LESSER(GREATER(env->now - heartbeat->echo - heartbeat->delay, 0), ROUND_TRIP_MAX);

	note_round_trip(env, contact, sample);
	contact->echoed = heartbeat->echo;
	contact->heard_at = contact->silent_from = env->now;
	contact->suspected = false;
	contact->opening_until = 0;
}

static void receive_level_2(struct heartbeats *heartbeats, struct contact *contact,
			    const struct heartbeat *heartbeat)
{
	contact->edge_index = heartbeat->view_extra_levels ? heartbeat->edge_index : heartbeat->view.index;
	contact->in_touch = heartbeat->in_touch;
	contact->attends = heartbeat->attends;
	contact->may_rest = heartbeat->may_rest;
	contact->messages_confirmed = heartbeat->messages;
	contact->has_edges = heartbeat->has_edges;
	vector_apply_changes(&contact->below, heartbeat->below);
	if (heartbeat->wants_pulse && !contact->wants_pulse)
		contacts_hasten(heartbeats->contacts, contact->id);
	contact->wants_pulse = heartbeat->wants_pulse;
	if (heartbeat->pulse.size && heartbeats->contacts->is_edge &&
	    contact->id == heartbeats->contacts->upstream) {
		heartbeats->pulsed = true;
		heartbeats->contacts->next_round = 0;
	}
}

int heartbeats_receive(struct heartbeats *heartbeats, peer_id from, const struct message *message)
{
	const struct heartbeat *heartbeat = &message->heartbeat;
	struct contact *contact = contact_of(heartbeats->contacts, from);
	bool first = contact->their_sent == 0;

	if (first)
		routes_note_resumed(heartbeats->routes, from, heartbeat->resumed);
	contact->their_sent = heartbeat->sent;
	contact->arrived = heartbeats->env->now;
	if (heartbeat->store.hung)
		contact->heard_at = 0;
	else
		receive_echo(heartbeats->env, contact, heartbeat);
	contact->store = heartbeat->store;
	contact->view = heartbeat->view;
	contact->view_level = (uint32_t)LESSER(heartbeat->view_extra_levels, LEVEL_NEWEST) + LEVEL_1;
	contact->level = message_sender_level(message);
	contact->in_session = heartbeat->in_session;
	contact->grants_ended = heartbeat->grants_ended;
	contact->root_ready = heartbeat->root_ready;
	contact->votes = heartbeat->votes;
	contact->room = (uint64_t)heartbeat->room_mib * MIB;
	if (heartbeat->leads && !contact->leads)
		council_note_change(heartbeats->council);
	contact->leads = heartbeat->leads;
	contact_store_list(&contact->suspects, heartbeat->suspects);
	contact_store_list(&contact->unlinked, heartbeat->unlinked);
	contact_store_list(&contact->undialables, heartbeat->undialable);
	contact_store_list(&contact->open_orphans, heartbeat->open_orphans);
	vector_apply_changes(&contact->applied, heartbeat->applied);
	vector_apply_changes(&contact->stable, heartbeat->stable);
	receive_level_2(heartbeats, contact, heartbeat);
	contact->wanted_rate = heartbeat->rate;
	if (heartbeat->rate != RATE_SLOW)
		neighbours_make_fast(heartbeats->neighbours, contact);
	if (view_member(heartbeats->env->view, from)->voter)
		lease_recompute(heartbeats->leases);
	/* The sender asks for nothing until it hears this peer. If it gets the view first, it stores the new
	 * feature level before anything that needs that level. */
	if (first && heartbeat->view_extra_levels < heartbeats->env->view->level - LEVEL_1)
		council_send_view(heartbeats->council, from);
	if (first)
		send_one_heartbeat(heartbeats, from);
	usec sent = LESSER(heartbeat->echo + heartbeat->delay - heartbeat->delay / LEASE_DRIFT,
			   heartbeats->env->now);

	bool gossips = !heartbeats->contacts->is_edge && !view_is_edge(heartbeats->env->view, from);

	return (!gossips || gossip_receive(heartbeats->gossip, from, heartbeat->gossip, sent)) &&
			       summary_receive(heartbeats->summary, contact, heartbeat->summary) &&
			       heartbeats->hooks->heard(heartbeats, contact, heartbeat->pulse,
							heartbeat->echo ? sent : 0)
		       ? 0
		       : -EPROTO;
}

void heartbeats_on_view(struct heartbeats *heartbeats)
{
	bool starting = heartbeats->contacts->count == 0;

	leases_inherit(heartbeats->leases);
	contacts_on_view(heartbeats->contacts);
	if (starting)
		leases_assume_granted(heartbeats->leases);
	gossip_grow(heartbeats->gossip, heartbeats->contacts->count);
	neighbours_choose_links(heartbeats->neighbours);
	leases_on_view(heartbeats->leases);
	leases_check_grants_ended(heartbeats->leases);
	lease_recompute(heartbeats->leases);
}

void heartbeats_tick(struct heartbeats *heartbeats)
{
	contacts_tick(heartbeats->contacts);
	leases_check_grants_ended(heartbeats->leases);
	lease_recompute(heartbeats->leases);
}
