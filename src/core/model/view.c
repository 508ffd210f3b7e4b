/* Implements the questions that can be asked of a view. */
#include "copse/core/model/view.h"

#include "core/model/position.h"

#include <stdlib.h>
#include <string.h>

#define EDGE_SESSIONS_FROM ((session_id)1 << 32)
#define VOTERS_MIN 3 /* The fewest voters that survive a crash. */
#define VOTERS_MAX 7 /* More voters would slow every decision, and gain little. */

bool policy_equal(const struct policy *a, const struct policy *b)
{
	return a->degree == b->degree && a->shadows == b->shadows && a->window == b->window;
}

struct view *view_copy(const struct view *view)
{
	struct view *copy = duplicate(view, sizeof(*view));

	copy->members = duplicate(view->members, view->member_count * sizeof(*view->members));
	copy->streams = duplicate(view->streams, view->stream_count * sizeof(*view->streams));
	copy->invitations = duplicate(view->invitations, view->invitation_count * sizeof(*view->invitations));
	copy->edge_sessions =
		duplicate(view->edge_sessions, view->edge_session_count * sizeof(*view->edge_sessions));
	copy->revocations = duplicate(view->revocations, view->revocation_count * sizeof(*view->revocations));
	copy->roster = roster_copy(&view->roster);
	return copy;
}

void view_free(struct view *view)
{
	if (!view)
		return;
	free(view->members);
	free(view->streams);
	free(view->invitations);
	free(view->edge_sessions);
	free(view->revocations);
	roster_clear(&view->roster);
	free(view);
}

static bool same_stream(const struct stream_config *a, const struct stream_config *b)
{
	return a->home == b->home && a->group == b->group && policy_equal(&a->policy, &b->policy);
}

/* An edge gives its row up at level 2, and a full table gives rows to newcomers. */
static bool row_descends_from(const struct view *later, const struct member *is, const struct member *was)
{
	if (later->level >= LEVEL_2 &&
	    (later->member_count == MEMBERS_MAX ||
	     (is->profile.role == was->profile.role && (member_vacant(is) || member_vacant(was)))))
		return true;
	return memcmp(is->profile.key, was->profile.key, KEY_SIZE) == 0 &&
	       is->profile.role == was->profile.role;
}

bool view_descends_from(const struct view *later, const struct view *earlier)
{
	if (memcmp(later->volume.id, earlier->volume.id, VOLUME_ID_SIZE) != 0 ||
	    later->member_count < earlier->member_count || later->stream_count < earlier->stream_count ||
	    later->last_session < earlier->last_session || later->level < earlier->level)
		return false;
	for (uint32_t i = 0; i < earlier->member_count; i++)
		if (!row_descends_from(later, &later->members[i], &earlier->members[i]))
			return false;
	for (uint32_t i = 0; i < earlier->stream_count; i++)
		if (later->streams[i].epoch < earlier->streams[i].epoch ||
		    !same_stream(&later->streams[i], &earlier->streams[i]))
			return false;
	return later->generation != earlier->generation ? later->generation > earlier->generation
							: later->index > earlier->index;
}

uint32_t view_count_shared_streams(const struct view *a, const struct view *b)
{
	uint32_t count = 0;

	while (count < LESSER(a->stream_count, b->stream_count) &&
	       same_stream(&a->streams[count], &b->streams[count]))
		count++;
	return count;
}

bool view_recovers(const struct view *later, const struct view *earlier, peer_id member)
{
	struct view shared = *earlier;

	/* An edge of the roster may be older than any member but the founder. */
	shared.member_count = member <= earlier->member_count ? member : 1;
	shared.stream_count = view_count_shared_streams(later, earlier);
	return later->generation > earlier->generation && shared.stream_count > 0 &&
	       view_descends_from(later, &shared);
}

struct member *view_member(const struct view *view, peer_id peer)
{
	static struct member edge = {.profile.role = ROLE_EDGE, .state = MEMBER_LEFT};

