/* Times the disk's syncs, and decides when this peer withdraws. */
#include "core/cluster/disk_monitor.h"

/* A sync that takes this long is hung. A slow disk writes all that the store lets pile up in less. */
#define SYNC_TIMEOUT SECONDS(3)
#define BUSY_TIMEOUT                                                                                         \
	SECONDS(10) /* The same for a disk that takes no changes. A large checkpoint takes less. */
#define SYNC_WORKING SECONDS(1) /* Another peer's disk works if its sync has been running for less. */
/* A withdrawal outlasts a gap of this length in the others' heartbeats. */
#define MAJORITY_GRACE SECONDS(5)

void disk_monitor_run(struct disk_monitor *monitor)
{
	struct disk *disk = monitor->env->disk;
	uint64_t synced = disk->synced(disk);

	if (synced != monitor->synced && monitor->waiting_since) {
		monitor->samples[monitor->sample_count++ % FLUSH_SAMPLES] =
			monitor->env->now - monitor->waiting_since;
		monitor->waiting_since = 0;
	}
	monitor->synced = synced;
	if (!monitor->waiting_since && disk->sync_asked(disk) > synced)
		monitor->waiting_since = monitor->env->now;
	if (!disk->busy(disk))
		monitor->busy_since = 0;
	else if (!monitor->busy_since)
		monitor->busy_since = monitor->env->now;
}

void disk_monitor_allow_for_stall(struct disk_monitor *monitor, usec stall)
{
	monitor->waiting_since += monitor->waiting_since ? stall : 0;
	monitor->busy_since += monitor->busy_since ? stall : 0;
}

static usec time_since(const struct env *env, usec since)
{
	return since ? env->now - since : 0;
}

bool disk_monitor_hung(const struct disk_monitor *monitor)
{
	struct disk *disk = monitor->env->disk;
	bool out_of_room = monitor->busy_since && disk->room(disk) < disk->margin / 16;

	return time_since(monitor->env, monitor->waiting_since) >= SYNC_TIMEOUT ||
	       time_since(monitor->env, monitor->busy_since) >= (out_of_room ? SYNC_TIMEOUT : BUSY_TIMEOUT);
}

static bool others_have_majority(const struct disk_monitor *monitor)
{
	uint32_t working = 0;

	EACH_PEER_IN (monitor->contacts->voters, voter) {
		const struct contact *contact = contact_of(monitor->contacts, voter);

		working += voter != monitor->env->self && contacts_hear(monitor->contacts, voter) &&
			   contact->votes && contact->store.sync_wait < SYNC_WORKING;
	}
	return 2 * working > monitor->contacts->voters.count;
}

void disk_monitor_tick(struct disk_monitor *monitor)
{
	struct env *env = monitor->env;
	bool withdrawn = false;

	if (env->view->level >= LEVEL_2 && disk_monitor_hung(monitor)) {
		if (others_have_majority(monitor))
			monitor->majority_seen_at = env->now;
		withdrawn =
			monitor->majority_seen_at && env->now - monitor->majority_seen_at < MAJORITY_GRACE;
	} else {
		monitor->majority_seen_at = 0;
	}
	if (withdrawn == monitor->withdrawn)
		return;
	monitor->withdrawn = withdrawn;
	contacts_announce(monitor->contacts);
	if (withdrawn)
		env_log(env, SEVERITY_ERROR,
			"the store's disk takes no writes, so the other peers go on without this one");
	else if (!disk_monitor_hung(monitor))
		env_log(env, SEVERITY_INFO, "the store's disk takes writes again");
}

/* Of the last few syncs. Two are enough if they have taken as long as one that hangs. */
static usec least_flush_time(const struct disk_monitor *monitor)
{
	usec least = NEVER, sum = 0;

	for (uint64_t age = 1; age <= FLUSH_SAMPLES && (age <= 2 || sum < SYNC_TIMEOUT); age++) {
		usec sample = monitor->samples[(monitor->sample_count - age) % FLUSH_SAMPLES];

		least = LESSER(least, sample);
		sum += sample;
	}
	return least;
}

void disk_monitor_report(const struct disk_monitor *monitor, struct store_report *report)
{
	report->hung = monitor->withdrawn;
	report->sync_wait = time_since(monitor->env, monitor->waiting_since);
	report->margin = monitor->env->disk->margin;
	report->flush_time = least_flush_time(monitor);
}

usec disk_monitor_slowest(const struct disk_monitor *monitor)
{
	usec most = 0;

	for (size_t i = 0; i < FLUSH_SAMPLES; i++)
		most = GREATER(most, monitor->samples[i]);
	return most;
}
