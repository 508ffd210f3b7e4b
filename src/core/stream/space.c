/* Works out loads and fills, and how much more fits. */
#include "core/stream/space.h"

#include <stdlib.h>
#include <string.h>

#define LARGEST_MARGIN (128 * MIB) /* Assumed for a peer that reports none. */
/* A root needs room for one write. It sees the room rounded down to that size, and without what is yet to be
 * reclaimed. */
#define FULL_BELOW (3 * WRITE_MAX)
#define FILE_COST 256 /* What a file takes in the segments besides its content. */

void space_close(struct space *space)
{
	free(space->loads.bytes);
}

static int64_t margin_of(const struct space *space, peer_id member)
{
	uint64_t margin = member == space->env->self ? space->env->disk->margin
						     : contact_of(space->contacts, member)->store.margin;

	return (int64_t)(margin ? margin : LARGEST_MARGIN);
}

int64_t space_spare_now(const struct space *space, peer_id member)
{
	uint64_t room = member == space->env->self ? space->own_room(space)
						   : contact_of(space->contacts, member)->room;

	return (int64_t)LESSER(room, SPACE_MAX) - margin_of(space, member);
}

static int64_t least_spare_for_reads(const struct space *space, peer_id member)
{
	return -margin_of(space, member) / 8 * 5;
}

bool space_lacks_room_for_reads(const struct space *space, peer_id member)
{
	return space_spare_now(space, member) < least_spare_for_reads(space, member);
}

int64_t space_spare(const struct space *space, peer_id member)
{
	int64_t now = space_spare_now(space, member);

	/* With so little room, compaction has evidently failed. */
	if (now < least_spare_for_reads(space, member))
		return now;
	return now + (int64_t)contact_of(space->contacts, member)->store.reclaimable;
}

static bool room_known(const struct space *space, peer_id member)
{
	return member == space->env->self || contact_of(space->contacts, member)->arrived;
}

bool space_is_full(const struct space *space, peer_id member)
{
	return room_known(space, member) && space_spare(space, member) < (int64_t)FULL_BELOW;
}

bool space_is_exhausted(const struct space *space, peer_id member, uint64_t more)
{
	return room_known(space, member) &&
	       space_spare(space, member) - (int64_t)more < -margin_of(space, member) / 8;
}

/* A mirror that the view has as full lacks content, so any room that it has is already taken. */
static bool takes_no_more(const struct space *space, peer_id member)
{
	return space_is_full(space, member) ||
	       (view_role(space->env->view, member)->holds_everything &&
		view_member(space->env->view, member)->condition == CONDITION_FULL &&
		contact_of(space->contacts, member)->store.to_fetch > 0);
}

/* Whether a majority has room, and at least this many thousandths of its capacity free. A witness needs
 * none. */
static bool majority_has_room(const struct space *space, uint64_t share, const peer_id *full, uint32_t count)
{
	const struct view *view = space->env->view;
	uint32_t members = 0, witnesses = 0, roomy = 0;

	for (peer_id member = 1; member <= view->member_count; member++) {
		uint64_t wanted = contact_of(space->contacts, member)->store.capacity / FILL_FULL * share;

		if (view_may_keep(view, member)) {
			members++;
			roomy += !takes_no_more(space, member) && !peers_include(full, count, member) &&
				 (!wanted || space_spare(space, member) >= (int64_t)wanted);
		} else {
			witnesses += view_member(view, member)->state == MEMBER_UP &&
				     !view_role(view, member)->has_files;
		}
	}
	return roomy > 0 && 2 * (roomy + witnesses) > members + witnesses;
}

bool space_volume_full(const struct space *space)
{
	return space_volume_full_with(space, NULL, 0);
}

bool space_volume_full_with(const struct space *space, const peer_id *full, uint32_t count)
{
	return !majority_has_room(space, 0, full, count);
}

bool space_does_without(const struct space *space, peer_id member)
{
	return takes_no_more(space, member) &&
	       majority_has_room(
		       space,
		       view_role(space->env->view, member)->holds_everything ? 0 : FILL_FULL - FILL_HIGH,
		       NULL, 0);
}

/* A partial peer that is full still counts, since files can be moved off it. */
static bool can_take_copy(const struct space *space, peer_id peer)
{
	const struct view *view = space->env->view;
	const struct member *member = view_member(view, peer);

	if (view_role(view, peer)->holds_everything)
		return view_is_fit(view, peer);
	return view_may_keep(view, peer) && !member->draining &&
	       (member->condition == CONDITION_WELL || member->condition == CONDITION_FULL) &&
	       !space_does_without(space, peer);
}