	if (peer >= 1 && peer <= view->member_count)
		return &view->members[peer - 1];
	return peer > MEMBERS_MAX && view->level >= LEVEL_2 ? &edge : NULL;
}

bool view_is_edge(const struct view *view, peer_id peer)
{
	const struct member *member = view_member(view, peer);

	return member && view->level >= LEVEL_2 && member_vacant(member) && member->profile.role == ROLE_EDGE;
}

const struct edge_session *view_find_edge_session(const struct view *view, session_id session)
{
	for (uint32_t i = 0; i < view->edge_session_count; i++)
		if (view->edge_sessions[i].id == session)
			return &view->edge_sessions[i];
	return NULL;
}

struct edge_session *view_edge_session(const struct view *view, peer_id edge)
{
	for (uint32_t i = 0; i < view->edge_session_count; i++)
		if (view->edge_sessions[i].edge == edge)
			return &view->edge_sessions[i];
	return NULL;
}

struct presence view_presence(const struct view *view, peer_id peer)
{
	const struct member *member = view_member(view, peer);

	if (member && !view_is_edge(view, peer))
		return (struct presence){member->state, member->session};
	const struct edge_session *session = view_edge_session(view, peer);

	return session ? (struct presence){session->down ? MEMBER_DOWN : MEMBER_UP, session->id}
		       : (struct presence){MEMBER_LEFT, 0};
}

/* An edge that the roster lacks may change nothing either. */
bool view_is_read_only(const struct view *view, peer_id peer)
{
	const struct roster_entry *entry = roster_find(&view->roster, peer);

	if (view_is_edge(view, peer) || !view_member(view, peer))
		return !entry || entry->read_only;
	return view_member(view, peer)->read_only;
}

bool view_is_revoked(const struct view *view, peer_id peer)
{
	for (uint32_t i = 0; peer > MEMBERS_MAX && i < view->revocation_count; i++)
		if (view->revocations[i].edge == peer)
			return true;
	return view_member(view, peer) && view_member(view, peer)->state == MEMBER_REMOVED;
}

struct profile view_profile(const struct view *view, peer_id peer)
{
	const struct roster_entry *entry = roster_find(&view->roster, peer);
	struct profile profile = view_member(view, peer)->profile;

	if (entry) {
		memcpy(profile.name, entry->name, sizeof(profile.name));
		memcpy(profile.key, entry->key, sizeof(profile.key));
	}
	return profile;
}

bool view_edge_is_gone(const struct view *view, peer_id edge)
{
	return view_is_edge(view, edge) && edge <= MEMBERS_MAX + view->edges_admitted &&
	       !roster_find(&view->roster, edge);
}

session_id view_last_edge_session(const struct view *view)
{
	return EDGE_SESSIONS_FROM + view->edge_sessions_begun;
}

bool view_knows_session(const struct view *view, session_id session)
{
	return session <= (session > EDGE_SESSIONS_FROM ? view_last_edge_session(view) : view->last_session);
}

void view_expire_invitations_of(struct view *view, peer_id issuer)
{
	for (uint32_t i = 0; i < view->invitation_count; i++)
		view->invitations[i].expired |= view->invitations[i].issuer == issuer;
}

bool view_is_large(const struct view *view)
{
	uint32_t most = view->volume.mesh_max ? view->volume.mesh_max : MESH_MAX_DEFAULT, count = 0;

	for (uint32_t i = 0; i < view->member_count && count <= most; i++)
		count += view->members[i].state != MEMBER_REMOVED && !member_vacant(&view->members[i]);
	return view->level >= LEVEL_2 && count > most;
}

struct stream_config *view_stream_config(const struct view *view, stream_id stream)
{
	return stream >= 1 && stream <= view->stream_count ? &view->streams[stream - 1] : NULL;
}

