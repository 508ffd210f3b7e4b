/* Proposes what only the leader may. */
#include "core/cluster/leader.h"

#include "core/raft/consensus.h"

static void propose_members_down(struct leader *leader)
{
	bool due = false;

	for (peer_id other = 1; other <= leader->env->view->member_count; other++) {
		const struct member *member = view_member(leader->env->view, other);

		if (other == leader->env->self || !member_present(member) ||
		    !quorum_suspects(leader->quorum, other))
			continue;
		due = due || council_retry_due(leader->council, &leader->failure_retry);
		if (due)
			council_propose(leader->council, &(struct command){.kind = COMMAND_MEMBER_STATE,
									   .peer = other,
									   .session = member->session,
									   .state = MEMBER_DOWN});
	}
}

/* While others still fetch content, the member may have the only copy of it. */
static void propose_removal_if_drained(struct leader *leader)
{
	const struct view *view = leader->env->view;

	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);

		if (member->draining && member->state == MEMBER_UP && !member->retiring &&
		    !view_has_duties(view, id) && contacts_to_fetch(leader->contacts) == 0 &&
		    council_retry_due(leader->council, &leader->drained_retry))
			council_propose(leader->council,
					&(struct command){.kind = COMMAND_RETIRE, .peer = id});
	}
}

void leader_run(struct leader *leader)
{
	if (consensus_leads(leader->council->consensus)) {
		propose_members_down(leader);
		propose_removal_if_drained(leader);
	}
	if (consensus_leads(leader->council->consensus) && !consensus_busy(leader->council->consensus))
		voters_adjust(leader->voters);
	if (consensus_leads(leader->council->consensus) && !consensus_busy(leader->council->consensus))
		upgrade_propose(leader->upgrade);
}
