/* Admits, forgets and revokes edges, and begins and ends their sessions. */
#include "core/model/edge_commands.h"

#include <errno.h>

#define EDGE_BYTES_MAX 128 /* The most that one entry of the roster adds to an encoded view. */
/* The members and the roster may take this much of it, which leaves room for the other tables. */
#define PEERS_BYTES_MAX (3 * MIB)
/* A council that a recovery replaces may have admitted this many edges, and begun this many of their
 * sessions, that no survivor knows of. */
#define RECOVERY_EDGE_GAP (1U << 20)

/* Rows bear the index of the view that the command makes. */
static uint64_t next_index(const struct view *view)
{
	return view->index + 1;
}

static void remove_session(struct view *view, struct edge_session *session)
{
	memmove(session, &view->edge_sessions[--view->edge_session_count], sizeof(*session));
}

/* The row stays until the session's leases have run out. Its locks stay listed too, so all edges must
 * hear. */
static void mark_session_down(struct view *view, peer_id edge)
{
	struct edge_session *session = view_edge_session(view, edge);

	if (!session || session->down)
		return;
	session->down = true;
	view->edge_index = next_index(view);
}

static void add_session(struct view *view, struct edge_session session)
{
	struct edge_session *row = view_edge_session(view, session.edge);

	if (!row) {
		view->edge_sessions = reallocate(view->edge_sessions, view->edge_session_count + 1,
						 sizeof(*view->edge_sessions));
		row = &view->edge_sessions[view->edge_session_count++];
	} else if (!row->down) {
		view->edge_index = next_index(view);
	}
	*row = session;
}

/* The file ids of one member's session are enough for many sessions of edges. */
static file_id take_file_ids(struct view *view)
{
	if (view->next_edge_file % MEMBER_SESSION_FILES == 0) {
		if (view->last_session >= MEMBER_SESSION_MAX)
			return 0;
		view->next_edge_file = ++view->last_session * MEMBER_SESSION_FILES;
	}
	view->next_edge_file += EDGE_SESSION_FILES;
	return view->next_edge_file - EDGE_SESSION_FILES;
}

/* The command names the newest session of any edge that its proposer knew of, so a repeat has no effect. */
static int start_session(struct view *view, struct roster_entry entry, const struct command *command)
{
	if (entry.session > command->session ||
	    (view->edge_session_count == EDGE_SESSIONS_MAX && !view_edge_session(view, entry.id)))
		return 0;
	file_id first_file = take_file_ids(view);

	if (!first_file)
		return 0;
	view->edge_sessions_begun++;
	entry.session = view_last_edge_session(view);
	add_session(view, (struct edge_session){.edge = entry.id,
						.id = entry.session,
						.nonce = command->session_nonce,
						.first_file = first_file});
	roster_put(&view->roster, entry, next_index(view));
	return 1;
}

static int end_session(struct view *view, const struct command *command)
{
	struct edge_session *session = view_edge_session(view, command->peer);

	if (!session || session->id != command->session)
		return 0;
	if (command->state == MEMBER_LEFT)
		remove_session(view, session);
	else if (command->state == MEMBER_DOWN && !session->down)
		mark_session_down(view, command->peer);
	else
		return 0;
	return 1;
}

/* An edge that was once a member leaves its number behind as that of a removed one. */
static void drop_edge(struct view *view, struct roster_entry entry)
{
	mark_session_down(view, entry.id);
	roster_remove(&view->roster, entry.id, next_index(view));
	view_expire_invitations_of(view, entry.id);
	if (entry.id > view->member_count)
		return;
	struct member *member = view_member(view, entry.id);

	/* From here on it counts as a removed member, which has no row among the sessions. */
	if (view_edge_session(view, entry.id))
		remove_session(view, view_edge_session(view, entry.id));
	member->state = MEMBER_REMOVED;
	memcpy(member->profile.name, entry.name, sizeof(entry.name));
	memcpy(member->profile.key, entry.key, sizeof(entry.key));
}

