/* Follows this peer's session in the view, and notices a store that is a copy or is old. */
#include "core/cluster/session.h"

#include "core/model/level.h"
#include "core/peer/peer_state.h"

#include <stdio.h>

#define FILE_COUNT_BITS (63 - SESSION_BITS)
/* A sole voter could decide alone from an old backup. It first gives the others this long to say so. */
#define SOLE_VOTER_PAUSE SECONDS(1)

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

const struct member *session_member(const struct peer *peer)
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
	identity->former_store_nonce = session_member(peer)->store_nonce;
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
	return session_member(peer)->state == MEMBER_REMOVED ||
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
	const struct member *member = session_member(peer);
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
	const struct member *member = session_member(peer);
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
