/* Composes and sends heartbeats, and takes in those of other peers. */
#include "core/cluster/heartbeats.h"

#include "core/cluster/leases.h"
#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"

#include <errno.h>

static void list_if_changed(struct wire *list, struct vector *told, struct stamp stamp)
{
	if (vector_get(told, stamp.stream) == stamp.at)
		return;
	vector_set(told, stamp.stream, stamp.at);
	wire_stamp(list, &stamp);
}

/* What a heartbeat says to all alike. */
struct notice {
	struct wire suspects, unlinked, held;
};

static struct notice notice_compose(struct peer *peer)
{
	struct notice notice = {wire_writer(), wire_writer(), wire_writer()};

	EACH_PEER_IN(peer->contacts.linkable, other)
	{
		if (contact_of(peer, other)->suspected)
			wire_u32(&notice.suspects, &contact_of(peer, other)->session);
		if (!peer_hears_directly(peer, other) &&
		    view_member(peer->view, other)->state != MEMBER_REMOVED)
			wire_u32(&notice.unlinked, &other);
	}
	reclaim_list_open(&peer->reclaim, &notice.held);
	return notice;
}

static void notice_clear(struct notice *notice)
{
	buffer_unref(wire_finish(&notice->suspects));
	buffer_unref(wire_finish(&notice->unlinked));
	buffer_unref(wire_finish(&notice->held));
}

static void send_heartbeat(struct peer *peer, peer_id to, const struct notice *notice)
{
	enum { APPLIED, STABLE, GOSSIP, LISTS };
	struct contact *contact = contact_of(peer, to);
	struct wire lists[LISTS];

	for (int i = 0; i < LISTS; i++)
		lists[i] = wire_writer();
	EACH_STREAM (peer, stream) {
		list_if_changed(&lists[APPLIED], &contact->told_applied,
				(struct stamp){stream->id, stream->applied});
		list_if_changed(&lists[STABLE], &contact->told_stable,
				(struct stamp){stream->id, stream->stable});
	}
	/* An age means something only to a peer that can tell when it was sent. */
	if (contact->their_sent)
		gossip_compose(&peer->gossip, to, peer->now, &lists[GOSSIP]);
	struct message message = {
		.kind = MESSAGE_HEARTBEAT,
		.extra_levels = peer->level - LEVEL_1,
		.heartbeat = {.view_extra_levels = peer->view->level - LEVEL_1,
			      .in_session = peer->level > LEVEL_1 && peer_session(peer),
			      .sent = peer->now,
			      .echo = contact->their_sent,
			      .delay = contact->their_sent ? peer->now - contact->arrived : 0,
			      .view = view_version_of(peer->view),
			      .fenced = peer->contacts.fenced,
			      .root_ready = roots_all_unchallenged(peer),
			      .rate = neighbours_rate_for(peer, to),
			      .leads = consensus_leads(peer->council.consensus),
			      .votes = session_may_vote(peer),
			      .room_mib = (uint32_t)LESSER(cache_room(peer) / MIB, UINT32_MAX),
			      .suspects = buffer_slice(notice->suspects.out),
			      .unlinked = buffer_slice(notice->unlinked.out),
			      .open_orphans = buffer_slice(notice->held.out),
			      .applied = buffer_slice(lists[APPLIED].out),
			      .stable = buffer_slice(lists[STABLE].out),
			      .gossip = buffer_slice(lists[GOSSIP].out)}};

	lease_grant(peer, to, &message.heartbeat);
	route_send(peer, to, &message);
	contact->asked_for_fast = message.heartbeat.rate != RATE_SLOW;
	contact->heartbeat_due = peer->now + DISTANT_BEAT - BEAT;
	for (int i = 0; i < LISTS; i++)
		buffer_unref(wire_finish(&lists[i]));
}

static void greet(struct peer *peer, peer_id other)
{
	struct notice notice = notice_compose(peer);

	send_heartbeat(peer, other, &notice);
	notice_clear(&notice);
}