static void forget(struct view *view, const struct roster_entry *entry)
{
	view->certificates.outlived |= entry->shares;
	drop_edge(view, *entry);
}

/* Certificates last for two renewals, and so need the revocations. */
static void renew_certificates(struct view *view)
{
	uint32_t kept = 0;

	view->certificates = (struct certificate_ages){.valid_from = view->certificates.fresh_from,
						       .fresh_from = next_index(view),
						       .lapsing = view->certificates.outlived};
	for (uint32_t i = 0; i < view->revocation_count; i++)
		if (view->revocations[i].index >= view->certificates.valid_from)
			view->revocations[kept++] = view->revocations[i];
	view->revocation_count = kept;
}

static int revoke_edge(struct view *view, struct roster_entry entry)
{
	struct revocation revocation = {.edge = entry.id, .index = next_index(view)};
	uint32_t recent = 0;

	for (uint32_t i = 0; i < view->revocation_count; i++)
		recent += view->revocations[i].index >= view->certificates.fresh_from;
	if (recent >= REVOCATIONS_MAX / 2)
		renew_certificates(view);
	memcpy(revocation.key, entry.key, KEY_SIZE);
	view->revocations =
		reallocate(view->revocations, view->revocation_count + 1, sizeof(*view->revocations));
	view->revocations[view->revocation_count++] = revocation;
	drop_edge(view, entry);
	return 1;
}

/* The command names the index of its proposer's view, so a late repeat does not end a later mount. */
static int leave(struct view *view, struct roster_entry entry, const struct command *command)
{
	struct edge_session *session = view_edge_session(view, entry.id);
	bool ends_session = session && session->nonce == command->session_nonce;

	if (entry.changed_at > command->index ||
	    (entry.state == MEMBER_LEFT && !ends_session && !entry.ephemeral))
		return 0;
	if (ends_session)
		remove_session(view, session);
	entry.state = MEMBER_LEFT;
	entry.member = 0;
	if (entry.ephemeral)
		forget(view, &entry);
	else
		roster_put(&view->roster, entry, next_index(view));
	return 1;
}

int edge_apply_command(struct view *view, const struct command *command)
{
	const struct roster_entry *entry = roster_find(&view->roster, command->peer);

	if (command->kind == COMMAND_MEMBER_STATE)
		return end_session(view, command);
	if (!entry)
		return 0;
	switch (command->kind) {
	case COMMAND_START_SESSION:
		return start_session(view, *entry, command);
	case COMMAND_RETIRE:
		return revoke_edge(view, *entry);
	case COMMAND_EDGE_LEAVES:
		return leave(view, *entry, command);
	default:
		return 0;
	}
}

static bool set_state(struct view *view, struct roster_entry entry, const struct command *command)
{
	if (command->state == MEMBER_REMOVED) {
		if (!entry.ephemeral || entry.state == MEMBER_UP)
			return false;
		forget(view, &entry);
		return true;
	}
	bool hosted = entry.state == MEMBER_UP && entry.member == command->peer;

	if (command->state == MEMBER_UP && (command->peer == 0 || command->peer > view->member_count))
		return false;
	if (command->state == MEMBER_UP ? hosted && entry.shares == command->shares : !hosted)
		return false;
	entry.state = command->state;
	entry.member = command->state == MEMBER_UP ? command->peer : 0;
	entry.shares = command->state == MEMBER_UP ? command->shares : entry.shares;
	roster_put(&view->roster, entry, next_index(view));
	return true;
}

/* An entry that has changed since the proposer's view is left alone, as the proposer may be wrong about
 * it. */
int edges_apply_states(struct view *view, const struct command *command)
{
	bool changed = false;

	for (uint32_t i = 0; i < command->edge_count; i++) {
		const struct roster_entry *entry = roster_find(&view->roster, command->edges[i]);

		changed |= entry && entry->changed_at <= command->index && set_state(view, *entry, command);
	}
	return changed;
}

