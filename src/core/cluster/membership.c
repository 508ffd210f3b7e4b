#include "core/peer/state.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define FILE_COUNT_BITS (63 - SESSION_BITS)
/* A sole voter could decide alone from an old backup. It first gives the others this long to say so. */
#define SOLE_VOTER_PAUSE SECONDS(1)
/* A peer that stops waits this long, half of a stop's time, for others to become shadows in its place. */
#define REPLACEMENT_TIME MILLISECONDS(2500)

enum { SELF_IDENTITY, SELF_REMOVED_IN }; /* Keys under TAG_SELF. */

static void wire_identity(struct wire *wire, struct store_identity *identity)
{
	wire_u32(wire, &identity->self);
	wire_u64(wire, &identity->store_nonce);
	wire_u64(wire, &identity->former_store_nonce);
	wire_bool(wire, &identity->copied);
}

void store_identity_save(const struct cells *cells, const struct store_identity *identity)
{
	struct wire wire = wire_writer();
	struct store_identity same = *identity;
	struct key key;

	wire_identity(&wire, &same);
	key_start(&key, TAG_SELF, SELF_IDENTITY);
	cells_put_wire(cells, &key, &wire);
}

bool store_identity_load(const struct cells *cells, struct store_identity *identity)
{
	struct key key;
	struct slice value;

	key_start(&key, TAG_SELF, SELF_IDENTITY);
	if (!cells_get(cells, &key, &value))
		return false;
	struct wire wire = wire_reader(value);

	wire_identity(&wire, identity);
	return wire_done(&wire);
}

static const struct member *own_member(const struct peer *peer)
{
	return view_member(peer->view, peer->self);
}

static void save_identity(struct peer *peer)
{
	store_identity_save(&peer->replica.cells, &peer->membership.identity);
	peer->membership.ticket = peer->disk->sync(peer->disk);
}

static void distrust_store(struct peer *peer)
{
	struct store_identity *identity = &peer->membership.identity;

	peer_log(
		peer, SEVERITY_WARNING,
		"this store is a copy or an old backup; it waits for the other peers to bring it up to date");
	identity->copied = true;
	identity->former_store_nonce = own_member(peer)->store_nonce;
	identity->store_nonce = peer->world->random(peer->world);
	council_quit(peer);
	save_identity(peer);
}

void session_trust_store(struct peer *peer)
{
	peer->membership.identity.copied = false;
	peer->membership.votes_from = 0;
	save_identity(peer);
}

bool session_removed(const struct peer *peer)
{
	return own_member(peer)->state == MEMBER_REMOVED ||
	       peer->membership.removed_in > peer->view->generation;
}

void peer_hear_removed(struct peer *peer, peer_id from)
{
	const struct member *sender = view_member(peer->view, from);
	struct key key;

	if (session_removed(peer) || !sender || sender->state == MEMBER_REMOVED || !member_may_vote(sender))
		return;
	peer_read_clock(peer);
	peer_log(peer, SEVERITY_ERROR,
		 "%s has gone on without this peer, which serves what it holds and takes no more writes",
		 sender->profile.name);
	peer->membership.removed_in = (uint64_t)peer->view->generation + 1;
	key_start(&key, TAG_SELF, SELF_REMOVED_IN);
	cells_put_number(&peer->replica.cells, &key, peer->membership.removed_in);
	council_quit(peer);
	session_end(peer);
	peer->disk->sync(peer->disk);
}

static bool has_company(const struct peer *peer, bool counting_those_who_left)
{
	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		uint32_t state = view_member(peer->view, other)->state;

		if (other != peer->self && state != MEMBER_REMOVED &&
		    (counting_those_who_left || state != MEMBER_LEFT))
			return true;
	}
	return false;
}

void membership_start(struct peer *peer, const struct store_identity *identity,
		      const struct peer_options *options)
{
	struct membership *membership = &peer->membership;
	const struct member *member = own_member(peer);
	struct key key;

	key_start(&key, TAG_SELF, SELF_REMOVED_IN);
	membership->removed_in = cells_get_number(&peer->replica.cells, &key);
	membership->generation = peer->view->generation;
	membership->identity = *identity;
	membership->session_nonce = session_nonce_make(peer->world->random(peer->world), peer->level);
	(void)snprintf(membership->addresses, sizeof(membership->addresses), "%s",
		       options->addresses ? options->addresses : member->profile.addresses);
	if (member->voter && view_count_voters(peer->view) == 1 && has_company(peer, false))
		membership->votes_from = peer->now + SOLE_VOTER_PAUSE;
	if (options->copied && has_company(peer, true)) {
		distrust_store(peer);
	} else if (member->store_nonce == identity->store_nonce) {
		membership->identity.former_store_nonce = identity->store_nonce;
		membership->identity.store_nonce = peer->world->random(peer->world);
		save_identity(peer);
	}
}