peer_id view_find_key(const struct view *view, const uint8_t key[KEY_SIZE])
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (!member_vacant(&view->members[i]) &&
		    memcmp(view->members[i].profile.key, key, KEY_SIZE) == 0)
			return i + 1;
	for (uint32_t i = 0; i < view->revocation_count; i++)
		if (memcmp(view->revocations[i].key, key, KEY_SIZE) == 0)
			return view->revocations[i].edge;
	const struct roster_entry *entry = roster_find_key(&view->roster, key);

	return entry ? entry->id : 0;
}

peer_id view_find_name(const struct view *view, const char *name)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].state != MEMBER_REMOVED && *name &&
		    strcmp(view->members[i].profile.name, name) == 0)
			return i + 1;
	const struct roster_entry *entry = roster_find_name(&view->roster, name);

	return entry ? entry->id : 0;
}

stream_id view_find_stream(const struct view *view, peer_id home, const struct policy *policy, uint32_t group)
{
	const struct stream_config wanted = {.home = home, .policy = *policy, .group = group};

	for (uint32_t i = 0; i < view->stream_count; i++)
		if (same_stream(&view->streams[i], &wanted))
			return i + 1;
	return 0;
}

const char *view_name(const struct view *view, peer_id peer)
{
	const struct member *member = view_member(view, peer);
	const struct roster_entry *entry = roster_find(&view->roster, peer);

	return entry ? entry->name : member ? member->profile.name : "";
}

const struct capabilities *view_role(const struct view *view, peer_id member)
{
	return role_capabilities(view_member(view, member)->profile.role);
}

bool member_vacant(const struct member *member)
{
	return !*member->profile.name;
}

bool member_gone(const struct member *member)
{
	return member->state == MEMBER_DOWN || member->state == MEMBER_REMOVED;
}

bool member_present(const struct member *member)
{
	return member->state == MEMBER_UP || member->state == MEMBER_LEAVING;
}

bool member_in_trees(const struct member *member)
{
	return role_capabilities(member->profile.role)->in_trees;
}

bool member_may_keep(const struct member *member)
{
	return member_in_trees(member) && !member->read_only;
}

bool member_may_vote(const struct member *member)
{
	return role_capabilities(member->profile.role)->may_vote && !member->read_only;
}

bool member_staying(const struct member *member)
{
	return member_may_vote(member) && (member->state == MEMBER_UP || member->state == MEMBER_DOWN);
}

bool member_removed_if_lost(const struct member *member)
{
	return member_may_vote(member) || member->retiring;
}

bool view_may_link(const struct view *view, peer_id a, peer_id b)
{
	return view_role(view, a)->listens || view_role(view, b)->listens;
}

bool peers_include(const peer_id *peers, uint32_t count, peer_id peer)
{
	for (uint32_t i = 0; i < count; i++)
		if (peers[i] == peer)
			return true;
	return false;
}

bool config_has_shadow(const struct stream_config *config, peer_id peer)
{
	return peers_include(config->shadows, config->shadow_count, peer);
}

bool config_has_keeper(const struct stream_config *config, peer_id peer)
{
	return (config->root == peer && !config->retired) || config_has_shadow(config, peer);
}

bool config_kept_only_by(const struct stream_config *config, peer_id peer)
{
	return config_has_keeper(config, peer) && config->shadow_count == 0;
}

bool config_has_learner(const struct stream_config *config, peer_id peer)
{
	return peers_include(config->learners, config->learner_count, peer);
}

bool view_holds_whole(const struct view *view, const struct stream_config *config, peer_id peer)
{
	if (config_has_keeper(config, peer) || config_has_learner(config, peer))
		return true;
	return (view_role(view, peer)->holds_everything || config->home == peer) &&
	       view_member(view, peer)->condition != CONDITION_FULL;
}

bool view_cut_off(const struct view *view, const struct stream_config *config, peer_id peer)
{
	uint32_t condition = view_member(view, peer)->condition;

	return (condition == CONDITION_BEHIND ||
		(condition == CONDITION_FULL && view_role(view, peer)->holds_everything)) &&
	       !config_has_keeper(config, peer);
}

