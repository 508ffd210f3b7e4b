/* Implements the encoding of commands, and the effect of each on the view. The apply functions return what
 * command_apply() does. */
#include "core/model/command.h"

#include "core/model/edge_commands.h"
#include "core/model/level.h"
#include "core/model/position.h"
#include "core/model/root_choice.h"
#include "core/model/view_encoding.h"

#include <errno.h>
#include <string.h>

/* A council that a recovery replaces may have decided more than any survivor knows. So the recovery skips
 * this many epochs and sessions, and gives out none of them a second time. */
#define RECOVERY_GAP 1000

static void wire_peers(struct wire *wire, peer_id peers[SHADOWS_MAX], uint32_t *count)
{
	wire_bounded(wire, count, SHADOWS_MAX);
	for (uint32_t i = 0; i < *count; i++)
		wire_u32(wire, &peers[i]);
}

static void wire_edge_command(struct wire *wire, struct command *command)
{
	wire_u64(wire, &command->index);
	wire_u64(wire, &command->session_nonce);
	wire_bounded(wire, &command->state, MEMBER_STATES - 1);
	wire_bool(wire, &command->shares);
	wire_bounded(wire, &command->edge_count, COMMAND_EDGES_MAX);
	for (uint32_t i = 0; i < command->edge_count; i++)
		wire_u32(wire, &command->edges[i]);
	wire_require(wire, command->state != MEMBER_LEAVING);
}

void wire_command(struct wire *wire, struct command *command)
{
	wire_bounded(wire, &command->kind, COMMAND_KINDS - 1);
	wire_u32(wire, &command->peer);
	wire_u64(wire, &command->session);
	switch (command->kind) {
	case COMMAND_START_SESSION:
		wire_u64(wire, &command->session_nonce);
		wire_u64(wire, &command->store_nonce);
		wire_bool(wire, &command->stale_store);
		wire_text(wire, command->profile.addresses, sizeof(command->profile.addresses));
		break;
	case COMMAND_MEMBER_STATE:
		wire_bounded(wire, &command->state, MEMBER_STATES - 1);
		wire_require(wire, command->state != MEMBER_REMOVED);
		break;
	case COMMAND_VOTER:
		wire_bool(wire, &command->voter);
		break;
	case COMMAND_ADD_STREAM:
		wire_policy(wire, &command->policy);
		break;
	case COMMAND_SHADOWS:
	case COMMAND_HANDOVER:
		wire_u32(wire, &command->stream);
		wire_u32(wire, &command->revision);
		wire_peers(wire, command->shadows, &command->shadow_count);
		wire_peers(wire, command->learners, &command->learner_count);
		break;
	case COMMAND_CONDITION:
		wire_bounded(wire, &command->condition, CONDITIONS - 1);
		break;
	case COMMAND_DRAIN:
		wire_bool(wire, &command->draining);
		break;
	case COMMAND_MIN_COPIES:
		wire_bounded(wire, &command->min_copies, MIN_COPIES_MAX);
		break;
	case COMMAND_OPEN_STREAM:
		wire_policy(wire, &command->policy);
		wire_u32(wire, &command->group);
		wire_peers(wire, command->learners, &command->learner_count);
		break;
	case COMMAND_RETIRE_STREAM:
	case COMMAND_REPLACE_ROOT:
		wire_u32(wire, &command->stream);
		wire_u32(wire, &command->revision);
		wire_position(wire, &command->index);
		break;
	case COMMAND_ADMIT:
		wire_profile(wire, &command->profile);
		wire_invitation(wire, &command->invitation);
		break;
	case COMMAND_INVITE:
	case COMMAND_EXPIRE:
		wire_invitation(wire, &command->invitation);
		if (wire->reading ? wire->rest.size > 0 : command->invitation.ephemeral)
			wire_bool(wire, &command->invitation.ephemeral);
		break;
	case COMMAND_EDGE_STATES:
	case COMMAND_EDGE_LEAVES:
	case COMMAND_RENEW_CERTIFICATES:
		wire_edge_command(wire, command);
		break;
	case COMMAND_LEVEL:
		wire_bounded(wire, &command->level, LEVEL_NEWEST);
		wire_u64(wire, &command->index);
		break;
	case COMMAND_ADDRESSES:
		wire_text(wire, command->profile.addresses, sizeof(command->profile.addresses));
		break;
	default:
		break;
	}
}

