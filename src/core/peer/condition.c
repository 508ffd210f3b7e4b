/* Measures this peer against the others, and proposes its condition. */
#include "core/peer/condition.h"

#include <stdlib.h>

/* A peer is behind once it has been LATE, plus some round trips, for LATE_TIME on end. That is more than a
 * window holds at the pace of its tree, and outlasts the loss of a parent. */
#define LATE SECONDS(1)
#define LATE_TIME SECONDS(3)
/* Below another replica, the fault may be that one's. It has stepped down by then, and calls to this peer
 * have not timed out yet. */
#define RELAYED_LATE_TIME SECONDS(7)
#define LATENESS_TICKS 64 /* The mean of a peer's lateness is taken over about so many ticks. */
/* A disk is slow if even its fastest flush takes this long, and this many times that of most others. */
#define SLOW_FLUSH MILLISECONDS(500)
#define SLOW_FLUSH_FACTOR 8
#define PROBE_INTERVAL                                                                                       \
	SECONDS(2) /* A slow disk is given a sync this often, to learn when it is fast again. */
#define HOLD_MIN SECONDS(2)
#define HOLD_MAX SECONDS(64)
#define RELAPSE_TIME SECONDS(60)

#define ROOM_DELAY MILLISECONDS(300)
#define RECLAIM_TIME SECONDS(5)
#define FULL_TIME (3 * FAST_HEARTBEAT_INTERVAL) /* For word that the others have filled too. */
#define NEARLY_FETCHED (4 * MIB)    /* With no more than this left to fetch, a peer takes all data again. */
#define FETCH_STALL_TIME SECONDS(3) /* So it does when no content has come for this long. */

void condition_close(struct condition_monitor *monitor)
{
	vector_clear(&monitor->majority_had);
}

void condition_allow_for_stall(struct condition_monitor *monitor, usec stall)
{
	monitor->sampled_at += stall;
	monitor->late_since += monitor->late_since ? stall : 0;
}

/* The content that this peer lacks of the streams that it would hold whole if it were well. */
static uint64_t bytes_to_fetch(const struct condition_monitor *monitor)
{
	const struct env *env = monitor->env;
	uint64_t bytes = 0;

	EACH_LIVE_STREAM (monitor->streams, stream) {
		bool wanted = stream->whole
				      ? !stream_has_all_content(stream)
				      : env->role->holds_everything || stream->config->home == env->self;

		bytes +=
			wanted ? LESSER(usage_of(monitor->streams->usage, stream->id).missing, SPACE_MAX) : 0;
	}
	return LESSER(bytes, SPACE_MAX);
}

/* All that the disk has or has room for, less what is retained outside the streams that this peer holds. */
static uint64_t capacity(const struct condition_monitor *monitor)
{
	struct disk *disk = monitor->env->disk;
	uint64_t outside = 0, all = LESSER(disk->room(disk), SPACE_MAX) + disk->used(disk);

	EACH_LIVE_STREAM (monitor->streams, stream)
		if (!stream->whole && monitor->env->role->has_cache)
			outside += usage_of(monitor->streams->usage, stream->id).held;
	for (uint32_t i = 0; i < monitor->arrivals->count; i++)
		outside -= LESSER(outside, monitor->arrivals->all[i].held);
	outside -= LESSER(outside, monitor->cache->queue.size);
	return LESSER(all - LESSER(all - 1, disk->margin + outside), SPACE_MAX);
}

/* Freed space shows in the disk's room a moment late, so the figure falls as late. It is 0 if the space is
 * needed and does not come. */
static void report_reclaimable(struct condition_monitor *monitor, struct store_report *report)
{
	struct disk *disk = monitor->env->disk;
	usec now = monitor->env->now;
	uint64_t bytes = compact_reclaimable(monitor->compaction, monitor->streams->usage->total.held) +
			 monitor->cache->queue.protected_size;

	if (disk->room(disk) >= disk->margin + WRITE_MAX || disk->used(disk) < monitor->used)
		monitor->roomy_at = now;
	monitor->used = disk->used(disk);
	if (now - monitor->roomy_at > RECLAIM_TIME)
		bytes = 0;
	if (bytes < report->reclaimable && now - monitor->reclaimable_at < ROOM_DELAY)
		return;
	report->reclaimable = bytes;
	monitor->reclaimable_at = now;
}

