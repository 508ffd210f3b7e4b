/* Tracks this peer's session in the view, and notices a store that is a copy or is old. */
#include "core/cluster/session.h"

#include "core/model/command.h"
#include "core/model/level.h"

/* A peer keeps what it needs to write, its lease or on an edge its session, for this long after a change. */
#define NEEDED_TIME SECONDS(10)
/* A sole voter that is restored from an old backup could decide alone. So after a start it waits this long
 * for other members to show it a newer view. */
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
	struct store_identity copy = *identity;
	struct key key;

	wire_identity(&wire, &copy);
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

const struct member *session_member(const struct env *env)
{
	return view_member(env->view, env->self);
}

static void save_identity(struct session *session)
{
	store_identity_save(&session->replica->cells, &session->identity);
	session->sync_ticket = session->env->disk->sync(session->env->disk);
}

static void distrust_store(struct session *session)
{
	struct store_identity *identity = &session->identity;

	env_log(session->env, SEVERITY_WARNING,
		"this store is a copy or an old backup; it waits for the other peers to bring it up to date");
	identity->copied = true;
	identity->former_store_nonce = session_member(session->env)->store_nonce;
	identity->store_nonce = session->env->world->random(session->env->world);
	session->lost_vote(session);
	save_identity(session);
}

void session_trust_store(struct session *session)
{
	session->identity.copied = false;
	session->votes_from = 0;
	save_identity(session);
}

bool session_removed(const struct session *session)
{
	return view_is_revoked(session->env->view, session->env->self) ||
	       session->removed_in > session->env->view->generation;
}

void session_hear_removed(struct session *session, peer_id from)
{
	const struct member *sender = view_member(session->env->view, from);
	struct key key;

	if (session_removed(session) || !sender || sender->state == MEMBER_REMOVED ||
	    !member_may_vote(sender))
		return;
	env_read_clock(session->env);
	if (!session->leaving)
		env_log(session->env, SEVERITY_ERROR,
			"%s has gone on without this peer, which serves what it holds and takes no more "
			"writes",
			sender->profile.name);
	session->removed_in = (uint64_t)session->env->view->generation + 1;
	key_start(&key, TAG_SELF, SELF_REMOVED_IN);
	cells_put_number(&session->replica->cells, &key, session->removed_in);
	session->lost_vote(session);
	session_end(session);
	session->env->disk->sync(session->env->disk);
}

static bool has_other_members(const struct env *env, bool counting_those_who_left)
{
	for (peer_id other = 1; other <= env->view->member_count; other++) {
		uint32_t state = view_member(env->view, other)->state;

		if (other != env->self && state != MEMBER_REMOVED &&
		    (counting_those_who_left || state != MEMBER_LEFT))
			return true;
	}
	return false;
}

uint64_t session_load_removed_in(const struct cells *cells)
{
	struct key key;

	key_start(&key, TAG_SELF, SELF_REMOVED_IN);
	return cells_get_number(cells, &key);
}

void session_open(struct session *session, const struct store_identity *identity, bool copied)
{
	const struct member *member = session_member(session->env);

	session->removed_in = session_load_removed_in(&session->replica->cells);
	session->generation = session->env->view->generation;
	session->identity = *identity;
	session->nonce = session_nonce_make(session->env->world->random(session->env->world),
					    session->env->known_level);
	if (view_is_edge(session->env->view, session->env->self))
		return;
	session_need(session);
	if (member->voter && view_count_voters(session->env->view) == 1 &&
	    has_other_members(session->env, false))
		session->votes_from = session->env->now + SOLE_VOTER_PAUSE;
	if (copied && has_other_members(session->env, true)) {
		distrust_store(session);
	} else if (member->store_nonce == identity->store_nonce) {
		session->identity.former_store_nonce = identity->store_nonce;
		session->identity.store_nonce = session->env->world->random(session->env->world);
		save_identity(session);
	}
}

bool session_may_vote(const struct session *session)
{
	return !session->identity.copied && !session->superseded &&
	       session->env->now >= session->votes_from && !session_removed(session);
}

static void supersede(struct session *session)
{
	env_log(session->env, SEVERITY_ERROR,
		"another daemon has started from a copy of this store; this one "
		"serves what it holds and takes no more writes");
	session->superseded = true;
	session->lost_vote(session);
}

/* An edge's store holds nothing that others rely on, so it does not matter whether that is a copy. */
static void follow_edge_session(struct session *session)
{
	const struct edge_session *row = view_edge_session(session->env->view, session->env->self);
	bool mine = row && row->nonce == session->nonce;

	session->identity.copied = session->requested = false;
	if (row && !mine && session->id && row->id > session->id && !session->superseded)
		supersede(session);
	if (mine && row->id != session->last_id) {
		session->last_id = row->id;
		session->next_file = row->first_file;
		session->files_end = row->first_file + EDGE_SESSION_FILES;
	}
	session->id =
		mine && !row->down && row->id != session->ended_id && !session_removed(session) ? row->id : 0;
}

static void follow_member_session(struct session *session)
{
	const struct store_identity *identity = &session->identity;
	const struct member *member = session_member(session->env);
	bool mine = member->session_nonce == session->nonce;

	/* A recovery can go on from a view that is older than this peer's session. */
	if (!mine && session->generation != session->env->view->generation)
		session->last_id = 0;
	session->generation = session->env->view->generation;
	if (!mine && session->last_id && !session->superseded) {
		supersede(session);
		session->identity.copied = true;
		save_identity(session);
	}
	if (!session->last_id && member->store_nonce != identity->store_nonce &&
	    member->store_nonce != identity->former_store_nonce)
		distrust_store(session);
	if (mine && identity->copied && !member->stale_store)
		session_trust_store(session);
	if (mine && member->session != session->last_id) {
		session->last_id = member->session;
		session->next_file = member->session * MEMBER_SESSION_FILES;
		session->files_end = session->next_file + MEMBER_SESSION_FILES;
	}
	session->id = mine && member_present(member) && member->session != session->ended_id &&
				      !session_removed(session)
			      ? member->session
			      : 0;
	session->requested &= !session->id;
}

void session_on_view(struct session *session)
{
	if (view_is_edge(session->env->view, session->env->self))
		follow_edge_session(session);
	else
		follow_member_session(session);
}

void session_need(struct session *session)
{
	if (!session_needed(session))
		session->env->progress++;
	session->needed_until = session->env->now + NEEDED_TIME;
}

bool session_needed(const struct session *session)
{
	return session->env->now < session->needed_until;
}

void session_end(struct session *session)
{
	session->ended_id = session->last_id;
	session->id = 0;
	env_wake(session->env, session->env->now);
}

void session_note_lock(struct session *session)
{
	session->last_locking_id = session->id;
}

file_id session_new_file_id(struct session *session)
{
	if (session->id && session->next_file == session->files_end)
		session_end(session);
	return session->id ? session->next_file++ : 0;
}

void session_confirm_view(struct session *session)
{
	session->votes_from = 0;
}

void session_note_requested(struct session *session)
{
	session->requested = true;
}

void session_begin_leaving(struct session *session)
{
	session->leaving = true;
}