int edges_apply_renewal(struct view *view, const struct command *command)
{
	if (view->certificates.fresh_from > command->index)
		return 0;
	renew_certificates(view);
	return 1;
}

bool edge_name_abandoned(const struct view *view, const char *name)
{
	const struct roster_entry *entry = roster_find_name(&view->roster, name);

	return entry && entry->ephemeral && entry->state == MEMBER_DOWN;
}

static const struct roster_entry *longest_away(const struct view *view)
{
	const struct roster_entry *found = NULL;

	EACH_EDGE (&view->roster, entry)
		if (entry->state != MEMBER_UP && (!found || entry->changed_at < found->changed_at))
			found = entry;
	return found;
}

int edges_make_room(struct view *view, const char *name, size_t bytes)
{
	if (edge_name_abandoned(view, name))
		forget(view, roster_find_name(&view->roster, name));
	for (uint32_t i = 0; i < view->member_count; i++)
		bytes += member_vacant(&view->members[i]) ? 0 : MEMBER_BYTES_MAX;
	size_t most = (PEERS_BYTES_MAX - LESSER(bytes, PEERS_BYTES_MAX)) / EDGE_BYTES_MAX;
	size_t up = 0;

	if (view->roster.count <= most)
		return 0;
	EACH_EDGE (&view->roster, entry)
		up += entry->state == MEMBER_UP;
	while (up <= most && view->roster.count > most)
		forget(view, longest_away(view));
	return up <= most ? 0 : -ENOSPC;
}

static struct roster_entry entry_of(peer_id id, const struct profile *profile)
{
	struct roster_entry entry = {.id = id, .state = MEMBER_LEFT};

	memcpy(entry.key, profile->key, sizeof(entry.key));
	memcpy(entry.name, profile->name, sizeof(entry.name));
	return entry;
}

int edge_admit(struct view *view, const struct profile *profile, const struct invitation *invitation)
{
	if (view->edges_admitted >= UINT32_MAX - MEMBERS_MAX - RECOVERY_EDGE_GAP ||
	    edges_make_room(view, profile->name, EDGE_BYTES_MAX) != 0)
		return -ENOSPC;
	struct roster_entry entry = entry_of(MEMBERS_MAX + ++view->edges_admitted, profile);

	entry.read_only = invitation->read_only;
	entry.ephemeral = invitation->ephemeral;
	roster_put(&view->roster, entry, next_index(view));
	return 1;
}

/* Each keeps its number and its session, which its locks and requests bear. Its host then reports it as
 * up. */
void edges_carry_over(struct view *view)
{
	for (peer_id id = 1; id <= view->member_count; id++) {
		struct member *member = view_member(view, id);
		struct roster_entry entry = entry_of(id, &member->profile);

		if (!view_role(view, id)->needs_host || member->state == MEMBER_REMOVED)
			continue;
		if (member->state != MEMBER_LEFT) {
			entry.state = MEMBER_DOWN;
			add_session(view, (struct edge_session){.edge = id,
								.down = member->state == MEMBER_DOWN,
								.id = member->session,
								.nonce = member->session_nonce,
								.first_file = member->session *
									      MEMBER_SESSION_FILES});
		}
		entry.read_only = member->read_only;
		entry.session = member->session;
		roster_put(&view->roster, entry, next_index(view));
		bool retiring = member->retiring;

		*member = VACANT_MEMBER;
		if (retiring)
			revoke_edge(view, entry);
	}
}

/* Edges may have had sessions that this view lacks, so all sessions end. */
void edges_recover(struct view *view)
{
	if (view->level < LEVEL_2)
		return;
	view->edges_admitted = LESSER(view->edges_admitted, UINT32_MAX - MEMBERS_MAX - RECOVERY_EDGE_GAP) +
			       RECOVERY_EDGE_GAP;
	view->edge_sessions_begun += RECOVERY_EDGE_GAP;
	view->next_edge_file = 0;
	for (uint32_t i = 0; i < view->edge_session_count; i++)
		view->edge_sessions[i].down = true;
}