void condition_report(struct condition_monitor *monitor)
{
	struct contact *own = contact_of(monitor->contacts, monitor->env->self);
	const struct usage_table *usage = monitor->streams->usage;

	own->room = cache_room(monitor->cache);
	disk_monitor_report(monitor->disk_monitor, &own->store);
	own->store.lost_files = id_map_size(&monitor->fetches->lost);
	if (!monitor->env->role->in_trees || !usage_known(usage))
		return;
	own->store.capacity = capacity(monitor);
	report_reclaimable(monitor, &own->store);
	own->store.volume_bytes = LESSER(usage->total.bytes, SPACE_MAX);
	own->store.volume_files = LESSER(usage->total.files, SPACE_MAX);
	own->store.to_fetch =
		LESSER(bytes_to_fetch(monitor) + arrivals_missing(monitor->arrivals), SPACE_MAX);
	own->store.rebalancing = monitor->rebalancer->active;
}

bool condition_fetching(const struct condition_monitor *monitor)
{
	if (monitor->env->now - GREATER(monitor->fetches->answered_at, monitor->content_awaited_at) >=
	    FETCH_STALL_TIME)
		return false;
	EACH_LIVE_STREAM (monitor->streams, stream)
		if (stream->whole && !stream_has_all_content(stream))
			return true;
	return false;
}

static bool is_compared(const struct view *view, peer_id member)
{
	return view_member(view, member)->state == MEMBER_UP && member_in_trees(view_member(view, member));
}

/* In a large volume, a peer compares itself with those that it has links to. */
static bool is_at_rest(const struct condition_monitor *monitor, peer_id member)
{
	return member != monitor->env->self && contact_of(monitor->contacts, member)->reach == REACH_RESTING;
}

static int by_descending(const void *a, const void *b)
{
	position left = *(const position *)a, right = *(const position *)b;

	return (left < right) - (left > right);
}

static void take_sample(struct condition_monitor *monitor)
{
	const struct view *view = monitor->env->view;
	position *positions = reallocate(NULL, view->member_count, sizeof(*positions));

	EACH_LIVE_STREAM (monitor->streams, stream) {
		uint32_t members = 0, ahead = 0;

		for (peer_id other = 1; other <= view->member_count; other++) {
			position at = vector_get(&contact_of(monitor->contacts, other)->applied, stream->id);

			members += is_compared(view, other) && !is_at_rest(monitor, other);
			if (is_compared(view, other) && at > stream->applied &&
			    contacts_hear(monitor->contacts, other))
				positions[ahead++] = at;
		}
		/* The peers below this one get the records from it, so they cannot be ahead. */
		members = GREATER(members - LESSER(members, tree_size(&stream->tree) - 1), ahead + 1);
		if (2 * ahead > members)
			qsort(positions, ahead, sizeof(*positions), by_descending);
		vector_set(&monitor->majority_had, stream->id,
			   2 * ahead > members ? positions[members / 2] : 0);
	}
	free(positions);
	monitor->sampled_at = monitor->env->now;
}

/* Only mirrors can be compared in this, since all of them take the same data. */
static void note_lateness(struct condition_monitor *monitor, usec delay)
{
	usec *mean = &contact_of(monitor->contacts, monitor->env->self)->store.lateness;

	if (monitor->env->role->holds_everything && !catchup_busy(monitor->catchup))
		*mean += (LESSER(GREATER(delay, 0), LATE_TIME) - *mean) / LATENESS_TICKS;
}

static bool is_behind(struct condition_monitor *monitor)
{
	usec now = monitor->env->now, age = now - monitor->sampled_at;
	bool reached = true, relayed = false;

	EACH_LIVE_STREAM (monitor->streams, stream) {
		if (stream->applied >= vector_get(&monitor->majority_had, stream->id))
			continue;
		reached = false;
		relayed |= stream->tree.parent && stream->tree.parent != stream->config->root;
	}
	bool late = age > LATE + 4 * contacts_voter_round_trip(monitor->contacts);

	note_lateness(monitor, reached ? 0 : age);
	if (late && !reached && !monitor->late_since)
		monitor->late_since = monitor->sampled_at;
	else if (!late && reached)
		monitor->late_since = 0;
	monitor->late_relayed = monitor->late_since && (monitor->late_relayed || relayed);
	if (reached && age >= FAST_HEARTBEAT_INTERVAL)
		take_sample(monitor);
	return monitor->late_since &&
	       now - monitor->late_since > (monitor->late_relayed ? RELAYED_LATE_TIME : LATE_TIME);
}

/* A disk is taken for slow only if all its last syncs were, and for fast again only if none was. */
static usec own_flush_time(const struct condition_monitor *monitor)
{
	return session_member(monitor->env)->condition == CONDITION_SLOW_DISK
		       ? disk_monitor_slowest(monitor->disk_monitor)
		       : contact_of(monitor->contacts, monitor->env->self)->store.flush_time;
}

