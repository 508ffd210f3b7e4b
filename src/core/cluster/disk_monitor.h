/* Watches this peer's disk: how long its syncs take, and whether it has stopped answering.
 *
 * A peer with a hung disk can neither store a view nor vote, so it cannot hand anything over. It withdraws
 * instead: its heartbeats stop counting, and the others go on as if it had crashed. It does so only while
 * they have a majority without it, so a disk that all of them share, or a lone peer's, merely makes calls
 * wait. */
#ifndef COPSE_CORE_CLUSTER_DISK_MONITOR_H
#define COPSE_CORE_CLUSTER_DISK_MONITOR_H

#include "core/cluster/contacts.h"

#define FLUSH_SAMPLES 4

struct disk_monitor {
	struct env *env;
	struct contacts *contacts;

	uint64_t synced;             /* The disk's, at the last run. */
	usec waiting_since;          /* Since when a sync has been waited for with none ending; or 0. */
	usec busy_since;             /* Since when the disk has been busy; or 0. */
	usec samples[FLUSH_SAMPLES]; /* How long the last syncs took. */
	uint64_t sample_count;
	bool withdrawn;
	usec majority_seen_at; /* When the other voters last had a majority with working disks. */
};

/* Call at the start and at the end of each run. */
void disk_monitor_run(struct disk_monitor *monitor);
/* This peer did not run for the time `stall`, which says nothing of its disk. */
void disk_monitor_allow_for_stall(struct disk_monitor *monitor, usec stall);
/* Withdraw, or come back. */
void disk_monitor_tick(struct disk_monitor *monitor);
/* Fill in `hung`, `sync_wait`, `flush_time` and `margin`. */
void disk_monitor_report(const struct disk_monitor *monitor, struct store_report *report);

/* Whether the disk has made no progress for so long that it counts as hung. */
bool disk_monitor_hung(const struct disk_monitor *monitor);

/* The longest that any of the last syncs took. */
usec disk_monitor_slowest(const struct disk_monitor *monitor);

#endif