static int add_stream(struct view *view, peer_id home, const struct policy *policy, uint32_t group)
{
	const struct member *member = view_member(view, home);

	if (!member || !member_may_keep(member))
		return -EINVAL;
	if (view_find_stream(view, home, policy, group))
		return 0;
	if (view->stream_count == STREAMS_MAX)
		return -ENOSPC;
	/* A council from before a recovery may have made a stream of this number, and an edge may still know
	 * its epochs. */
	uint64_t epoch = view->level >= LEVEL_2 ? (uint64_t)view->generation * RECOVERY_GAP : 0;

	view->streams = reallocate(view->streams, view->stream_count + 1, sizeof(*view->streams));
	view->streams[view->stream_count++] =
		(struct stream_config){.home = home,
				       .policy = *policy,
				       .group = group,
				       .epoch = (uint32_t)LESSER(epoch, EPOCH_MAX / 2),
				       .root = home};
	return 1;
}

/* If its home cannot be the root now, a new stream starts at any peer that can. Like all streams, it is
 * handed to its home later. */
static int apply_add_stream(struct view *view, const struct command *command)
{
	int result = add_stream(view, command->peer, &command->policy, command->group);

	if (result > 0)
		view->streams[view->stream_count - 1].root = view_choose_any_root(view, command->peer);
	return result;
}

static int apply_start_session(struct view *view, struct member *member, const struct command *command)
{
	if (member->session != command->session || view->last_session >= MEMBER_SESSION_MAX ||
	    session_nonce_level(command->session_nonce) < view->level)
		return 0;
	member->state = MEMBER_UP;
	member->session = ++view->last_session;
	member->session_nonce = command->session_nonce;
	member->store_nonce = command->store_nonce;
	memcpy(member->profile.addresses, command->profile.addresses, sizeof(member->profile.addresses));
	if (command->stale_store) {
		member->stale_store = true;
		view_distrust_keeper(view, command->peer);
	}
	if (!view_is_large(view))
		add_stream(view, command->peer, &view->volume.policy, 0);
	return 1;
}

static int apply_addresses(struct member *member, const struct command *command)
{
	if (member->session != command->session ||
	    strcmp(member->profile.addresses, command->profile.addresses) == 0)
		return 0;
	memcpy(member->profile.addresses, command->profile.addresses, sizeof(member->profile.addresses));
	return 1;
}

/* A peer that is not well may go without content. The new revisions cancel every proposal to make it a shadow
 * that rests on what it had before. */
static int apply_condition(struct view *view, struct member *member, const struct command *command)
{
	if (member->session != command->session || member->condition == command->condition)
		return 0;
	member->condition = command->condition;
	for (uint32_t i = 0; i < view->stream_count; i++)
		view->streams[i].revision++;
	return 1;
}

static int apply_min_copies(struct view *view, const struct command *command)
{
	if (view->min_copies == command->min_copies)
		return 0;
	view->min_copies = command->min_copies;
	return 1;
}

static int apply_level(struct view *view, const struct command *command)
{
	if (view->index != command->index || command->level <= view->level ||
	    level_committed(view, command->level) != command->level)
		return 0;
	view->level = command->level;
	edges_carry_over(view);
	return 1;
}

static int apply_member_state(struct member *member, const struct command *command)
{
	if (member->session != command->session || !member_present(member) || command->state == MEMBER_UP ||
	    command->state == member->state)
		return 0;
	member->state = command->state;
	return 1;
}

/* Whether the peer can be added to the stream's shadows or learners. */
static bool may_add(const struct view *view, const struct stream_config *config, peer_id peer)
{
	const struct member *member = view_member(view, peer);

	return member && member->state != MEMBER_REMOVED && member_may_keep(member) &&
	       !config_has_keeper(config, peer) && !config_has_learner(config, peer);
}

static int apply_shadows(const struct view *view, struct stream_config *config, const struct command *command)
{
	config->shadow_count = config->learner_count = 0;
	for (uint32_t i = 0; i < command->shadow_count; i++)
		if (may_add(view, config, command->shadows[i]))
			config->shadows[config->shadow_count++] = command->shadows[i];
	for (uint32_t i = 0; i < command->learner_count; i++)
		if (may_add(view, config, command->learners[i]))
			config->learners[config->learner_count++] = command->learners[i];
	config->revision++;
	return 1;
}

