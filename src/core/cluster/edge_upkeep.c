/* Proposes what the leader decides about edges. */
#include "core/cluster/edge_upkeep.h"

#include "core/raft/consensus.h"

#define REVIEW_INTERVAL SECONDS(1)
/* While edges are being forgotten, certificates are renewed this often, so that theirs lapse. */
#define RENEWAL_INTERVAL SECONDS(3600)

/* A session that is down leaves the view once its leases have run out. */
static void end_sessions(struct edge_upkeep *upkeep)
{
	const struct view *view = upkeep->env->view;
	bool due = false;

	for (uint32_t i = 0; i < view->edge_session_count; i++) {
		const struct edge_session *session = &view->edge_sessions[i];

		if (session->down ? !quorum_ended_sessions_fenced(upkeep->quorum)
				  : !quorum_suspects(upkeep->quorum, session->edge))
			continue;
		due = due || council_retry_due(upkeep->council, &upkeep->session_retry);
		if (due)
			council_propose(
				upkeep->council,
				&(struct command){.kind = COMMAND_MEMBER_STATE,
						  .peer = session->edge,
						  .session = session->id,
						  .state = session->down ? MEMBER_LEFT : MEMBER_DOWN});
	}
}

static bool has_lost_host(const struct view *view, const struct roster_entry *entry)
{
	return entry->state == MEMBER_UP && view_presence(view, entry->member).state != MEMBER_UP;
}

static void review_roster(struct edge_upkeep *upkeep)
{
	const struct view *view = upkeep->env->view;
	struct command down = {.state = MEMBER_DOWN}, forgotten = {.state = MEMBER_REMOVED};
	struct id_map away = {0};

	EACH_EDGE (&view->roster, entry) {
		if (!has_lost_host(view, entry) && !(entry->ephemeral && entry->state != MEMBER_UP))
			continue;
		uint32_t reviews = id_map_get(&upkeep->away, entry->id);

		id_map_set(&away, entry->id, reviews + 1);
		if (entry->state == MEMBER_UP && reviews >= EDGE_MOVE_TIME / REVIEW_INTERVAL)
			council_add_edge(upkeep->council, &down, entry->member, entry->id);
		else if (entry->state != MEMBER_UP && reviews >= EDGE_FORGET_TIME / REVIEW_INTERVAL)
			council_add_edge(upkeep->council, &forgotten, 0, entry->id);
	}
	council_propose_edges(upkeep->council, &down);
	council_propose_edges(upkeep->council, &forgotten);
	id_map_clear(&upkeep->away);
	upkeep->away = away;
}

static void renew_certificates(struct edge_upkeep *upkeep)
{
	const struct view *view = upkeep->env->view;

	if (upkeep->renewal_due && upkeep->env->now >= upkeep->renewal_due)
		council_propose(upkeep->council,
				&(struct command){.kind = COMMAND_RENEW_CERTIFICATES, .index = view->index});
	if (!view->certificates.outlived && !view->certificates.lapsing)
		upkeep->renewal_due = 0;
	else if (upkeep->env->now >= upkeep->renewal_due)
		upkeep->renewal_due = upkeep->env->now + RENEWAL_INTERVAL;
}

void edge_upkeep_tick(struct edge_upkeep *upkeep)
{
	if (!consensus_leads(upkeep->council->consensus)) {
		edge_upkeep_close(upkeep);
		return;
	}
	end_sessions(upkeep);
	if (upkeep->env->now < upkeep->review_due)
		return;
	upkeep->review_due = upkeep->env->now + REVIEW_INTERVAL;
	review_roster(upkeep);
	renew_certificates(upkeep);
}

void edge_upkeep_close(struct edge_upkeep *upkeep)
{
	id_map_clear(&upkeep->away);
}
