#include "core/model/decree.h"

#include "core/model/epoch.h"
#include "core/model/level.h"

#include <errno.h>
#include <string.h>

/* The lost council may have decided more than any survivor knows. Recovery skips this many epochs and
 * sessions, so that it gives out none of them again. */
#define RECOVERY_GAP 1000

void wire_decree(struct wire *wire, struct decree *decree)
{
	wire_bounded(wire, &decree->kind, DECREE_KINDS - 1);
	wire_u32(wire, &decree->peer);
	wire_u32(wire, &decree->session);
	switch (decree->kind) {
	case DECREE_HELLO:
		wire_u64(wire, &decree->greeting);
		wire_u64(wire, &decree->lineage);
		wire_bool(wire, &decree->amnesic);
		wire_text(wire, decree->profile.addresses, sizeof(decree->profile.addresses));
		break;
	case DECREE_STATE:
		wire_bounded(wire, &decree->state, MEMBER_DOWN);
		break;
	case DECREE_SEAT:
		wire_bool(wire, &decree->voter);
		break;
	case DECREE_STREAM:
		wire_policy(wire, &decree->policy);
		break;
	case DECREE_SHADOWS:
	case DECREE_HANDOVER:
		wire_u32(wire, &decree->stream);
		wire_u32(wire, &decree->revision);
		wire_bounded(wire, &decree->shadow_count, SHADOWS_MAX);
		for (uint32_t i = 0; i < decree->shadow_count; i++)
			wire_u32(wire, &decree->shadows[i]);
		wire_bounded(wire, &decree->recruit_count, SHADOWS_MAX);
		for (uint32_t i = 0; i < decree->recruit_count; i++)
			wire_u32(wire, &decree->recruits[i]);
		break;
	case DECREE_ADMIT:
		wire_profile(wire, &decree->profile);
		wire_invitation(wire, &decree->invitation);
		break;
	case DECREE_INVITE:
	case DECREE_EXPIRE:
		wire_invitation(wire, &decree->invitation);
		break;
	case DECREE_LEVEL:
		wire_bounded(wire, &decree->level, LEVEL_NEWEST);
		wire_u64(wire, &decree->index);
		break;
	case DECREE_ADDRESSES:
		wire_text(wire, decree->profile.addresses, sizeof(decree->profile.addresses));
		break;
	default:
		break;
	}
}

static void strike_shadow(struct charter *charter, peer_id peer)
{
	uint32_t kept = 0;

	for (uint32_t i = 0; i < charter->shadow_count; i++)
		if (charter->shadows[i] != peer)
			charter->shadows[kept++] = charter->shadows[i];
	charter->shadow_count = kept;
}

/* Start an epoch. The former root stays a keeper until the new one strikes it off. */
static void enthrone(const struct view *view, struct charter *charter, peer_id root)
{
	peer_id former = charter->root;

	strike_shadow(charter, root);
	if (former != root && view_member(view, former)->state != MEMBER_REMOVED &&
	    charter->shadow_count < SHADOWS_MAX)
		charter->shadows[charter->shadow_count++] = former;
	charter->root = root;
	charter->root_session = view_member(view, root)->session;
	charter->epoch = LESSER(charter->epoch + 1, EPOCH_MAX);
	charter->revision++;
}

static peer_id successor(const struct view *view, const struct charter *charter)
{
	if (view_may_keep(view, charter->root))
		return charter->root;
	for (uint32_t i = 0; i < charter->shadow_count; i++)
		if (view_may_keep(view, charter->shadows[i]))
			return charter->shadows[i];
	return 0;
}

/* Give each stream whose root is gone to a keeper that is up. */
static void settle(struct view *view)
{
	for (uint32_t i = 0; i < view->charter_count; i++) {
		struct charter *charter = &view->charters[i];
		peer_id root = view_root_present(view, charter) ? 0 : successor(view, charter);

		if (root)
			enthrone(view, charter, root);
	}
}

