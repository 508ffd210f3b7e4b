/* Implements the encoding of views, and the questions that can be asked of one. */
#include "copse/core/model/view.h"

#include "core/model/position.h"

#include <stdlib.h>
#include <string.h>

#define VOTERS_MIN 3 /* The fewest voters that survive a crash. */
#define VOTERS_MAX 7 /* More voters would slow every decision, and gain little. */

bool peer_name_valid(const char *name)
{
	size_t length = strlen(name);

	return length > 0 && length <= PEER_NAME_MAX &&
	       strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-") == length;
}

bool policy_equal(const struct policy *a, const struct policy *b)
{
	return a->degree == b->degree && a->shadows == b->shadows && a->window == b->window;
}

void wire_profile(struct wire *wire, struct profile *profile)
{
	wire_text(wire, profile->name, sizeof(profile->name));
	wire_text(wire, profile->addresses, sizeof(profile->addresses));
	wire_bytes(wire, profile->key, sizeof(profile->key));
	wire_bounded(wire, &profile->role, ROLES - 1);
	wire_require(wire, peer_name_valid(profile->name));
}

void wire_policy(struct wire *wire, struct policy *policy)
{
	wire_bounded(wire, &policy->degree, DEGREE_MAX);
	wire_bounded(wire, &policy->shadows, SHADOWS_MAX);
	wire_bounded(wire, &policy->window, WINDOW_MAX);
}

void wire_invitation(struct wire *wire, struct invitation *invitation)
{
	wire_bytes(wire, invitation->digest, sizeof(invitation->digest));
	wire_u32(wire, &invitation->issuer);
	wire_u32(wire, &invitation->uses);
	wire_bool(wire, &invitation->expired);
	wire_bool(wire, &invitation->read_only);
	wire_u64(wire, &invitation->lifetime_ms);
	wire_walltime(wire, &invitation->issued);
	wire_require(wire, invitation->lifetime_ms <= (uint64_t)NEVER / 2000);
}

static void wire_member(struct wire *wire, struct member *member, uint32_t level)
{
	wire_profile(wire, &member->profile);
	wire_bounded(wire, &member->state, MEMBER_STATES - 1);
	wire_bool(wire, &member->read_only);
	wire_bool(wire, &member->voter);
	wire_bool(wire, &member->stale_store);
	wire_bool(wire, &member->retiring);
	wire_u32(wire, &member->incarnation);
	wire_u32(wire, &member->session);
	wire_u64(wire, &member->session_nonce);
	wire_u64(wire, &member->store_nonce);
	if (level < LEVEL_2)
		return;
	wire_bounded(wire, &member->condition, CONDITIONS - 1);
	wire_bool(wire, &member->draining);
}

static void wire_member_id(struct wire *wire, peer_id *peer, const struct view *view)
{
	wire_bounded(wire, peer, view->member_count);
	wire_require(wire, *peer != 0);
}

static void wire_stream_config(struct wire *wire, struct stream_config *config, const struct view *view)
{
	wire_member_id(wire, &config->home, view);
	wire_policy(wire, &config->policy);
	wire_bounded(wire, &config->epoch, EPOCH_MAX);
	wire_u32(wire, &config->revision);
	wire_member_id(wire, &config->root, view);
	wire_u32(wire, &config->root_session);
	wire_bounded(wire, &config->shadow_count, SHADOWS_MAX);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		wire_member_id(wire, &config->shadows[i], view);
	wire_bounded(wire, &config->learner_count, SHADOWS_MAX);
	for (uint32_t i = 0; i < config->learner_count; i++)
		wire_member_id(wire, &config->learners[i], view);
	if (view->level < LEVEL_2)
		return;
	wire_u32(wire, &config->group);
	wire_bool(wire, &config->retired);
	wire_position(wire, &config->last_retired_at);
}

static void wire_volume(struct wire *wire, struct volume *volume)
{
	wire_bytes(wire, volume->id, sizeof(volume->id));
	wire_policy(wire, &volume->policy);
	wire_u32(wire, &volume->max_lag);
	wire_u32(wire, &volume->uid);
	wire_u32(wire, &volume->gid);
	wire_u32(wire, &volume->mode);
	wire_walltime(wire, &volume->founded);
}

/* The level comes first, so that any build can read it. It is in the upper half of the generation's number,
 * which release 0.1.0 refuses unless it is zero. */
static void wire_level_and_generation(struct wire *wire, struct view *view)
{
	uint64_t both = (uint64_t)(view->level - LEVEL_1) << 32 | view->generation;

	wire_u64(wire, &both);
	view->level = (uint32_t)LESSER((both >> 32) + LEVEL_1, UINT32_MAX);
	view->generation = (uint32_t)both;
}

uint32_t view_level_of(struct slice bytes)
{
	struct wire wire = wire_reader(bytes);
	struct view view = {0};

	wire_level_and_generation(&wire, &view);
	return view.level;
}

