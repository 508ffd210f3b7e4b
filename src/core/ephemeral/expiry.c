/* Removes the names of files whose sessions have ended. */
#include "core/ephemeral/expiry.h"

#include "core/replica/lookup.h"

#define REMOVAL_BUDGET 256 /* Files in one run. */
/* How often to look again at files whose names are another root's to remove, as directories may move here. */
#define REVIEW_INTERVAL SECONDS(1)

/* The session of a peer that is leaving counts as over, so that its files are gone when it is. */
static bool session_is_over(const struct view *view, session_id session)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].session == session)
			return view->members[i].state != MEMBER_UP;
	const struct edge_session *of_edge = view_find_edge_session(view, session);

	return of_edge ? of_edge->down : view_knows_session(view, session);
}

bool expiry_is_due(const struct view *view, const struct inode *inode)
{
	return inode->ephemeral_session && session_is_over(view, inode->ephemeral_session);
}

void expiry_on_view(struct expiry *expiry)
{
	expiry->pending = !expiry->replica->sparse;
	expiry->due = 0;
}

void expiry_note_saved(struct expiry *expiry, const struct inode *inode)
{
	cells_set_listed(&expiry->replica->cells, TAG_EPHEMERAL, inode->ephemeral_session, inode->id, true);
	if (session_is_over(expiry->env->view, inode->ephemeral_session))
		expiry_on_view(expiry);
}

/* Try to remove one name of the file from a directory that is rooted here. Returns whether there is such a
 * name; `*removed` says whether it went. */
static bool remove_one_name(struct expiry *expiry, file_id file, bool *removed)
{
	struct replica *replica = expiry->replica;
	struct inode directory;
	struct entry entry;

	for (file_id id = 0; (id = entry_next_parent(replica, file, id));) {
		struct stream *stream = replica_stat(replica, id, &directory)
						? NULL
						: streams_get(expiry->streams, directory.stream);

		if (!stream || !stream->root_state || !entry_of(replica, file, id, &entry))
			continue;
		/* The writer's lease must have run out, so that it knows that its files may be removed. */
		*removed = quorum_ended_sessions_fenced(expiry->quorum) &&
			   ordering_try(expiry->ordering, stream, 0, &(struct request_id){0},
					&(struct change){
						.kind = CHANGE_UNLINK, .file = id, .name = entry.name}) == 0;
		return true;
	}
	return false;
}

static void expire_session(struct expiry *expiry, session_id session, int *budget)
{
	struct cells *cells = &expiry->replica->cells;
	struct inode inode;

	for (file_id file = 0; *budget > 0 && file < UINT64_MAX &&
			       (file = cells_next_listed(cells, TAG_EPHEMERAL, session, file + 1));) {
		bool removed = false;

		if (replica_stat(expiry->replica, file, &inode) != 0 || inode.ephemeral_session != session ||
		    !inode.names) {
			cells_set_listed(cells, TAG_EPHEMERAL, session, file, false);
		} else if (remove_one_name(expiry, file, &removed)) {
			expiry->pending = true;
			expiry->due = LESSER(expiry->due, expiry->env->now + (removed ? 0 : TICK));
			*budget -= 1;
		} else {
			expiry->due = LESSER(expiry->due, expiry->env->now + REVIEW_INTERVAL);
		}
	}
}

void expiry_run(struct expiry *expiry)
{
	int budget = REMOVAL_BUDGET;
	struct cell cell;

	if (expiry->env->now < expiry->due || expiry->replica->sparse)
		return;
	expiry->pending = false;
	expiry->due = NEVER;
	for (uint64_t session = 0; cells_first(&expiry->replica->cells, TAG_EPHEMERAL, session + 1, &cell);) {
		session = key_number(cell.key, 0);
		if (session_is_over(expiry->env->view, (session_id)session))
			expire_session(expiry, (session_id)session, &budget);
	}
	env_wake(expiry->env, expiry->due);
}

void expiry_note_dropped(struct replica *replica, const struct inode *inode)
{
	cells_set_listed(&replica->cells, TAG_EPHEMERAL, inode->ephemeral_session, inode->id, false);
}