/* A peer no longer holds what it once acknowledged. It stays a root only where no one else is a keeper. */
static void distrust(struct view *view, peer_id peer)
{
	for (uint32_t i = 0; i < view->charter_count; i++) {
		struct charter *charter = &view->charters[i];

		if (charter->root == peer && charter->shadow_count > 0) {
			enthrone(view, charter, charter->shadows[0]);
			/* A shadow that is away takes over in its next session. */
			if (!view_may_keep(view, charter->root))
				charter->root_session = 0;
		}
		strike_shadow(charter, peer);
		charter->revision++; /* Also voids a proposal to enter it. */
	}
}

static int add_stream(struct view *view, peer_id home, const struct policy *policy)
{
	const struct member *member = view_member(view, home);

	if (!member || !member_may_keep(member))
		return -EINVAL;
	if (view_find_stream(view, home, policy))
		return 0;
	if (view->charter_count == STREAMS_MAX)
		return -ENOSPC;
	/* A lost council may have made a stream of this number, and an edge may still know its epochs. */
	uint64_t epoch = view->level >= LEVEL_2 ? (uint64_t)view->generation * RECOVERY_GAP : 0;

	view->charters = reallocate(view->charters, view->charter_count + 1, sizeof(*view->charters));
	view->charters[view->charter_count++] =
		(struct charter){.home = home,
				 .policy = *policy,
				 .epoch = (uint32_t)LESSER(epoch, EPOCH_MAX / 2),
				 .root = home};
	return 1;
}

/* A stream for a policy starts at any peer that can be its root, and goes home as all streams do. */
static int enact_stream(struct view *view, const struct decree *decree)
{
	int result = add_stream(view, decree->peer, &decree->policy);

	if (result <= 0)
		return result;
	struct charter *charter = &view->charters[view->charter_count - 1];

	for (peer_id peer = 1; peer <= view->member_count && !view_may_keep(view, charter->root); peer++)
		if (view_may_keep(view, peer))
			charter->root = peer;
	return 1;
}

static int enact_hello(struct view *view, struct member *member, const struct decree *decree)
{
	if (member->session != decree->session || view->last_session >= (1U << SESSION_BITS) - 1 ||
	    level_of_greeting(decree->greeting) < view->level)
		return 0;
	member->state = MEMBER_UP;
	member->session = ++view->last_session;
	member->greeting = decree->greeting;
	member->lineage = decree->lineage;
	memcpy(member->profile.addresses, decree->profile.addresses, sizeof(member->profile.addresses));
	if (decree->amnesic) {
		member->amnesic = true;
		distrust(view, decree->peer);
	}
	add_stream(view, decree->peer, &view->volume.policy);
	return 1;
}

static int enact_addresses(const struct view *view, struct member *member, const struct decree *decree)
{
	if (view->level < LEVEL_2 || member->session != decree->session ||
	    strcmp(member->profile.addresses, decree->profile.addresses) == 0)
		return 0;
	memcpy(member->profile.addresses, decree->profile.addresses, sizeof(member->profile.addresses));
	return 1;
}

static int enact_level(struct view *view, const struct decree *decree)
{
	if (view->index != decree->index || decree->level <= view->level ||
	    level_pledged(view, decree->level) != decree->level)
		return 0;
	view->level = decree->level;
	return 1;
}

static int enact_state(struct member *member, const struct decree *decree)
{
	if (member->session != decree->session || !member_present(member) || decree->state <= member->state)
		return 0;
	member->state = decree->state;
	return 1;
}

static bool may_enter(const struct view *view, const struct charter *charter, peer_id peer)
{
	const struct member *member = view_member(view, peer);

	return member && member->state != MEMBER_REMOVED && member_may_keep(member) &&
	       !charter_has_keeper(charter, peer) && !charter_has_recruit(charter, peer);
}

static int enact_shadows(const struct view *view, struct charter *charter, const struct decree *decree)
{
	charter->shadow_count = charter->recruit_count = 0;
	for (uint32_t i = 0; i < decree->shadow_count; i++)
		if (may_enter(view, charter, decree->shadows[i]))
			charter->shadows[charter->shadow_count++] = decree->shadows[i];
	for (uint32_t i = 0; i < decree->recruit_count; i++)
		if (may_enter(view, charter, decree->recruits[i]))
			charter->recruits[charter->recruit_count++] = decree->recruits[i];
	charter->revision++;
	return 1;
}

