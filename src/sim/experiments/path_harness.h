/* A harness for path replication as in Forsyth and Daudjee, with the searches of src/core/fleet/walk.c and
 * the caches of src/core/util/eviction_queue.c. It adds the links between copies, and the updates that follow
 * them.
 *
 * A message takes one cycle. A search is run to its end at once, which saves the memory of all walkers under
 * way. What it finds then returns at one hop in each cycle, and can grow stale meanwhile. */
#ifndef COPSE_SIM_EXPERIMENTS_PATH_HARNESS_H
#define COPSE_SIM_EXPERIMENTS_PATH_HARNESS_H

#include "core/fleet/walk.h"
#include "core/util/eviction_queue.h"
#include "sim/experiments/overlay.h"

#define PATH_WALKERS 16
#define PATH_CYCLES_AHEAD (WALK_HOPS_MAX + 2) /* No step is due further ahead than this. */
#define HOPS_COUNTED 4096

struct path_counts {
	uint64_t messages, reads, fresh, within_one, local;
	uint64_t refreshed, refresh_cycles; /* Copies that an update reached, and how long they waited. */
	uint32_t hops[HOPS_COUNTED];
};

struct path_harness {
	uint32_t peers, items, data_slots, path_slots;
	enum eviction_policy data_policy, path_policy;
	struct random random;

	struct path_counts counts;
	uint32_t cycle;
	struct neighbourhood *overlay;
	struct peer_caches *caches;
	struct original *originals;
	/* Two bits for each item and peer, which save most walkers a look into the eviction queues. */
	uint8_t *item_states;
	struct cycle_steps *schedule;
	struct active_search *search;
};

/* Fill in the first seven fields and zero the rest. */
void path_harness_open(struct path_harness *harness);
void path_harness_close(struct path_harness *harness);

void path_harness_read(struct path_harness *harness, peer_id reader, uint32_t item);
void path_harness_update(struct path_harness *harness, uint32_t item);
void path_harness_cycle(struct path_harness *harness);
uint32_t path_harness_median_hops(const struct path_harness *harness);

#endif