uint32_t space_copies_possible(const struct space *space, const struct policy *policy)
{
	const struct view *view = space->env->view;
	uint32_t asked = view_shadows_asked(view, policy) + 1, members = 0;

	for (peer_id peer = 1; peer <= view->member_count && members < asked; peer++)
		members += can_take_copy(space, peer);
	return GREATER(members, view_min_copies(view));
}

/* A member that could take a share of new content. */
struct share {
	bool mirror;
	uint64_t room;
	uint64_t movable; /* What it could take over from other partial peers, to make room there. */
};

/* A mirror takes all of the content or none. A partial peer takes any part of it, but no part twice. */
static bool fits(const struct share *shares, uint32_t count, uint32_t copies, uint64_t size)
{
	uint64_t taken = 0;

	for (const struct share *share = shares; share < shares + count; share++)
		taken += share->mirror && share->room < size ? 0 : LESSER(share->room, size + share->movable);
	return taken >= copies * size;
}

static uint64_t most_that_fits(const struct share *shares, uint32_t count, uint32_t copies)
{
	uint64_t low = 0, high = count ? SPACE_MAX : 0;

	while (low < high) {
		uint64_t middle = high - (high - low) / 2;

		if (fits(shares, count, copies, middle))
			low = middle;
		else
			high = middle - 1;
	}
	return low;
}

static uint64_t free_space(const struct space *space, peer_id member)
{
	uint64_t spare = (uint64_t)GREATER(space_spare(space, member), 0);

	return spare - LESSER(spare, contact_of(space->contacts, member)->store.to_fetch);
}

bool space_can_replace(struct space *space, peer_id member)
{
	uint64_t load = space_loads(space)->bytes[member - 1], room = 0;

	for (peer_id other = 1; other <= space->env->view->member_count && room <= load; other++)
		room += other != member && view_is_fit(space->env->view, other) ? free_space(space, other)
										: 0;
	return room > load;
}

static uint64_t capacity_of(const struct space *space, const struct loads *loads, peer_id member)
{
	uint64_t reported = contact_of(space->contacts, member)->store.capacity;

	return reported ? reported
			: loads->bytes[member - 1] + (uint64_t)GREATER(space_spare(space, member), 0);
}

static uint64_t movable_to(const struct space *space, const struct loads *loads, peer_id member)
{
	uint64_t own = loads->bytes[member - 1], others = 0;
	uint64_t all = space_cost(space->usage->total.files, space->usage->total.bytes);

	if (!view_role(space->env->view, member)->learns_streams)
		return 0;
	for (peer_id other = 1; other <= loads->count && others < all; other++)
		others += other != member && view_may_keep(space->env->view, other) ? loads->bytes[other - 1]
										    : 0;
	return LESSER(others, all - LESSER(all, own));
}

/* With `one_file`, this is about the members' whole capacities, and else about their free space. */
static uint64_t volume_takes(struct space *space, const struct policy *policy, bool one_file)
{
	const struct view *view = space->env->view;
	const struct loads *loads = space_loads(space);
	struct share *shares = reallocate(NULL, view->member_count, sizeof(*shares));
	uint32_t count = 0, keepers = 0;

	for (peer_id member = 1; member <= view->member_count; member++) {
		if (!view_may_keep(view, member) || view_member(view, member)->draining ||
		    !room_known(space, member))
			continue;
		keepers++;
		if (space_does_without(space, member))
			continue;
		shares[count++] = one_file ? (struct share){true, capacity_of(space, loads, member), 0}
					   : (struct share){view_role(view, member)->holds_everything,
							    free_space(space, member),
							    movable_to(space, loads, member)};
	}
	uint32_t copies = GREATER(LESSER(view_shadows_asked(view, policy) + 1, count),
				  LESSER(view_min_copies(view), keepers));
	uint64_t most = most_that_fits(shares, count, copies);

	free(shares);
	return most;
}

struct volume_space space_of_volume(struct space *space, const struct policy *policy)
{
	struct volume_space volume = {.bytes = space->usage->total.bytes,
				      .files = space->usage->total.files,
				      .free = volume_takes(space, policy, false)};