void contacts_run(struct peer *peer)
{
	struct contacts *contacts = &peer->contacts;
	bool round = peer->now >= contacts->next_heartbeat, announcing = contacts->announcing;

	if (round) {
		/* A little early, so that it falls on a tick and costs no wake-up of its own. */
		contacts->next_heartbeat = peer->now + BEAT - TICK / 2;
		neighbours_review(peer);
		freshness_publish(peer);
	} else if (!contacts->heartbeats_due) {
		return;
	}
	contacts->heartbeats_due = contacts->announcing = false;
	struct notice notice = notice_compose(peer);

	EACH_PEER_IN(contacts->linkable, other)
	{
		const struct contact *contact = contact_of(peer, other);

		if (contact->linked &&
		    (announcing || (round && contact->fast) || peer->now >= contact->heartbeat_due))
			send_heartbeat(peer, other, &notice);
	}
	notice_clear(&notice);
}

void contact_link_up(struct peer *peer, peer_id other)
{
	contact_of(peer, other)->linked = true;
	greet(peer, other);
}

static void keep_list(struct buffer **kept, struct slice list)
{
	buffer_unref(*kept);
	*kept = list.size ? buffer_of(list) : NULL;
}

static void take_echo(struct peer *peer, struct contact *contact, const struct heartbeat *beat)
{
	if (beat->echo == 0 || beat->echo > peer->now)
		return;
	if (beat->granted) {
		contact->lease_session = beat->granted;
		contact->lease_until = beat->echo + LESSER(beat->lease, LEASE + ROUND_TRIP_MAX);
	}
	if (beat->echo <= contact->echoed && contact->heard)
		return;
	usec sample = LESSER(GREATER(peer->now - beat->echo - beat->delay, 0), ROUND_TRIP_MAX);

	contact->round_trip = contact->heard ? (7 * contact->round_trip + sample) / 8 : sample;
	/* It creeps up, in case the path has changed, and as fast for a distant peer as for a close one. */
	usec creep = (contact->least_round_trip / 64 + 1) * GREATER((peer->now - contact->heard) / BEAT, 1);

	contact->least_round_trip =
		contact->heard ? LESSER(sample, contact->least_round_trip + creep) : sample;
	contact->echoed = beat->echo;
	contact->heard = contact->silent_from = peer->now;
	contact->suspected = false;
}

int contact_receive(struct peer *peer, peer_id from, const struct message *heartbeat)
{
	const struct heartbeat *beat = &heartbeat->heartbeat;
	struct contact *contact = contact_of(peer, from);
	bool first = contact->their_sent == 0;
	struct slice stamps = beat->applied;
	struct stamp stamp;

	contact->their_sent = beat->sent;
	contact->arrived = peer->now;
	take_echo(peer, contact, beat);
	contact->view = beat->view;
	contact->level = message_sender_level(heartbeat);
	contact->in_session = beat->in_session;
	contact->fenced = beat->fenced;
	contact->root_ready = beat->root_ready;
	contact->votes = beat->votes;
	contact->room = (uint64_t)beat->room_mib * MIB;
	if (beat->leads && !contact->leads)
		peer->council.changes++;
	contact->leads = beat->leads;
	keep_list(&contact->suspects, beat->suspects);
	keep_list(&contact->unlinked, beat->unlinked);
	keep_list(&contact->open_orphans, beat->open_orphans);
	while (stamps_next(&stamps, &stamp))
		vector_set(&contact->has, stamp.stream, stamp.at);
	for (stamps = beat->stable; stamps_next(&stamps, &stamp);)
		vector_set(&contact->stable, stamp.stream, stamp.at);
	EACH_STREAM (peer, stream)
		stream_hear_stable(peer, stream, vector_get(&contact->stable, stream->id));
	contact->rate = beat->rate;
	if (beat->rate != RATE_SLOW)
		contact_make_fast(peer, contact);
	if (view_member(peer->view, from)->voter)
		lease_renew(peer);
	/* It asks for nothing until it hears this peer, so it stores the level before all that needs it. */
	if (first && beat->view_extra_levels < peer->view->level - LEVEL_1)
		council_send_view(peer, from);
	if (first)
		greet(peer, from);
	usec sent = LESSER(beat->echo + beat->delay - beat->delay / LEASE_DRIFT, peer->now);

	return gossip_receive(&peer->gossip, from, beat->gossip, sent) ? 0 : -EPROTO;
}
