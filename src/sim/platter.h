/* A virtual disk. It keeps the promises of disk.h and no more: a crash loses any number of the batches
 * that were not synced, as the real store does with a lost or torn tail of its log. */
#ifndef COPSE_SIM_PLATTER_H
#define COPSE_SIM_PLATTER_H

#include "copse/core/platform/disk.h"
#include "sim/clock.h"

struct platter;

struct platter_habits {
	usec sync_time;        /* At most. */
	unsigned cold_percent; /* Of blob reads. */
	uint32_t segment_size;
	bool forgetful; /* A crash loses all that was not synced, not just some. */
	usec busy_until;
	uint64_t room;
};

/* `wake` is called when a sync has ended or a read is worth repeating. */
struct platter *platter_new(struct clock *clock, alarm_action *wake, void *owner);
void platter_free(struct platter *platter);
struct disk *platter_disk(struct platter *platter);
struct platter_habits *platter_habits(struct platter *platter);

/* The core has returned, so a batch may end here. */
void platter_end_batch(struct platter *platter);
void platter_flush(struct platter *platter);
void platter_crash(struct platter *platter);

/* Replace all that `to` holds. Neither may be in use. */
void platter_copy(struct platter *to, const struct platter *from);
/* A cell as the worst crash would leave it. */
bool platter_get_durable(struct platter *platter, struct slice key, struct slice *value);
uint64_t platter_bytes(const struct platter *platter); /* In segments. */
uint64_t platter_syncs(const struct platter *platter);

#endif