static int enact_charter(struct view *view, const struct decree *decree)
{
	struct charter *charter = view_charter(view, decree->stream);

	if (!charter || charter->revision != decree->revision)
		return 0;
	if (decree->kind == DECREE_SHADOWS)
		return enact_shadows(view, charter, decree);
	if (view_may_keep(view, decree->peer) && charter_has_keeper(charter, decree->peer))
		enthrone(view, charter, decree->peer);
	else
		charter->revision++; /* Tells the root that it is over. */
	return 1;
}

static struct invitation *find_invitation(const struct view *view, const struct invitation *wanted)
{
	for (uint32_t i = 0; i < view->invitation_count; i++)
		if (memcmp(view->invitations[i].digest, wanted->digest, DIGEST_SIZE) == 0)
			return &view->invitations[i];
	return NULL;
}

/* Spent invitations stay while there is room, so that their holders are told why they are refused. */
static bool forget_spent_invitation(struct view *view)
{
	for (uint32_t i = 0; i < view->invitation_count; i++) {
		struct invitation *spent = &view->invitations[i];

		if (spent->expired || spent->uses == 0) {
			memmove(spent, spent + 1, (--view->invitation_count - i) * sizeof(*spent));
			return true;
		}
	}
	return false;
}

static int enact_invite(struct view *view, const struct decree *decree)
{
	if (find_invitation(view, &decree->invitation))
		return 0;
	if (view->invitation_count == INVITATIONS_MAX && !forget_spent_invitation(view))
		return -ENOSPC;
	view->invitations =
		reallocate(view->invitations, view->invitation_count + 1, sizeof(*view->invitations));
	view->invitations[view->invitation_count++] = decree->invitation;
	return 1;
}

static int enact_expire(struct view *view, const struct decree *decree)
{
	struct invitation *invitation = find_invitation(view, &decree->invitation);

	if (!invitation || invitation->expired)
		return 0;
	invitation->expired = true;
	return 1;
}

static void add_member(struct view *view, const struct profile *profile)
{
	view->members = reallocate(view->members, view->member_count + 1, sizeof(*view->members));
	view->members[view->member_count++] = (struct member){.profile = *profile, .state = MEMBER_LEFT};
}

static int enact_admit(struct view *view, const struct decree *decree)
{
	const struct member *known = view_member(view, view_find_key(view, decree->profile.key));
	struct invitation *invitation = find_invitation(view, &decree->invitation);

	if (known)
		return known->state == MEMBER_REMOVED ? -EKEYREVOKED : 0;
	if (!invitation)
		return -ENOKEY;
	if (invitation->uses == 0)
		return -EKEYREJECTED;
	if (invitation->expired)
		return -EKEYEXPIRED;
	if (view_find_name(view, decree->profile.name))
		return -EEXIST;
	if (view->member_count == MEMBERS_MAX)
		return -ENOSPC;
	invitation->uses--;
	add_member(view, &decree->profile);
	view->members[view->member_count - 1].read_only = invitation->read_only;
	return 1;
}

static void retire(struct view *view, peer_id peer)
{
	view_member(view, peer)->state = MEMBER_REMOVED;
	for (uint32_t i = 0; i < view->invitation_count; i++)
		view->invitations[i].expired |= view->invitations[i].issuer == peer;
}

static int enact_flag(bool *flag, bool value)
{
	bool changed = *flag != value;

	*flag = value;
	return changed;
}

static bool sole_keeper(const struct view *view, peer_id peer)
{
	for (uint32_t i = 0; i < view->charter_count; i++)
		if (view->charters[i].root == peer && view->charters[i].shadow_count == 0)
			return true;
	return false;
}

static int enact_remove(struct view *view, struct member *member, peer_id peer)
{
	if (!member->retiring)
		return 0;
	member->retiring = false;
	if (!sole_keeper(view, peer)) {
		retire(view, peer);
		distrust(view, peer);
	}
	return 1;
}