static int apply_open_stream(struct view *view, const struct command *command)
{
	struct stream_config *config = view_stream_config(
		view, view_find_stream(view, command->peer, &command->policy, command->group));

	if (config && !config->retired)
		return 0;
	if (config) {
		config_restart(view, config, view_choose_any_root(view, config->home));
	} else {
		int result = apply_add_stream(view, command);

		if (result <= 0)
			return result;
		config = &view->streams[view->stream_count - 1];
	}
	return apply_shadows(view, config, command);
}

static int apply_retire_stream(struct stream_config *config, const struct command *command)
{
	config->retired = true;
	config->last_retired_at = command->index;
	config->root_session = config->shadow_count = config->learner_count = 0;
	config->revision++;
	return 1;
}

static int apply_replace_root(struct view *view, struct stream_config *config, const struct command *command)
{
	if (view_root_present(view, config) || !view_may_keep(view, command->peer))
		return 0;
	config->last_retired_at = 0;
	config_restart(view, config, command->peer);
	return 1;
}

static int apply_to_stream(struct view *view, const struct command *command)
{
	struct stream_config *config = view_stream_config(view, command->stream);

	if (!config || config->retired || config->revision != command->revision)
		return 0;
	if (command->kind == COMMAND_SHADOWS)
		return apply_shadows(view, config, command);
	if (command->kind == COMMAND_RETIRE_STREAM)
		return apply_retire_stream(config, command);
	if (command->kind == COMMAND_REPLACE_ROOT)
		return apply_replace_root(view, config, command);
	if (view_may_keep(view, command->peer) && config_has_keeper(config, command->peer))
		config_start_epoch(view, config, command->peer);
	else
		config->revision++; /* The new revision tells the root that the handover failed. */
	return 1;
}

static struct invitation *find_invitation(const struct view *view, const struct invitation *wanted)
{
	for (uint32_t i = 0; i < view->invitation_count; i++)
		if (memcmp(view->invitations[i].digest, wanted->digest, DIGEST_SIZE) == 0)
			return &view->invitations[i];
	return NULL;
}

/* Invitations that are used up or expired stay while there is room, so that a peer that comes with one is
 * told why it is refused. */
static bool drop_unusable_invitation(struct view *view)
{
	for (uint32_t i = 0; i < view->invitation_count; i++) {
		struct invitation *invitation = &view->invitations[i];

		if (invitation->expired || invitation->uses == 0) {
			memmove(invitation, invitation + 1,
				(--view->invitation_count - i) * sizeof(*invitation));
			return true;
		}
	}
	return false;
}

static int apply_invite(struct view *view, const struct command *command)
{
	if (find_invitation(view, &command->invitation))
		return 0;
	if (view->invitation_count == INVITATIONS_MAX && !drop_unusable_invitation(view))
		return -ENOSPC;
	view->invitations =
		reallocate(view->invitations, view->invitation_count + 1, sizeof(*view->invitations));
	view->invitations[view->invitation_count++] = command->invitation;
	return 1;
}

static int apply_expire(struct view *view, const struct command *command)
{
	struct invitation *invitation = find_invitation(view, &command->invitation);

	if (!invitation || invitation->expired)
		return 0;
	invitation->expired = true;
	return 1;
}

/* A new row, or in a full table that of the member which was removed longest ago. NULL if there is none. */
static struct member *find_free_row(struct view *view)
{
	struct member *found = NULL;

	if (view->member_count < MEMBERS_MAX) {
		view->members = reallocate(view->members, view->member_count + 1, sizeof(*view->members));
		return memset(&view->members[view->member_count++], 0, sizeof(*found));
	}
	for (struct member *row = view->members; row < view->members + MEMBERS_MAX; row++)
		if (view->level >= LEVEL_2 && row->state == MEMBER_REMOVED && !row->voter &&
		    (!found || row->changed_at < found->changed_at))
			found = row;
	return found;
}

