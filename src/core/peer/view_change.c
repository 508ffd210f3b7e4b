/* Tells the parts of a peer of a new view, in their order. */
#include "core/peer/view_change.h"

#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "core/stream/lifecycle.h"

#include <assert.h>

static void note_condition(struct peer *peer, const struct member *member, const struct member *was)
{
	static const char *const conditions[CONDITIONS] = {
		[CONDITION_WELL] = "is well again",
		[CONDITION_FULL] = "is full, and takes no more content until it has room",
		[CONDITION_BEHIND] = "is behind, and fetches what it lacks at its own pace",
		[CONDITION_SLOW_DISK] = "has a slow disk, and gives up its roots and its place as a shadow"};

	if (member->condition != was->condition)
		env_log(&peer->env, member->condition == CONDITION_WELL ? SEVERITY_INFO : SEVERITY_WARNING,
			"%s %s", member->profile.name, conditions[member->condition]);
	if (member->draining != was->draining)
		env_log(&peer->env, SEVERITY_INFO, "%s is %s drained", member->profile.name,
			member->draining ? "being" : "no longer being");
}

static void note_members(struct peer *peer, const struct view *old)
{
	static const char *const states[] = {[MEMBER_UP] = "is up",
					     [MEMBER_LEAVING] = "is leaving",
					     [MEMBER_LEFT] = "has left",
					     [MEMBER_DOWN] = "is down",
					     [MEMBER_REMOVED] = "is removed"};

	for (peer_id id = 1; id <= old->member_count; id++) {
		const struct member *member = view_member(peer->env.view, id);

		if (member_vacant(member))
			continue;
		note_condition(peer, member, view_member(old, id));
		if (member->state == view_member(old, id)->state)
			continue;
		/* A `root` policy that names a removed member no longer applies. */
		if (member->state == MEMBER_REMOVED)
			inode_mark_misplaced(&peer->replica, TOP_DIRECTORY, true);
		if (member_gone(member))
			leases_note_sessions_ended(&peer->leases);
		env_log(&peer->env, member->state == MEMBER_DOWN ? SEVERITY_WARNING : SEVERITY_INFO, "%s %s",
			member->profile.name, states[member->state]);
	}
}

static void note_edge_sessions(struct peer *peer, const struct view *old)
{
	const struct view *view = peer->env.view;

	for (const struct edge_session *session = view->edge_sessions;
	     session < view->edge_sessions + view->edge_session_count; session++) {
		const struct edge_session *was = view_edge_session(old, session->edge);

		if (!session->down || session->changed_at <= old->index)
			continue;
		leases_note_sessions_ended(&peer->leases);
		if (was && !was->down && *view_name(view, session->edge))
			env_log(&peer->env, SEVERITY_WARNING, "%s is down", view_name(view, session->edge));
	}
}

void peer_on_view(struct peer *peer, bool starting)
{
	if (starting)
		leases_note_sessions_ended(&peer->leases);
	if (peer->env.view->level >= LEVEL_2)
		usage_store(&peer->usage);
	session_on_view(&peer->session);
	expiry_on_view(&peer->expiry);
	admission_on_view(&peer->admission, starting);
	heartbeats_on_view(&peer->heartbeats);
	routes_on_view(&peer->routes);
	streams_on_view(&peer->streams);
	calls_wake_all(&peer->calls); /* The holder of a lock may be down. */
	peer->env.progress++;
}

void peer_adopt_view(struct peer *peer, struct view *view)
{
	struct view *old = peer->env.view;

	assert(view->level >= old->level);
	assert(view->member_count >= old->member_count && view->stream_count >= old->stream_count);
	if (view->level > old->level) {
		env_log(&peer->env, SEVERITY_INFO,
			"the volume is now at feature level %u; older releases are refused", view->level);
		routes_end_below(&peer->routes, view->level);
	}
	peer->env.view = view;
	note_members(peer, old);
	note_edge_sessions(peer, old);
	peer_on_view(peer, false);
	view_free(old);
}

void peer_start_over(struct peer *peer, struct view *view)
{
	uint32_t kept = view_count_shared_streams(view, peer->env.view);

	env_log(&peer->env, SEVERITY_WARNING,
		"the volume was recovered from an earlier state; forgetting later members and files");
	routes_end_below(&peer->routes, UINT32_MAX);
	requests_forget_streams(&peer->requests, kept);
	trim_forget_streams(&peer->trimmer, kept);
	streams_forget(&peer->streams, kept);
	/* The links were made under the old view's peer ids. With no contacts, each ends at its next
	 * message. */
	contacts_close(&peer->contacts);
	leases_reset(&peer->leases);
	neighbours_reset(&peer->neighbours);
	gossip_close(&peer->gossip);
	view_free(peer->env.view);
	peer->env.view = view;
	council_note_change(&peer->council);
	peer_on_view(peer, true);
}