void wire_view(struct wire *wire, struct view *view)
{
	wire_level_and_generation(wire, view);
	wire_require(wire, view->level <= LEVEL_NEWEST);
	wire_u64(wire, &view->index);
	wire_volume(wire, &view->volume);
	if (view->level >= LEVEL_2) {
		wire_bounded(wire, &view->volume.min_copies, MIN_COPIES_MAX);
		wire_bounded(wire, &view->min_copies, MIN_COPIES_MAX);
	}
	wire_u32(wire, &view->last_session);
	view->members =
		wire_array(wire, view->members, &view->member_count, MEMBERS_MAX, sizeof(*view->members));
	for (uint32_t i = 0; i < view->member_count; i++)
		wire_member(wire, &view->members[i], view->level);
	view->streams =
		wire_array(wire, view->streams, &view->stream_count, STREAMS_MAX, sizeof(*view->streams));
	for (uint32_t i = 0; i < view->stream_count; i++)
		wire_stream_config(wire, &view->streams[i], view);
	wire_require(wire, view->stream_count > 0);
	view->invitations = wire_array(wire, view->invitations, &view->invitation_count, INVITATIONS_MAX,
				       sizeof(*view->invitations));
	for (uint32_t i = 0; i < view->invitation_count; i++)
		wire_invitation(wire, &view->invitations[i]);
}

struct buffer *view_encode(const struct view *view)
{
	struct wire wire = wire_writer();
	struct view copy = *view;

	wire_view(&wire, &copy);
	return wire_finish(&wire);
}

struct view *view_decode(struct slice bytes)
{
	struct wire wire = wire_reader(bytes);
	struct view *view = allocate(sizeof(*view));

	wire_view(&wire, view);
	if (wire_done(&wire))
		return view;
	view_free(view);
	return NULL;
}

struct view *view_copy(const struct view *view)
{
	struct view *copy = duplicate(view, sizeof(*view));

	copy->members = duplicate(view->members, view->member_count * sizeof(*view->members));
	copy->streams = duplicate(view->streams, view->stream_count * sizeof(*view->streams));
	copy->invitations = duplicate(view->invitations, view->invitation_count * sizeof(*view->invitations));
	return copy;
}

void view_free(struct view *view)
{
	if (!view)
		return;
	free(view->members);
	free(view->streams);
	free(view->invitations);
	free(view);
}

static bool same_stream(const struct stream_config *a, const struct stream_config *b)
{
	return a->home == b->home && a->group == b->group && policy_equal(&a->policy, &b->policy);
}

bool view_descends_from(const struct view *later, const struct view *earlier)
{
	if (memcmp(later->volume.id, earlier->volume.id, VOLUME_ID_SIZE) != 0 ||
	    later->member_count < earlier->member_count || later->stream_count < earlier->stream_count ||
	    later->last_session < earlier->last_session || later->level < earlier->level)
		return false;
	for (uint32_t i = 0; i < earlier->member_count; i++) {
		const struct profile *was = &earlier->members[i].profile, *is = &later->members[i].profile;

		if (memcmp(is->key, was->key, KEY_SIZE) != 0 || is->role != was->role)
			return false;
	}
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

	shared.member_count = member;
	shared.stream_count = view_count_shared_streams(later, earlier);
	return later->generation > earlier->generation && shared.stream_count > 0 &&
	       view_descends_from(later, &shared);
}

struct member *view_member(const struct view *view, peer_id peer)
{
	return peer >= 1 && peer <= view->member_count ? &view->members[peer - 1] : NULL;
}

struct stream_config *view_stream_config(const struct view *view, stream_id stream)
{
	return stream >= 1 && stream <= view->stream_count ? &view->streams[stream - 1] : NULL;
}

peer_id view_find_key(const struct view *view, const uint8_t key[KEY_SIZE])
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (memcmp(view->members[i].profile.key, key, KEY_SIZE) == 0)
			return i + 1;
	return 0;
}

peer_id view_find_name(const struct view *view, const char *name)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].state != MEMBER_REMOVED &&
		    strcmp(view->members[i].profile.name, name) == 0)
			return i + 1;
	return 0;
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

	return member ? member->profile.name : "";
}

const struct capabilities *view_role(const struct view *view, peer_id member)
{
	return role_capabilities(view_member(view, member)->profile.role);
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
	const struct member *member = view_member(view, peer);

	return member && member_present(member) && member->session == session;
}

bool view_session_ended(const struct view *view, peer_id peer, session_id session)
{
	return session <= view->last_session && !view_session_current(view, peer, session);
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

bool view_version_reaches(struct view_version version, struct view_version other)
{
	return version.generation != other.generation ? version.generation > other.generation
						      : version.index >= other.index;
}