static int add_member(struct view *view, const struct profile *profile, bool read_only)
{
	struct member *row =
		edges_make_room(view, profile->name, MEMBER_BYTES_MAX) == 0 ? find_free_row(view) : NULL;

	if (!row)
		return -ENOSPC;
	/* Raft must not take the newcomer for the member that had its number. */
	*row = (struct member){.profile = *profile,
			       .state = MEMBER_LEFT,
			       .read_only = read_only,
			       .incarnation = row->incarnation + (row->state == MEMBER_REMOVED)};
	return 1;
}

static int apply_admit(struct view *view, const struct command *command)
{
	peer_id known = view_find_key(view, command->profile.key);
	bool edge = view->level >= LEVEL_2 && role_capabilities(command->profile.role)->needs_host;
	struct invitation *invitation = find_invitation(view, &command->invitation);

	if (known)
		return view_is_revoked(view, known) ? -EKEYREVOKED : 0;
	if (!invitation)
		return -ENOKEY;
	if (invitation->uses == 0)
		return -EKEYREJECTED;
	if (invitation->expired)
		return -EKEYEXPIRED;
	if (invitation->ephemeral && !edge)
		return -EMEDIUMTYPE;
	if (view_find_name(view, command->profile.name) && !edge_name_abandoned(view, command->profile.name))
		return -EEXIST;
	invitation->uses--;
	return edge ? edge_admit(view, &command->profile, invitation)
		    : add_member(view, &command->profile, invitation->read_only);
}

static void mark_removed(struct view *view, peer_id peer)
{
	view_member(view, peer)->state = MEMBER_REMOVED;
	view_expire_invitations_of(view, peer);
}

static int set_flag(bool *flag, bool value)
{
	bool changed = *flag != value;

	*flag = value;
	return changed;
}

static bool is_sole_keeper(const struct view *view, peer_id peer)
{
	for (uint32_t i = 0; i < view->stream_count; i++)
		if (config_kept_only_by(&view->streams[i], peer))
			return true;
	return false;
}

/* If the member has become the only keeper of a stream meanwhile, this cancels its removal. */
static int apply_remove(struct view *view, struct member *member, peer_id peer)
{
	if (!member->retiring)
		return 0;
	member->retiring = false;
	if (!is_sole_keeper(view, peer)) {
		mark_removed(view, peer);
		view_distrust_keeper(view, peer);
	}
	return 1;
}

static int apply_to_member(struct view *view, const struct command *command)
{
	struct member *member = view_member(view, command->peer);

	if (!member)
		return -ENOENT;
	if (view_is_edge(view, command->peer))
		return edge_apply_command(view, command);
	if (command->kind == COMMAND_EDGE_LEAVES)
		return 0;
	if (command->kind == COMMAND_VOTER)
		return set_flag(&member->voter, command->voter);
	if (member->state == MEMBER_REMOVED)
		return 0;
	switch (command->kind) {
	case COMMAND_START_SESSION:
		return apply_start_session(view, member, command);
	case COMMAND_MEMBER_STATE:
		return apply_member_state(member, command);
	case COMMAND_ADDRESSES:
		return apply_addresses(member, command);
	case COMMAND_CONDITION:
		return apply_condition(view, member, command);
	case COMMAND_DRAIN:
		return set_flag(&member->draining, command->draining);
	case COMMAND_TRUST_STORE:
		if (member->session != command->session || !set_flag(&member->stale_store, false))
			return 0;
		member->incarnation++;
		return 1;
	case COMMAND_RETIRE:
		return is_sole_keeper(view, command->peer) ? -EBUSY : set_flag(&member->retiring, true);
	default:
		return apply_remove(view, member, command->peer);
	}
}

/* The level from which a command has an effect. */
static uint32_t command_level(const struct command *command)
{
	return command->kind > COMMAND_LEVEL || command->invitation.ephemeral ? LEVEL_2 : LEVEL_1;
}

