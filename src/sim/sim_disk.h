/* A simulated disk. It keeps the promises of disk.h and no more: a crash loses any number of the batches that
 * were not synced, as the real store does with a lost or torn tail of its log. */
#ifndef COPSE_SIM_SIM_DISK_H
#define COPSE_SIM_SIM_DISK_H

#include "copse/core/platform/disk.h"
#include "sim/clock.h"
#include "sim/table.h"

#define SIM_MARGIN_MIN (16 * MIB) /* The least margin that the real store has. */

struct sim_disk;

struct sim_disk_settings {
	usec sync_time;        /* The longest that a sync takes. */
	unsigned cold_percent; /* The share of blob reads that miss the page cache and must wait. */
	uint32_t segment_size;
	bool loses_all_unsynced; /* A crash loses all that was not synced, not just some. */
	usec busy_until;
	uint64_t capacity; /* Bytes for blobs. A dropped segment gives its share back a moment later. */
	struct table
		*shared_blobs; /* May be NULL. Disks with the same table keep equal blobs in memory once. */
	bool inspected;        /* A check is reading, and gets every blob at once and undamaged. */
};

/* `wake` is called when a sync has ended or a read is worth repeating. */
struct sim_disk *sim_disk_new(struct clock *clock, timer_callback *wake, void *owner);
void sim_disk_free(struct sim_disk *sim);
struct disk *sim_disk_interface(struct sim_disk *sim);
struct sim_disk_settings *sim_disk_settings(struct sim_disk *sim);

/* The core has returned, so a batch may end here. */
void sim_disk_end_batch(struct sim_disk *sim);
/* Make all changes durable at once. */
void sim_disk_flush(struct sim_disk *sim);
void sim_disk_crash(struct sim_disk *sim);

/* A hung disk ends no sync, and reads nothing that is not in memory. It is busy once changes have piled
 * up. */
void sim_disk_hang(struct sim_disk *sim, bool hung);
/* Make a random blob unreadable, of those in segments below `before`. Returns false if there is none. */
bool sim_disk_damage(struct sim_disk *sim, uint32_t before);
/* The segment that is being appended to. */
uint32_t sim_disk_open_segment(struct sim_disk *sim);

/* Replace the content of `to` with that of `from`. Neither may be in use. */
void sim_disk_copy(struct sim_disk *to, const struct sim_disk *from);
/* Read a cell as the worst crash would leave it. */
bool sim_disk_get_durable(struct sim_disk *sim, struct slice key, struct slice *value);
uint64_t sim_disk_bytes(const struct sim_disk *sim); /* The size of all blobs. */
uint64_t sim_disk_syncs(const struct sim_disk *sim);

size_t sim_disk_rows(const struct sim_disk *sim); /* Cells and blobs. */

#endif