bool session_may_vote(const struct peer *peer)
{
	const struct membership *membership = &peer->membership;

	return !membership->identity.copied && !membership->superseded &&
	       peer->now >= membership->votes_from && !session_removed(peer);
}

session_id peer_session(const struct peer *peer)
{
	return peer->membership.session;
}

void membership_follow_view(struct peer *peer)
{
	struct membership *membership = &peer->membership;
	const struct store_identity *identity = &membership->identity;
	const struct member *member = own_member(peer);
	bool mine = member->session_nonce == membership->session_nonce;

	/* A recovery can go on from a view that is older than this peer's session. */
	if (!mine && membership->generation != peer->view->generation)
		membership->last_session = 0;
	membership->generation = peer->view->generation;
	if (!mine && membership->last_session && !membership->superseded) {
		peer_log(peer, SEVERITY_ERROR,
			 "another daemon has started from a copy of this store; this one "
			 "serves what it holds and takes no more writes");
		membership->superseded = true;
		council_quit(peer);
		membership->identity.copied = true;
		save_identity(peer);
	}
	if (!membership->last_session && member->store_nonce != identity->store_nonce &&
	    member->store_nonce != identity->former_store_nonce)
		distrust_store(peer);
	if (mine && identity->copied && !member->stale_store)
		session_trust_store(peer);
	if (mine && member->session != membership->last_session) {
		membership->last_session = member->session;
		membership->files_made = 0;
	}
	membership->session = mine && member_present(member) && member->session != membership->ended &&
					      !session_removed(peer)
				      ? member->session
				      : 0;
	membership->requested &= !membership->session;
}

void session_end(struct peer *peer)
{
	peer->membership.ended = peer->membership.last_session;
	peer->membership.session = 0;
	peer_wake(peer, peer->now);
}

void session_note_lock(struct peer *peer)
{
	peer->membership.locked_in = peer->membership.session;
}

file_id session_new_file_id(struct peer *peer)
{
	struct membership *membership = &peer->membership;

	if (membership->session && membership->files_made == (uint64_t)1 << FILE_COUNT_BITS)
		session_end(peer);
	return membership->session
		       ? (file_id)membership->session << FILE_COUNT_BITS | membership->files_made++
		       : 0;
}

/* Whether some other member has been heard, and none of those heard has a later view. */
static bool view_confirmed(const struct peer *peer)
{
	bool heard = false;

	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		if (other == peer->self || !peer_hears(peer, other))
			continue;
		if (!view_version_reaches(view_version_of(peer->view), contact_of(peer, other)->view))
			return false;
		heard = true;
	}
	return heard;
}

void peer_set_addresses(struct peer *peer, const char *addresses)
{
	(void)snprintf(peer->membership.addresses, sizeof(peer->membership.addresses), "%s", addresses);
	peer->membership.new_addresses = (struct retry){0};
}

/* Whether programs would notice nothing but a short pause if the session ended now. */
static bool session_dispensable(struct peer *peer)
{
	session_id session = peer_session(peer);

	return peer->membership.locked_in != session && lease_valid(peer) && peer_readable(peer) &&
	       !cells_next_listed(&peer->replica.cells, TAG_EPHEMERAL, session, 1);
}

static void publish_addresses(struct peer *peer)
{
	struct membership *membership = &peer->membership;
	struct command command = {
		.kind = COMMAND_ADDRESSES, .peer = peer->self, .session = membership->session};

	if (!membership->session || membership->leaving ||
	    strcmp(own_member(peer)->profile.addresses, membership->addresses) == 0 ||
	    !council_retry_due(peer, &membership->new_addresses))
		return;
	memcpy(command.profile.addresses, membership->addresses, sizeof(command.profile.addresses));
	if (peer->view->level >= LEVEL_2)
		council_propose(peer, &command);
	else if (session_dispensable(peer))
		session_end(peer);
}