static int apply_by_kind(struct view *view, const struct command *command)
{
	if (view->level < command_level(command))
		return 0;
	switch (command->kind) {
	case COMMAND_ADD_STREAM:
		return apply_add_stream(view, command);
	case COMMAND_SHADOWS:
	case COMMAND_HANDOVER:
	case COMMAND_RETIRE_STREAM:
	case COMMAND_REPLACE_ROOT:
		return apply_to_stream(view, command);
	case COMMAND_OPEN_STREAM:
		return apply_open_stream(view, command);
	case COMMAND_MIN_COPIES:
		return apply_min_copies(view, command);
	case COMMAND_INVITE:
		return apply_invite(view, command);
	case COMMAND_EXPIRE:
		return apply_expire(view, command);
	case COMMAND_ADMIT:
		return apply_admit(view, command);
	case COMMAND_LEVEL:
		return apply_level(view, command);
	case COMMAND_EDGE_STATES:
		return edges_apply_states(view, command);
	case COMMAND_RENEW_CERTIFICATES:
		return edges_apply_renewal(view, command);
	default:
		return apply_to_member(view, command);
	}
}

int command_apply(struct view *view, const struct command *command)
{
	struct view *next = view_copy(view);
	int result = apply_by_kind(next, command);

	if (result > 0) {
		struct view before = *view;

		view_replace_lost_roots(next);
		next->index++;
		view_mark_changes(next, view);
		*view = *next;
		*next = before;
	}
	view_free(next);
	return result;
}

int command_try(const struct view *view, const struct command *command)
{
	struct view *trial = view_copy(view);
	int result = apply_by_kind(trial, command);

	view_free(trial);
	return result;
}

struct view *view_bootstrap(const struct volume *volume, const struct profile *founder)
{
	struct view *view = allocate(sizeof(*view));

	view->level = LEVEL_NEWEST;
	view->volume = *volume;
	view->index = 1;
	add_member(view, founder, false);
	view->members[0].voter = true;
	add_stream(view, 1, &volume->policy, 0);
	return view;
}

/* Choose the root of a stream that has lost all its keepers. A peer that holds the stream whole is best, and
 * `fallback` is taken if it does or if none does. */
static peer_id choose_new_root(const struct view *view, const struct stream_config *config, peer_id fallback)
{
	for (peer_id peer = 1; peer <= view->member_count && !view_holds_whole(view, config, fallback);
	     peer++)
		if (view_member(view, peer)->state != MEMBER_REMOVED &&
		    member_may_keep(view_member(view, peer)) && view_holds_whole(view, config, peer))
			fallback = peer;
	return fallback;
}

/* A retired stream starts again, since no survivor may have its last records. */
static void recover_stream(const struct view *view, struct stream_config *config, peer_id fallback)
{
	if (config->retired)
		config_restart(view, config, fallback);
	config->last_retired_at = 0;
	for (peer_id peer = 1; peer <= view->member_count; peer++)
		if (view_member(view, peer)->state == MEMBER_REMOVED)
			config_remove_shadow(config, peer);
	if (view_member(view, config->root)->state == MEMBER_REMOVED)
		config_start_epoch(view, config,
				   config->shadow_count ? config->shadows[0]
							: choose_new_root(view, config, fallback));
	config->root_session = 0;
	config->epoch = LESSER(config->epoch + RECOVERY_GAP, EPOCH_MAX);
	config->revision++;
}

struct view *view_recover(const struct view *view, peer_id self, const bool *survives)
{
	struct view *next = view_copy(view);
	peer_id fallback = 0;

	next->generation++;
	next->last_session += RECOVERY_GAP;
	for (peer_id peer = 1; peer <= next->member_count; peer++) {
		struct member *member = view_member(next, peer);

		member->voter = peer == self;
		if (!survives[peer] && member_removed_if_lost(member))
			mark_removed(next, peer);
		else if (!survives[peer] && member_present(member))
			member->state = MEMBER_DOWN; /* It may have had sessions that this view lacks. */
		else if (member_may_keep(member) && (!fallback || peer == self))
			fallback = peer;
		member->stale_store = member->retiring = member->draining = false;
	}
	if (!fallback) {
		view_free(next);
		return NULL;
	}
	for (uint32_t i = 0; i < next->stream_count; i++)
		recover_stream(next, &next->streams[i], fallback);
	for (uint32_t i = 0; i < next->invitation_count; i++)
		next->invitations[i].expired = true;
	view_replace_lost_roots(next);
	edges_recover(next);
	next->index += next->level >= LEVEL_2;
	view_mark_changes(next, view);
	return next;
}