	for (peer_id other = 1;
	     other <= space->contacts->count && !(usage_known(space->usage) && space->env->role->in_trees);
	     other++) {
		const struct store_report *store = &contact_of(space->contacts, other)->store;

		if (view_may_keep(space->env->view, other) && store->volume_files) {
			volume.bytes = store->volume_bytes;
			volume.files = store->volume_files;
		}
	}
	return volume;
}

uint64_t space_largest_file(struct space *space, const struct policy *policy)
{
	return volume_takes(space, policy, true);
}

uint64_t space_cost(uint64_t files, uint64_t bytes)
{
	return LESSER(bytes, SPACE_MAX) + LESSER(files, SPACE_MAX / FILE_COST) * FILE_COST;
}

uint64_t space_stream_cost(const struct space *space, stream_id stream)
{
	struct usage usage = usage_of(space->usage, stream);

	return space_cost(usage.files, usage.bytes);
}

static void add_holder(const struct view *view, const struct stream_config *config, struct holders *holders,
		       peer_id peer)
{
	if (view_role(view, peer)->learns_streams && view_member(view, peer)->state != MEMBER_REMOVED &&
	    view_holds_whole(view, config, peer) && !peers_include(holders->peers, holders->count, peer))
		holders->peers[holders->count++] = peer;
}

struct holders space_holders(const struct view *view, const struct stream_config *config)
{
	struct holders holders = {0};

	add_holder(view, config, &holders, config->home);
	add_holder(view, config, &holders, config->root);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		add_holder(view, config, &holders, config->shadows[i]);
	for (uint32_t i = 0; i < config->learner_count; i++)
		add_holder(view, config, &holders, config->learners[i]);
	return holders;
}

void space_measure(const struct space *space, struct loads *loads)
{
	const struct view *view = space->env->view;

	loads->count = view->member_count;
	loads->bytes = reallocate(loads->bytes, loads->count, sizeof(*loads->bytes));
	memset(loads->bytes, 0, loads->count * sizeof(*loads->bytes));
	for (stream_id id = 1; id <= view->stream_count; id++) {
		uint64_t cost = space_stream_cost(space, id);
		struct holders holders =
			cost ? space_holders(view, view_stream_config(view, id)) : (struct holders){0};

		for (uint32_t i = 0; i < holders.count; i++)
			loads->bytes[holders.peers[i] - 1] =
				LESSER(loads->bytes[holders.peers[i] - 1] + cost, SPACE_MAX);
	}
}

const struct loads *space_loads(struct space *space)
{
	struct view_version version = view_version_of(space->env->view);

	if (space->env->now - space->measured_at >= TICK ||
	    !view_version_reaches(space->measured_in, version)) {
		space_measure(space, &space->loads);
		space->measured_at = space->env->now;
		space->measured_in = version;
	}
	return &space->loads;
}

uint32_t space_fill(const struct space *space, const struct loads *loads, peer_id member, uint64_t more)
{
	if (!view_role(space->env->view, member)->learns_streams || !room_known(space, member))
		return 0;
	uint64_t fill =
		FILL_FULL * (loads->bytes[member - 1] + more) / GREATER(capacity_of(space, loads, member), 1);

	/* Space that is yet to be compacted counts as capacity, and takes no write. */
	if (space_is_full(space, member))
		fill = GREATER(fill, FILL_FULL);
	return (uint32_t)LESSER(fill, FILL_UNUSABLE - 1);
}

uint64_t space_imbalance(struct space *space)
{
	const struct view *view = space->env->view;
	const struct loads *loads = space_loads(space);
	uint64_t load = 0, capacity = 0, excess = 0;

	for (peer_id member = 1; member <= view->member_count; member++) {
		if (!view_may_keep(view, member) || !view_role(view, member)->learns_streams)
			continue;
		load += loads->bytes[member - 1];
		capacity += view_member(view, member)->draining ? 0 : capacity_of(space, loads, member);
	}
	for (peer_id member = 1; member <= view->member_count && capacity; member++) {
		if (!view_may_keep(view, member) || !view_role(view, member)->learns_streams)
			continue;
		double share = view_member(view, member)->draining
				       ? 0
				       : (double)capacity_of(space, loads, member) / (double)capacity;

		excess += loads->bytes[member - 1] -
			  LESSER(loads->bytes[member - 1], (uint64_t)(share * (double)load));
	}
	return excess;
}