void membership_run(struct peer *peer)
{
	struct membership *membership = &peer->membership;
	const struct member *member = own_member(peer);

	if (peer->now < membership->votes_from && view_confirmed(peer))
		membership->votes_from = 0;
	publish_addresses(peer);
	if (membership->session || membership->superseded ||
	    (membership->leaving && !membership->requested) || session_removed(peer) ||
	    peer->disk->synced(peer->disk) < membership->ticket ||
	    !council_retry_due(peer, &membership->start_retry))
		return;
	struct command hello = {.kind = COMMAND_START_SESSION,
				.peer = peer->self,
				.session = member->session,
				.session_nonce = membership->session_nonce,
				.store_nonce = membership->identity.store_nonce,
				.stale_store = membership->identity.copied};

	(void)snprintf(hello.profile.addresses, sizeof(hello.profile.addresses), "%s", membership->addresses);
	membership->requested = true;
	council_propose(peer, &hello);
}

static bool someone_stays(const struct peer *peer)
{
	for (peer_id other = 1; other <= peer->view->member_count; other++)
		if (other != peer->self && view_member(peer->view, other)->state == MEMBER_UP &&
		    member_may_vote(view_member(peer->view, other)) && peer_hears(peer, other))
			return true;
	return false;
}

static bool still_needed(const struct peer *peer, const struct stream *stream)
{
	const struct stream_config *config = stream->config;

	if (stream->tree.child_count && !stream->root_state)
		return true;
	if (view_count_possible_keepers(peer->view) == 0 || !view_root_present(peer->view, config))
		return false;
	if (config->root == peer->self || config_has_shadow(config, peer->self))
		return true;
	/* A root that is taking over may yet want records that only this peer has. */
	return peer_hears(peer, config->root) &&
	       epoch_of(vector_get(&contact_of(peer, config->root)->has, stream->id)) < config->epoch;
}

static bool has_duties(const struct peer *peer)
{
	EACH_STREAM (peer, stream)
		if (still_needed(peer, stream))
			return true;
	return !voters_can_spare_self(peer);
}

struct departure {
	struct pending pending;
	struct retry retry;
	struct vector kept; /* The streams of which it was a keeper. */
	usec replaced_by;
};

static bool awaits_replacement(const struct peer *peer, const struct departure *departure)
{
	EACH_STREAM (peer, stream)
		if (vector_get(&departure->kept, stream->id) &&
		    view_root_present(peer->view, stream->config) &&
		    stream->config->shadow_count < root_shadows_wanted(peer, stream))
			return peer->now < departure->replaced_by;
	return false;
}

static void release_departure(struct peer *peer, struct pending *pending)
{
	(void)peer;
	vector_clear(&CONTAINER_OF(pending, struct departure, pending)->kept);
}

static int step_departure(struct peer *peer, struct pending *pending)
{
	struct departure *departure = CONTAINER_OF(pending, struct departure, pending);
	const struct member *member = own_member(peer);
	struct command command = {
		.kind = COMMAND_MEMBER_STATE, .peer = peer->self, .session = member->session};

	if (!someone_stays(peer))
		return 0;
	/* A session that began after this peer was gone would end as if by a crash. */
	if (peer->membership.requested && !peer->membership.superseded && !session_removed(peer) &&
	    quorum_reachable(peer))
		return CALL_WAITS;
	/* Another peer may have begun to stop since this one found that it could keep its seat. */
	if (!peer_session(peer))
		return member->state == MEMBER_LEFT && peer->membership.last_session &&
				       !voters_can_spare_self(peer)
			       ? CALL_WAITS
			       : 0;
	command.state = member->state == MEMBER_UP ? MEMBER_LEAVING : MEMBER_LEFT;
	if ((command.state == MEMBER_LEAVING ||
	     (!has_duties(peer) && !awaits_replacement(peer, departure))) &&
	    council_retry_due(peer, &departure->retry))
		council_propose(peer, &command);
	return CALL_WAITS;
}

void peer_leave(struct peer *peer, struct call *call)
{
	static const struct call_type type = {
		.step = step_departure, .timeout_error = -ETIMEDOUT, .release = release_departure};
	struct departure *departure = allocate(sizeof(*departure));

	peer_read_clock(peer);
	departure->replaced_by = peer->now + REPLACEMENT_TIME;
	EACH_STREAM (peer, stream)
		vector_set(&departure->kept, stream->id, config_has_keeper(stream->config, peer->self));
	peer->membership.leaving = true;
	calls_start(peer, &type, &departure->pending, call);
}