static int enact_on_member(struct view *view, const struct decree *decree)
{
	struct member *member = view_member(view, decree->peer);

	if (!member)
		return -ENOENT;
	if (decree->kind == DECREE_SEAT)
		return enact_flag(&member->voter, decree->voter);
	if (member->state == MEMBER_REMOVED)
		return 0;
	switch (decree->kind) {
	case DECREE_HELLO:
		return enact_hello(view, member, decree);
	case DECREE_STATE:
		return enact_state(member, decree);
	case DECREE_ADDRESSES:
		return enact_addresses(view, member, decree);
	case DECREE_ABSOLVE:
		if (member->session != decree->session || !enact_flag(&member->amnesic, false))
			return 0;
		member->rebirths++;
		return 1;
	case DECREE_RETIRE:
		return sole_keeper(view, decree->peer) ? -EBUSY : enact_flag(&member->retiring, true);
	default:
		return enact_remove(view, member, decree->peer);
	}
}

static int enact(struct view *view, const struct decree *decree)
{
	switch (decree->kind) {
	case DECREE_STREAM:
		return enact_stream(view, decree);
	case DECREE_SHADOWS:
	case DECREE_HANDOVER:
		return enact_charter(view, decree);
	case DECREE_INVITE:
		return enact_invite(view, decree);
	case DECREE_EXPIRE:
		return enact_expire(view, decree);
	case DECREE_ADMIT:
		return enact_admit(view, decree);
	case DECREE_LEVEL:
		return enact_level(view, decree);
	default:
		return enact_on_member(view, decree);
	}
}

int decree_enact(struct view *view, const struct decree *decree)
{
	int result = enact(view, decree);

	if (result > 0) {
		settle(view);
		view->index++;
	}
	return result;
}

int decree_try(const struct view *view, const struct decree *decree)
{
	struct view *trial = view_copy(view);
	int result = enact(trial, decree);

	view_free(trial);
	return result;
}

struct view *decree_found(const struct volume *volume, const struct profile *founder)
{
	struct view *view = allocate(sizeof(*view));

	view->level = LEVEL_NEWEST;
	view->volume = *volume;
	view->index = 1;
	add_member(view, founder);
	view->members[0].voter = true;
	add_stream(view, 1, &volume->policy);
	return view;
}

/* For a stream that has lost all its keepers: one that holds most of its content, if any is left. */
static peer_id heir_of(const struct view *view, const struct charter *charter, peer_id heir)
{
	for (peer_id peer = 1; peer <= view->member_count && !view_holds_whole(view, charter, heir); peer++)
		if (view_member(view, peer)->state != MEMBER_REMOVED &&
		    member_may_keep(view_member(view, peer)) && view_holds_whole(view, charter, peer))
			heir = peer;
	return heir;
}

static void recover_charter(const struct view *view, struct charter *charter, peer_id heir)
{
	for (peer_id peer = 1; peer <= view->member_count; peer++)
		if (view_member(view, peer)->state == MEMBER_REMOVED)
			strike_shadow(charter, peer);
	if (view_member(view, charter->root)->state == MEMBER_REMOVED)
		enthrone(view, charter,
			 charter->shadow_count ? charter->shadows[0] : heir_of(view, charter, heir));
	charter->root_session = 0;
	charter->epoch = LESSER(charter->epoch + RECOVERY_GAP, EPOCH_MAX);
	charter->revision++;
}

struct view *decree_recover(const struct view *view, peer_id self, const bool *survives)
{
	struct view *next = view_copy(view);
	peer_id heir = 0;

	next->generation++;
	next->last_session += RECOVERY_GAP;
	for (peer_id peer = 1; peer <= next->member_count; peer++) {
		struct member *member = view_member(next, peer);

		member->voter = peer == self;
		if (!survives[peer] && member_removed_if_lost(member))
			retire(next, peer);
		else if (!survives[peer] && member_present(member))
			member->state = MEMBER_DOWN; /* It may have had later sessions. */
		else if (member_may_keep(member) && (!heir || peer == self))
			heir = peer;
		member->amnesic = member->retiring = false;
	}
	if (!heir) {
		view_free(next);
		return NULL;
	}
	for (uint32_t i = 0; i < next->charter_count; i++)
		recover_charter(next, &next->charters[i], heir);
	for (uint32_t i = 0; i < next->invitation_count; i++)
		next->invitations[i].expired = true;
	settle(next);
	return next;
}
