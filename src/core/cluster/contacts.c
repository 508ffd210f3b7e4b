#include "core/peer/state.h"

#include <errno.h>
#include <stdlib.h>

#define BEAT MILLISECONDS(200)
#define DISTANT_BEAT SECONDS(2)
/* Both grow by the round trip. A lease outlasts two beats and a slow turn of either peer's loop; it has
 * run out by the time that its holder is missed, so that a failover waits for one and not for both. */
#define LEASE MILLISECONDS(1200)
#define SILENCE MILLISECONDS(1300)
#define LEASE_DRIFT 32 /* The grantor waits longer by one part in this, in case its clock is fast. */
#define ROUND_TRIP_MAX SECONDS(3)
#define START_ALLOWANCE SECONDS(2) /* For links to come up. */

struct view_version view_version_of(const struct view *view)
{
	return (struct view_version){view->generation, view->index};
}

bool view_version_reaches(struct view_version edition, struct view_version other)
{
	return edition.generation != other.generation ? edition.generation > other.generation
						      : edition.index >= other.index;
}

struct contact *contact_of(const struct peer *peer, peer_id other)
{
	return other >= 1 && other <= peer->contacts.count ? &peer->contacts.all[other - 1] : NULL;
}

/* Whether it has missed heartbeats that it owed. They can be stuck behind data in a full link, so other
 * traffic stands in for them for a time, if it came after the next one was due. */
static bool silent_since(const struct peer *peer, const struct contact *contact, usec since)
{
	usec allowed = SILENCE + contact->round_trip;

	since = LESSER(GREATER(since, contact->active - BEAT), since + CONGESTION_MAX);
	return peer->now - since >= allowed + 2 * DISTANT_BEAT ||
	       (contact->fast && peer->now - GREATER(since, contact->fast_since) >= allowed);
}

bool peer_hears(const struct peer *peer, peer_id other)
{
	const struct contact *contact = contact_of(peer, other);

	return other == peer->self ||
	       (contact && contact->heard && !silent_since(peer, contact, contact->heard));
}

void contacts_announce(struct peer *peer)
{
	peer->contacts.next_heartbeat = 0;
	peer->contacts.announcing = true;
	peer_wake(peer, peer->now);
}

/* Until when a voter's promise to this peer lasts. */
static usec promise_of(const struct peer *peer, peer_id voter)
{
	const struct contact *contact = contact_of(peer, voter);

	if (voter == peer->self)
		return session_may_vote(peer) ? NEVER : 0;
	return contact->lease_session == peer_session(peer) ? contact->lease_until : 0;
}

static void renew_lease(struct peer *peer)
{
	const struct peer_list voters = peer->contacts.voters;
	usec longest = 0;

	EACH_PEER_IN(voters, a)
	{
		usec until = peer_session(peer) ? promise_of(peer, a) : 0;
		uint32_t promised = 0;

		if (until <= longest)
			continue;
		EACH_PEER_IN(voters, b)
		promised += promise_of(peer, b) >= until;
		if (2 * promised > voters.count)
			longest = until;
	}
	if (!lease_valid(peer) && longest > peer->now)
		contacts_announce(peer);
	peer->contacts.lease_until = longest;
}

bool lease_valid(const struct peer *peer)
{
	return peer->now < peer->contacts.lease_until && peer_session(peer);
}

static void check_fence(struct peer *peer)
{
	bool fenced = true;

	EACH_PEER_IN(peer->contacts.linkable, other)

	if (member_gone(view_member(peer->view, other)))
		fenced &= contact_of(peer, other)->granted_until <= peer->now;
	if (fenced && !peer->contacts.fenced)
		contacts_announce(peer);
	peer->contacts.fenced = fenced;
}

static void call_rolls(struct peer *peer)
{
	struct peer_list *voters = &peer->contacts.voters, *linkable = &peer->contacts.linkable;

	*voters =
		(struct peer_list){.ids = reallocate(voters->ids, peer->view->member_count, sizeof(peer_id))};
	*linkable = (struct peer_list){
		.ids = reallocate(linkable->ids, peer->view->member_count, sizeof(peer_id))};
	for (peer_id id = 1; id <= peer->view->member_count; id++) {
		if (view_member(peer->view, id)->voter)
			voters->ids[voters->count++] = id;
		if (id != peer->self && view_may_link(peer->view, peer->self, id))
			linkable->ids[linkable->count++] = id;
	}
}

/* The seats that the view has given or taken since the rolls were called. */
static uint32_t count_seats_moved(const struct peer *peer)
{
	const struct peer_list voters = peer->contacts.voters;
	uint32_t moved = 0;

	for (peer_id id = 1; id <= peer->view->member_count; id++)
		moved += view_member(peer->view, id)->voter != peers_include(voters.ids, voters.count, id);
	return moved;
}

/* Majorities are sure to overlap only if the voters differ by one. After more, a majority may hold none who
 * granted a running lease, so each peer answers for those leases as if it had granted them itself. */
static void inherit_promises(struct peer *peer)
{
	struct contacts *contacts = &peer->contacts;
	uint32_t moved = count_seats_moved(peer);
	bool inherits = moved > 1 || peer->now < contacts->old_leases_end;

	if (moved == 0)
		return;
	for (peer_id other = 1; other <= contacts->count; other++) {
		struct contact *contact = contact_of(peer, other);
		usec lease = LEASE + contact->round_trip, end = peer->now + lease + lease / LEASE_DRIFT;

		contacts->old_leases_end = GREATER(contacts->old_leases_end, end);
		if (inherits && other != peer->self && contact->present)
			contact->granted_until = GREATER(contact->granted_until, end);
	}
}