static bool has_slow_disk(const struct condition_monitor *monitor)
{
	const struct view *view = monitor->env->view;
	usec own = own_flush_time(monitor);
	uint32_t members = 0, faster = 0;

	for (peer_id other = 1; other <= view->member_count && own > SLOW_FLUSH; other++) {
		const struct store_report *store = &contact_of(monitor->contacts, other)->store;

		members += is_compared(view, other) && !is_at_rest(monitor, other);
		faster += is_compared(view, other) && contacts_hear(monitor->contacts, other) &&
			  GREATER(store->flush_time, store->sync_wait) < own / SLOW_FLUSH_FACTOR;
	}
	return 2 * faster > members;
}

static bool blocks_writes(const struct condition_monitor *monitor)
{
	EACH_LIVE_STREAM (monitor->streams, stream)
		if (root_starved(stream))
			return true;
	return false;
}

/* A mirror gives up as soon as it is full, unless the whole volume is. A partial peer is full in the ordinary
 * course of things, and has files moved off it. It gives up only if something goes on to use its margin, or
 * if writes wait for it while the others have plenty of room. It comes back when its own files fill at most
 * half of its room. */
static bool is_full(struct condition_monitor *monitor)
{
	const struct env *env = monitor->env;
	const struct space *space = monitor->streams->space;
	uint64_t needed = bytes_to_fetch(monitor) * (env->role->holds_everything ? 1 : 2);

	if (!space_does_without(space, env->self))
		monitor->full_since = 0;
	else if (!monitor->full_since)
		monitor->full_since = env->now;
	if (space_is_exhausted(space, env->self, 0) || catchup_lacks_room(monitor->catchup))
		return true;
	if (session_member(env)->condition == CONDITION_FULL &&
	    space_spare(space, env->self) < (int64_t)(needed + env->disk->margin / 4))
		return needed > 0 || !space_volume_full(space);
	return monitor->full_since && env->now - monitor->full_since >= FULL_TIME &&
	       space_is_full(space, env->self) && (env->role->holds_everything || blocks_writes(monitor));
}

static void hold(struct condition_monitor *monitor, enum condition condition)
{
	usec now = monitor->env->now;

	if (now >= monitor->held_until)
		monitor->hold = monitor->hold && now - monitor->held_until < RELAPSE_TIME
					? LESSER(2 * monitor->hold, HOLD_MAX)
					: HOLD_MIN;
	monitor->held = condition;
	monitor->held_until = now + monitor->hold;
}

static enum condition assess(struct condition_monitor *monitor)
{
	uint32_t present = session_member(monitor->env)->condition;
	bool behind = is_behind(monitor), skips = catchup_skips_content(monitor->catchup);

	if (has_slow_disk(monitor) && !behind)
		hold(monitor, CONDITION_SLOW_DISK);
	/* A peer that takes a catch-up is late for having been away, which says nothing of its speed. */
	else if (behind && !catchup_busy(monitor->catchup) && present != CONDITION_FULL)
		hold(monitor, CONDITION_BEHIND);
	if (skips || present == CONDITION_FULL || !replica_readable(monitor->streams->replica))
		monitor->content_awaited_at = monitor->env->now;
	if (present != CONDITION_BEHIND)
		monitor->fetched_before = monitor->fetches->bytes;
	if (is_full(monitor))
		return CONDITION_FULL;
	bool recovering =
		present == CONDITION_FULL || (present == CONDITION_BEHIND && condition_fetching(monitor));

	if (behind || skips || (recovering && bytes_to_fetch(monitor) > NEARLY_FETCHED) ||
	    (present == CONDITION_BEHIND && !replica_readable(monitor->streams->replica)))
		return CONDITION_BEHIND;
	return monitor->env->now < monitor->held_until ? monitor->held : CONDITION_WELL;
}

static void probe_disk(struct condition_monitor *monitor)
{
	struct disk *disk = monitor->env->disk;

	if (monitor->env->now < monitor->probe_due || disk->synced(disk) < disk->sync_asked(disk) ||
	    own_flush_time(monitor) <= SLOW_FLUSH)
		return;
	monitor->probe_due = monitor->env->now + PROBE_INTERVAL;
	store_identity_save(&monitor->streams->replica->cells, &monitor->session->identity);
	disk->sync(disk);
}

void condition_tick(struct condition_monitor *monitor)
{
	struct env *env = monitor->env;

	condition_report(monitor);
	if (env->view->level < LEVEL_2 || !env->role->in_trees || !monitor->session->id ||
	    monitor->session->leaving) {
		monitor->late_since = 0;
		vector_clear(&monitor->majority_had);
		return;
	}
	probe_disk(monitor);
	enum condition condition = assess(monitor);

	if (condition != session_member(env)->condition &&
	    council_retry_due(monitor->council, &monitor->retry))
		council_propose(monitor->council, &(struct command){.kind = COMMAND_CONDITION,
								    .peer = env->self,
								    .session = monitor->session->id,
								    .condition = condition});
}
