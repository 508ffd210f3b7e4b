/* Composes and sends heartbeats, and takes in those of other peers. */
#include "core/cluster/heartbeats.h"

#include "core/raft/consensus.h"

#include <errno.h>

#define QUIET_TIME SECONDS(5)

static void store_list(struct buffer **kept, struct slice list)
{
	buffer_unref(*kept);
	*kept = list.size ? buffer_of(list) : NULL;
}

static void list_if_changed(struct wire *list, struct vector *told, struct stamp stamp)
{
	if (vector_get(told, stamp.stream) == stamp.at)
		return;
	vector_set(told, stamp.stream, stamp.at);
	wire_stamp(list, &stamp);
}

/* The part of a heartbeat that is the same for all receivers. */
struct heartbeat_common {
	struct wire suspects, unlinked, undialable;
	struct heartbeat_payload payload;
};

static struct heartbeat_common compose_common(struct heartbeats *heartbeats)
{
	struct heartbeat_common common = {
		wire_writer(), wire_writer(), wire_writer(), {.open_orphans = wire_writer()}};

	EACH_PEER_IN (heartbeats->contacts->linkable, other) {
		if (contact_of(heartbeats->contacts, other)->suspected)
			wire_u32(&common.suspects, &contact_of(heartbeats->contacts, other)->session);
		if (!route_is_direct(heartbeats->routes, other) &&
		    view_member(heartbeats->env->view, other)->state != MEMBER_REMOVED)
			wire_u32(&common.unlinked, &other);
		if (contact_of(heartbeats->contacts, other)->undialable)
			wire_u32(&common.undialable, &other);
	}
	store_list(&contact_of(heartbeats->contacts, heartbeats->env->self)->unlinked,
		   buffer_slice(common.unlinked.out));
	heartbeats->hooks->fill_payload(heartbeats, &common.payload);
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
}

static void send_heartbeat(struct heartbeats *heartbeats, peer_id to, const struct heartbeat_common *common)
{
	enum { APPLIED, STABLE, GOSSIP, LISTS };
	struct contact *contact = contact_of(heartbeats->contacts, to);
	const struct contact *own = contact_of(heartbeats->contacts, heartbeats->env->self);
	const struct heartbeat_payload *payload = &common->payload;
	struct wire lists[LISTS];

	for (int i = 0; i < LISTS; i++)
		lists[i] = wire_writer();
	for (stream_id id = 1; id <= payload->applied.count; id++) {
		list_if_changed(&lists[APPLIED], &contact->told_applied,
				(struct stamp){id, vector_get(&payload->applied, id)});
		list_if_changed(&lists[STABLE], &contact->told_stable,
				(struct stamp){id, vector_get(&payload->stable, id)});
	}
	/* The receiver can use the ages in gossip only if this heartbeat echoes one of its own, which tells
	 * it when this one was sent. */
	if (contact->their_sent)
		gossip_compose(heartbeats->gossip, to, heartbeats->env->now, &lists[GOSSIP]);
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
			      .open_orphans = buffer_slice(payload->open_orphans.out),
			      .applied = buffer_slice(lists[APPLIED].out),
			      .stable = buffer_slice(lists[STABLE].out),
			      .gossip = buffer_slice(lists[GOSSIP].out)}};

	if (heartbeats->env->view->level >= LEVEL_2)
		message.heartbeat.store = own->store;
	lease_grant(heartbeats->leases, to, &message.heartbeat);
	route_send(heartbeats->routes, to, &message);
	contact->asked_for_fast = message.heartbeat.rate != RATE_SLOW;
	contact->heartbeat_due = heartbeats->env->now + SLOW_HEARTBEAT_INTERVAL - FAST_HEARTBEAT_INTERVAL;
	for (int i = 0; i < LISTS; i++)
		buffer_unref(wire_finish(&lists[i]));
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
		neighbours_review(heartbeats->neighbours);
		contacts_review_links(heartbeats->contacts);
		heartbeats->hooks->round_begins(heartbeats);
	} else if (!heartbeats->contacts->heartbeats_due) {
		return;
	}
	heartbeats->contacts->heartbeats_due = heartbeats->contacts->announcing = false;
	struct heartbeat_common common = compose_common(heartbeats);

	EACH_PEER_IN (heartbeats->contacts->linkable, other) {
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
}

int heartbeats_receive(struct heartbeats *heartbeats, peer_id from, const struct message *message)
{
	const struct heartbeat *heartbeat = &message->heartbeat;
	struct contact *contact = contact_of(heartbeats->contacts, from);
	bool first = contact->their_sent == 0;
	struct slice stamps = heartbeat->applied;
	struct stamp stamp;

	contact->their_sent = heartbeat->sent;
	contact->arrived = heartbeats->env->now;
	if (heartbeat->store.hung)
		contact->heard_at = 0;
	else
		receive_echo(heartbeats->env, contact, heartbeat);
	contact->store = heartbeat->store;
	contact->view = heartbeat->view;
	contact->level = message_sender_level(message);
	contact->in_session = heartbeat->in_session;
	contact->grants_ended = heartbeat->grants_ended;
	contact->root_ready = heartbeat->root_ready;
	contact->votes = heartbeat->votes;
	contact->room = (uint64_t)heartbeat->room_mib * MIB;
	if (heartbeat->leads && !contact->leads)
		council_note_change(heartbeats->council);
	contact->leads = heartbeat->leads;
	store_list(&contact->suspects, heartbeat->suspects);
	store_list(&contact->unlinked, heartbeat->unlinked);
	store_list(&contact->undialables, heartbeat->undialable);
	store_list(&contact->open_orphans, heartbeat->open_orphans);
	while (stamps_next(&stamps, &stamp))
		vector_set(&contact->applied, stamp.stream, stamp.at);
	for (stamps = heartbeat->stable; stamps_next(&stamps, &stamp);)
		vector_set(&contact->stable, stamp.stream, stamp.at);
	heartbeats->hooks->heard_stable(heartbeats, &contact->stable);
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

	return gossip_receive(heartbeats->gossip, from, heartbeat->gossip, sent) ? 0 : -EPROTO;
}

void heartbeats_on_view(struct heartbeats *heartbeats)
{
	bool starting = heartbeats->contacts->count == 0;

	leases_inherit(heartbeats->leases);
	contacts_on_view(heartbeats->contacts);
	if (starting)
		leases_assume_granted(heartbeats->leases);
	gossip_grow(heartbeats->gossip, heartbeats->contacts->count);
	leases_check_grants_ended(heartbeats->leases);
	lease_recompute(heartbeats->leases);
}

void heartbeats_tick(struct heartbeats *heartbeats)
{
	contacts_tick(heartbeats->contacts);
	leases_check_grants_ended(heartbeats->leases);
	lease_recompute(heartbeats->leases);
}
