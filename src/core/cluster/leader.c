/* Proposes what only the leader may. */
#include "core/cluster/leader.h"

#include "core/cluster/quorum.h"
#include "core/cluster/upgrade.h"
#include "core/cluster/voters.h"
#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"

static void pass_verdicts(struct peer *peer)
{
	bool due = false;

	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		const struct member *member = view_member(peer->view, other);

		if (other == peer->self || !member_present(member) || !quorum_suspects(peer, other))
			continue;
		due = due || council_retry_due(peer, &peer->council.failure_retry);
		if (due)
			council_propose(peer, &(struct command){.kind = COMMAND_MEMBER_STATE,
								.peer = other,
								.session = member->session,
								.state = MEMBER_DOWN});
	}
}

void leader_run(struct peer *peer)
{
	if (consensus_leads(peer->council.consensus))
		pass_verdicts(peer);
	if (consensus_leads(peer->council.consensus) && !consensus_busy(peer->council.consensus))
		voters_adjust(peer);
	if (consensus_leads(peer->council.consensus) && !consensus_busy(peer->council.consensus))
		level_propose(peer);
}
