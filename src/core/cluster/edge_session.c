/* Proposes an edge's sessions, and its leaving. */
#include "core/cluster/edge_session.h"

/* The row of this process's session in the view, which it may have stopped using. */
static const struct edge_session *own_row(const struct council *council)
{
	const struct edge_session *row = view_edge_session(council->env->view, council->env->self);

	return row && row->nonce == council->session->nonce ? row : NULL;
}

static void give_up(struct council *council, struct retry *retry, const struct edge_session *row)
{
	if (council->session->id)
		session_end(council->session);
	council_attend(council);
	if (council_retry_due(council, retry))
		council_propose(council, &(struct command){.kind = COMMAND_MEMBER_STATE,
							   .peer = row->edge,
							   .session = row->id,
							   .state = MEMBER_LEFT});
}

void edge_session_run(struct council *council, struct retry *retry)
{
	struct session *session = council->session;
	const struct edge_session *row = own_row(council);

	if (session->superseded || session->leaving || session_removed(session))
		return;
	if (!session_needed(session)) {
		if (row && !row->down)
			give_up(council, retry, row);
		return;
	}
	council_attend(council);
	if (!session->id && !council->disk_monitor->withdrawn && council_retry_due(council, retry))
		council_propose(council,
				&(struct command){.kind = COMMAND_START_SESSION,
						  .peer = council->env->self,
						  .session = view_last_edge_session(council->env->view),
						  .session_nonce = session->nonce});
}

bool edge_session_leave(struct council *council, struct retry *retry)
{
	struct session *session = council->session;
	const struct view *view = council->env->view;
	const struct roster_entry *entry = roster_find(&view->roster, council->env->self);

	if (session->id)
		session_end(session);
	/* An entry that the view has had all along may be out of date. */
	if (session_removed(session) || (entry->state == MEMBER_LEFT && !entry->ephemeral &&
					 !own_row(council) && council_view_is_latest(council)))
		return true;
	council_attend(council);
	if (council_retry_due(council, retry))
		council_propose(council, &(struct command){.kind = COMMAND_EDGE_LEAVES,
							   .peer = entry->id,
							   .index = view->index,
							   .session_nonce = session->nonce});
	return false;
}
