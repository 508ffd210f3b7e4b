/* Deciding whether this peer is well, and having the council put that in the view. See enum condition. A peer
 * compares itself with the majority, so what is slow for all, such as a root's own uplink, makes nobody
 * unwell. This module also writes what the peer's heartbeats report of its store. */
#ifndef COPSE_CORE_PEER_CONDITION_H
#define COPSE_CORE_PEER_CONDITION_H

#include "core/cache/arrivals.h"
#include "core/cache/fetch.h"
#include "core/catchup/catchup.h"
#include "core/cluster/disk_monitor.h"
#include "core/gc/compact.h"
#include "core/write/rebalance.h"

struct condition_monitor {
	struct env *env;
	struct session *session;
	struct contacts *contacts;
	struct disk_monitor *disk_monitor;
	struct council *council;
	struct streams *streams;
	struct rebalancer *rebalancer;
	struct cache *cache;
	struct fetches *fetches;
	struct arrivals *arrivals;
	struct catchup *catchup;
	struct compaction *compaction;

	/* The positions that a majority had at `sampled_at`, until this peer has reached them. */
	struct vector majority_had;
	usec sampled_at;
	usec late_since;   /* Since when it has reached every such sample late; or 0. */
	bool late_relayed; /* Some of what it has lacked since then was to come through a replica. */

	usec reclaimable_at; /* When the report last had what was measured. */
	usec roomy_at;       /* When the disk last had room for a write, or had freed some space. */
	uint64_t used;       /* The disk's, at the last report. */
	usec full_since; /* Since when the volume could have done without this peer, for being full; or 0. */

	/* A peer that was too slow stays unwell for `hold` longer, until `held_until`. That doubles each time
	 * that it is too slow again soon after. */
	enum condition held;
	usec hold, held_until;

	usec content_awaited_at; /* When it last began to fetch what it had missed. */
	uint64_t fetched_before; /* The `bytes` of struct fetches at that time. */
	usec probe_due;
	struct retry retry;
};

void condition_tick(struct condition_monitor *monitor);
void condition_close(struct condition_monitor *monitor);
/* This peer did not run for the time `stall`. It is not called slow for that, since it may never happen
 * again. */
void condition_allow_for_stall(struct condition_monitor *monitor, usec stall);
/* Bring `room` and `store` of this peer's own contact up to date. */
void condition_report(struct condition_monitor *monitor);
/* Whether this peer lacks content of streams that it holds whole, and that content is coming. */
bool condition_fetching(const struct condition_monitor *monitor);

#endif