bool view_takes_data(const struct view *view, const struct stream_config *config, peer_id peer)
{
	return view_holds_whole(view, config, peer) && !view_cut_off(view, config, peer);
}

uint32_t view_min_copies(const struct view *view)
{
	return view->min_copies ? view->min_copies : GREATER(view->volume.min_copies, 1);
}

bool view_has_min_copies(const struct view *view, const struct stream_config *config)
{
	return config->retired || config->shadow_count + 1 >= view_min_copies(view);
}

uint32_t view_shadows_asked(const struct view *view, const struct policy *policy)
{
	return GREATER(policy->shadows, view_min_copies(view) - 1);
}

bool view_session_current(const struct view *view, peer_id peer, session_id session)
{
	struct presence presence = view_presence(view, peer);

	return (presence.state == MEMBER_UP || presence.state == MEMBER_LEAVING) &&
	       presence.session == session;
}

bool view_session_ended(const struct view *view, peer_id peer, session_id session)
{
	return view_knows_session(view, session) && !view_session_current(view, peer, session);
}

bool view_root_present(const struct view *view, const struct stream_config *config)
{
	return view_session_current(view, config->root, config->root_session);
}

bool view_may_keep(const struct view *view, peer_id peer)
{
	const struct member *member = view_member(view, peer);

	return member && member->state == MEMBER_UP && member_may_keep(member);
}

bool view_is_fit(const struct view *view, peer_id peer)
{
	return view_may_keep(view, peer) && view_member(view, peer)->condition == CONDITION_WELL &&
	       !view_member(view, peer)->draining;
}

uint32_t view_count_possible_keepers(const struct view *view)
{
	uint32_t count = 0;

	for (peer_id peer = 1; peer <= view->member_count; peer++)
		count += view_may_keep(view, peer);
	return count;
}

uint32_t view_count_keeping_members(const struct view *view)
{
	uint32_t count = 0;

	for (const struct member *member = view->members; member < view->members + view->member_count;
	     member++)
		count += member->state != MEMBER_REMOVED && member_may_keep(member) && !member->draining;
	return count;
}

bool view_has_duties(const struct view *view, peer_id peer)
{
	for (uint32_t i = 0; i < view->stream_count; i++)
		if (config_has_keeper(&view->streams[i], peer) || config_has_learner(&view->streams[i], peer))
			return true;
	return false;
}

uint32_t view_count_voters(const struct view *view)
{
	uint32_t count = 0;

	for (uint32_t i = 0; i < view->member_count; i++)
		count += view->members[i].voter;
	return count;
}

uint32_t view_voters_max(const struct view *view)
{
	return LESSER(GREATER(2 * view_shadows_asked(view, &view->volume.policy) + 1, VOTERS_MIN),
		      VOTERS_MAX);
}

uint32_t view_voters_min(const struct view *view)
{
	uint32_t members = 0;

	for (const struct member *member = view->members; member < view->members + view->member_count;
	     member++)
		members += member_may_vote(member) && member->session && member->state != MEMBER_REMOVED &&
			   !member->retiring;
	return LESSER(2 * view_min_copies(view) - 1, (GREATER(members, 1) - 1) | 1);
}

uint32_t view_voters_wanted(const struct view *view)
{
	uint32_t staying = 0;

	for (uint32_t i = 0; i < view->member_count; i++)
		staying += member_staying(&view->members[i]);
	return LESSER(view_voters_max(view), (GREATER(staying, 1) - 1) | 1);
}

struct view_version view_version_of(const struct view *view)
{
	return (struct view_version){view->generation, view->index};
}

struct view_version view_version_for_edges(const struct view *view)
{
	return (struct view_version){view->generation,
				     view->level < LEVEL_2 ? view->index : view->edge_index};
}

bool view_version_reaches(struct view_version version, struct view_version other)
{
	return version.generation != other.generation ? version.generation > other.generation
						      : version.index >= other.index;
}