void contacts_follow_view(struct peer *peer)
{
	struct contacts *contacts = &peer->contacts;
	bool starting = contacts->count == 0;

	inherit_promises(peer);
	contacts->all = reallocate(contacts->all, peer->view->member_count, sizeof(*contacts->all));
	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		const struct member *member = view_member(peer->view, other);
		struct contact *contact = &contacts->all[other - 1];

		if (other > contacts->count)
			*contact = (struct contact){.fast = true};
		/* An earlier process may have made a promise just before it died. */
		if (starting && other != peer->self && member_present(member))
			contact->granted_until = peer->now + LEASE;
		contact->present = member_present(member);
		if (contact->session != member->session) {
			contact->session = member->session;
			contact->suspected = false;
			contact->majority_suspects_since = 0;
			contact->silent_from = peer->now + (peer_hears(peer, other) ? 0 : START_ALLOWANCE);
		}
	}
	contacts->count = peer->view->member_count;
	call_rolls(peer);
	gossip_grow(&peer->gossip, contacts->count);
	check_fence(peer);
	renew_lease(peer);
	contacts->next_heartbeat = 0;
	peer_wake(peer, peer->now);
}

static void forget_link(struct contact *contact)
{
	contact->linked = false;
	contact->their_sent = contact->heard = 0;
	contact->rate = RATE_SLOW;
	contact->view = (struct view_version){0};
	contact->level = 0;
	vector_clear(&contact->has);
	vector_clear(&contact->stable);
	vector_clear(&contact->told_applied);
	vector_clear(&contact->told_stable);
}

void contacts_close(struct contacts *contacts)
{
	for (uint32_t i = 0; i < contacts->count; i++) {
		forget_link(&contacts->all[i]);
		buffer_unref(contacts->all[i].suspects);
		buffer_unref(contacts->all[i].unlinked);
		buffer_unref(contacts->all[i].open_orphans);
		vector_clear(&contacts->all[i].unusable);
	}
	free(contacts->all);
	free(contacts->voters.ids);
	free(contacts->linkable.ids);
}

void contacts_allow_for_stall(struct peer *peer, usec stall)
{
	for (uint32_t i = 0; i < peer->contacts.count; i++) {
		struct contact *contact = &peer->contacts.all[i];

		contact->silent_from += stall;
		contact->active += stall;
		if (contact->heard)
			contact->heard += stall;
	}
}

static void list_if_changed(struct wire *list, struct vector *told, struct stamp stamp)
{
	if (vector_get(told, stamp.stream) == stamp.at)
		return;
	vector_set(told, stamp.stream, stamp.at);
	wire_stamp(list, &stamp);
}

static void grant(struct peer *peer, peer_id to, struct heartbeat *beat)
{
	const struct member *member = view_member(peer->view, to);
	struct contact *contact = contact_of(peer, to);

	if (!contact->their_sent || !member_present(member) || !session_may_vote(peer))
		return;
	beat->granted = member->session;
	beat->lease = LEASE + contact->round_trip;
	contact->granted_until =
		GREATER(contact->granted_until, contact->arrived + beat->lease + beat->lease / LEASE_DRIFT);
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

	grant(peer, to, &message.heartbeat);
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

void contacts_tick(struct peer *peer)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	{
		struct contact *contact = contact_of(peer, other);
		bool suspected = member_present(view_member(peer->view, other)) &&
				 silent_since(peer, contact, contact->silent_from);

		if (suspected && !contact->suspected)
			contacts_announce(peer);
		contact->suspected = suspected;
	}
	check_fence(peer);
	renew_lease(peer);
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

void contact_link_down(struct peer *peer, peer_id other)
{
	forget_link(contact_of(peer, other));
	gossip_forget(&peer->gossip, other);
}

static void keep_list(struct buffer **kept, struct slice list)
{
	buffer_unref(*kept);
	*kept = list.size ? buffer_of(list) : NULL;
}

bool contact_lists(const struct buffer *list, uint64_t wanted)
{
	struct wire wire = wire_reader(list ? buffer_slice(list) : slice_of_text(""));
	uint64_t number;

	while (wire.rest.size) {
		wire_u64(&wire, &number);
		if (number == wanted)
			return true;
	}
	return false;
}

bool contact_reaches(const struct peer *peer, peer_id third, peer_id other)
{
	const struct contact *contact = contact_of(peer, third);

	return view_version_reaches(contact->view, view_version_of(peer->view)) &&
	       !contact_lists(contact->unlinked, other);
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
		renew_lease(peer);
	/* It asks for nothing until it hears this peer, so it stores the level before all that needs it. */
	if (first && beat->view_extra_levels < peer->view->level - LEVEL_1)
		council_send_view(peer, from);
	if (first)
		greet(peer, from);
	usec sent = LESSER(beat->echo + beat->delay - beat->delay / LEASE_DRIFT, peer->now);

	return gossip_receive(&peer->gossip, from, beat->gossip, sent) ? 0 : -EPROTO;
}

bool contacts_all_have(const struct peer *peer, struct stamp stamp)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	if (view_member(peer->view, other)->state == MEMBER_UP && view_role(peer->view, other)->has_files &&
	    !vector_covers(&contact_of(peer, other)->has, stamp))
		return false;
	return true;
}

bool contacts_have_open(const struct peer *peer, file_id file)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	if (member_present(view_member(peer->view, other)) &&
	    contact_lists(contact_of(peer, other)->open_orphans, file))
		return true;
	return false;
}

usec contacts_voter_round_trip(const struct peer *peer)
{
	usec longest = 0;

	EACH_PEER_IN(peer->contacts.voters, voter)
	longest = GREATER(longest, contact_of(peer, voter)->round_trip);
	return longest;
}
