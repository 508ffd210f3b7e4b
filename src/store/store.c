/* Assembles the store from its parts, and implements `struct disk` on them. */
#include "copse/store/store.h"

#include "store/bootstrap_peers.h"
#include "store/checkpoint.h"
#include "store/copy_check.h"
#include "store/directory.h"
#include "store/file.h"
#include "store/replay.h"
#include "store/rescuer.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

/* With no sync asked for, a batch ends at this age or size, so that many small changes share one write. */
#define BATCH_DELAY MILLISECONDS(2)
#define BATCH_SIZE (256 * KIB)
/* A measurement of free space is reused for this long. The store's own writes are subtracted at once. */
#define ROOM_LIFETIME MILLISECONDS(100)

/* The margin is a share of the device, within bounds. The other sizes follow from it. */
#define MARGIN_SHARE 8
#define MARGIN_MIN (16 * MIB)
#define MARGIN_MAX (128 * MIB)
#define SEGMENT_SIZE(margin) ((margin) / 4)     /* Space is freed a segment at a time. */
#define RESERVE_SIZE(margin) ((margin) / 8 * 3) /* Enough to compact a segment, and for a checkpoint. */
/* This much is kept for writes that cannot wait, such as the council's votes. */
#define ROOM_FLOOR(margin) ((margin) / 16)

struct store {
	struct disk disk;
	struct wakeup wakeup;
	int directory, segments_directory;
	bool copied;
	struct reserve *reserve;
	struct index *index;
	struct segments *segments;
	struct segment_log *log;
	struct cell_map cells;
	struct checkpointer *checkpointer;
	struct rescuer *rescuer;
	struct bootstrap_peers *bootstrap;
	char log_damage[STORE_ERROR_MAX];

	usec now; /* As of the last turn. */
	usec batch_due;
	uint64_t ticket;
	bool sync_wanted; /* The ticket is new, and covers all changes up to the end of this turn. */
	bool changed;     /* Something has changed since the last ticket was submitted. */

	usec room_due;
	uint64_t room_end; /* The segment_log_appended() at which the device would be full. */
};

static struct store *store_of(struct disk *disk)
{
	return CONTAINER_OF(disk, struct store, disk);
}

static bool disk_get(struct disk *disk, struct read_txn *txn, struct slice key, struct slice *value)
{
	return cell_map_get(&store_of(disk)->cells, txn, key, value);
}

static bool disk_seek(struct disk *disk, struct read_txn *txn, struct slice from, size_t prefix,
		      struct slice *key, struct slice *value)
{
	return cell_map_seek(&store_of(disk)->cells, txn, from, prefix, key, value);
}

static void disk_put(struct disk *disk, struct slice key, struct slice value)
{
	store_of(disk)->changed = true;
	cell_map_set(&store_of(disk)->cells, key, &value);
}

static void disk_remove(struct disk *disk, struct slice key)
{
	store_of(disk)->changed = true;
	cell_map_set(&store_of(disk)->cells, key, NULL);
}

static struct blob disk_append(struct disk *disk, struct slice bytes)
{
	assert(bytes.size <= DISK_BLOB_MAX);
	store_of(disk)->changed = true;
	return segment_log_add(store_of(disk)->log, SEGMENT_RECORD_BLOB, bytes);
}

static int disk_read(struct disk *disk, const struct blob *blob, uint8_t *out)
{
	struct store *store = store_of(disk);

	if (blob->size > DISK_BLOB_MAX)
		return -EIO;
	int result = segment_log_read(store->log, blob, out) ? 0 : segments_read(store->segments, blob, out);

	if (result < 0)
		return result;
	return segment_record_checksum(slice_of(out, blob->size)) == blob->checksum ? 0 : -EIO;
}

static uint64_t disk_sync(struct disk *disk)
{
	struct store *store = store_of(disk);

	if (store->changed && !store->sync_wanted) {
		store->sync_wanted = true;
		store->ticket++;
	}
	return store->ticket;
}

static uint64_t disk_synced(struct disk *disk)
{
	return segment_log_synced(store_of(disk)->log);
}

static uint64_t disk_sync_asked(struct disk *disk)
{
	return store_of(disk)->ticket;
}

static uint64_t disk_used(struct disk *disk)
{
	return segments_size(store_of(disk)->segments);
}

/* What is free on the device and not kept for the next checkpoint. */
static uint64_t usable_free_bytes(struct store *store, const struct statvfs *device)
{
	uint64_t free = (uint64_t)device->f_bavail * device->f_frsize;

	return free - LESSER(free, LESSER(index_size(store->index), store->disk.margin));
}

/* The reserve counts as room. While it is short it is the only room, since under a quota the device reports
 * free space that the store cannot use. */
static uint64_t disk_room(struct disk *disk)
{
	struct store *store = store_of(disk);
	uint64_t appended = segment_log_appended(store->log), allocated = reserve_allocated(store->reserve);
	struct statvfs device;

	if (reserve_short(store->reserve)) {
		uint64_t backlog = segment_log_backlog(store->log);

		store->room_due = 0;
		return allocated - LESSER(backlog, allocated);
	}
	if (store->now >= store->room_due) {
		uint64_t written = appended - segment_log_backlog(store->log);

		if (fstatvfs(store->directory, &device) == 0)
			store->room_end = written + allocated + usable_free_bytes(store, &device);
		store->room_due = store->now + ROOM_LIFETIME;
	}
	return store->room_end - LESSER(appended, store->room_end);
}

static bool disk_busy(struct disk *disk)
{
	struct store *store = store_of(disk);

	return segment_log_busy(store->log) || checkpointer_busy(store->checkpointer) ||
	       (reserve_short(store->reserve) && disk_room(disk) < ROOM_FLOOR(disk->margin));
}

static struct read_txn *disk_open_read_txn(struct disk *disk)
{
	return cell_map_open_read_txn(&store_of(disk)->cells);
}

static void disk_close_read_txn(struct disk *disk, struct read_txn *txn)
{
	cell_map_close_read_txn(&store_of(disk)->cells, txn);
}

static bool disk_next_segment(struct disk *disk, uint32_t after, struct segment *segment)
{
	return segments_next(store_of(disk)->segments, after, segment);
}

static void disk_seal(struct disk *disk)
{
	store_of(disk)->changed = true;
	segment_log_seal(store_of(disk)->log);
}

static void disk_drop(struct disk *disk, uint32_t segment)
{
	checkpointer_drop(store_of(disk)->checkpointer, segment);
}

static const struct disk operations = {
	.get = disk_get,
	.seek = disk_seek,
	.put = disk_put,
	.remove = disk_remove,
	.append = disk_append,
	.read = disk_read,
	.sync = disk_sync,
	.synced = disk_synced,
	.sync_asked = disk_sync_asked,
	.used = disk_used,
	.busy = disk_busy,
	.room = disk_room,
	.open_read_txn = disk_open_read_txn,
	.close_read_txn = disk_close_read_txn,
	.next_segment = disk_next_segment,
	.seal = disk_seal,
	.drop = disk_drop,
};

static void end_batch(struct store *store)
{
	struct buffer *batch = cell_map_end_batch(&store->cells);

	if (batch && batch->size > SEGMENT_RECORD_SIZE_MAX)
		wakeup_report_failure(&store->wakeup, -EFBIG,
				      "one step changed more cells than the log can take");
	else if (batch)
		segment_log_add(store->log, SEGMENT_RECORD_BATCH, buffer_slice(batch));
	buffer_unref(batch);
	segment_log_submit(store->log, store->ticket);
	if (store->sync_wanted)
		store->changed = store->sync_wanted = false;
	store->batch_due = NEVER;
}

static void sync_all(struct store *store)
{
	disk_sync(&store->disk);
	end_batch(store);
}

usec store_run(struct store *store, usec now)
{
	store->now = now;
	if (store->wakeup.failed)
		return NEVER;
	reserve_set_blocking(store->reserve, true);
	cell_map_free_closed_read_txns(&store->cells);
	if (store->batch_due == NEVER &&
	    (store->cells.batch_bytes > 0 || !segment_log_all_submitted(store->log)))
		store->batch_due = now + BATCH_DELAY;
	if (store->sync_wanted || now >= store->batch_due || store->cells.batch_bytes >= BATCH_SIZE)
		end_batch(store);

	usec checkpoint_due = checkpointer_run(store->checkpointer, now);
	usec replenish_due = reserve_run(store->reserve, now);

	if (checkpoint_due > now)
		return LESSER(LESSER(checkpoint_due, store->batch_due), replenish_due);
	sync_all(store);
	checkpointer_start(store->checkpointer);
	return replenish_due;
}

int store_flush(struct store *store)
{
	reserve_set_blocking(store->reserve, false);
	sync_all(store);
	return segment_log_wait(store->log) ? 0 : -EIO;
}

static void store_free(struct store *store)
{
	bootstrap_peers_close(store->bootstrap);
	rescuer_close(store->rescuer);
	checkpointer_close(store->checkpointer);
	segment_log_close(store->log);
	segments_close(store->segments);
	cell_map_close(&store->cells);
	index_close(store->index);
	reserve_close(store->reserve);
	file_close(store->segments_directory);
	file_close(store->directory);
	wakeup_close(&store->wakeup);
	free(store);
}

/* The log is damaged at `end`, so the store is now like an older backup of itself. Set the rest of the log
 * aside, and continue in a new segment. */
static int continue_after_damage(struct store *store, struct memtable *table, struct log_position *end,
				 const char *damage)
{
	char name[STORE_ASIDE_MAX];
	int aside = directory_make_aside(store->directory, name);

	if (aside < 0)
		return wakeup_fail_errno(&store->wakeup, "set its damaged log aside");
	segments_link(store->segments, end->segment, aside);
	close(aside);
	snprintf(store->log_damage, sizeof(store->log_damage),
		 SEGMENTS_DIRECTORY "/%08x is %s, and any changes after that point are lost here; "
				    "what is left of them is in %s",
		 end->segment, damage, name);
	end->segment = GREATER(end->segment, segments_last(store->segments)) + 1;
	end->offset = 0;
	if (!copy_check_invalidate(store->directory) ||
	    !segment_file_make(store->segments_directory, end->segment))
		return wakeup_fail_errno(&store->wakeup, "begin a segment of the log");
	int result = index_write(store->index, &table, 1, *end, store->reserve);

	return result == INDEX_MUST_REOPEN
		       ? wakeup_report_failure(&store->wakeup, -ENOSPC, "cannot write the index: %s",
					       strerror(ENOSPC))
		       : result;
}

/* Open the index and replay the log, to restore the cells and the end of the log. */
static int recover(struct store *store, const char *path, bool *replayed)
{
	struct log_position start = {0};
	const char *damage = NULL;
	int result = index_open(&store->index, path, store->directory, &start, &store->wakeup);

	if (result < 0)
		return result;
	store->segments_directory = file_open_directory(store->directory, SEGMENTS_DIRECTORY);
	if (store->segments_directory < 0 && errno == ENOENT)
		store->segments_directory = file_make_directory(store->directory, SEGMENTS_DIRECTORY);
	if (store->segments_directory < 0)
		return wakeup_fail_errno(&store->wakeup, "open its segments");
	result = segments_open(&store->segments, store->segments_directory, &store->wakeup);
	if (result < 0)
		return result;

	struct memtable *table = memtable_new();
	struct log_position end = start;

	cell_map_open(&store->cells, index_reader_open(store->index), table);
	result = replay(store->segments_directory, segments_last(store->segments), &end, table, &damage,
			&store->wakeup);
	if (result == 0)
		result = reserve_open(&store->reserve, store->directory, RESERVE_SIZE(store->disk.margin),
				      &store->wakeup);
	if (result == 0 && damage)
		result = continue_after_damage(store, table, &end, damage);
	if (result < 0)
		return result;
	*replayed = end.segment != start.segment || end.offset != start.offset;
	return segment_log_open(&store->log, store->segments_directory, store->segments, end,
				SEGMENT_SIZE(store->disk.margin), store->reserve, &store->wakeup);
}

static uint64_t margin_of(int directory)
{
	struct statvfs device;

	if (fstatvfs(directory, &device) < 0 || device.f_blocks == 0)
		return MARGIN_MAX;
	uint64_t share = (uint64_t)device.f_blocks * device.f_frsize / MARGIN_SHARE;

	return LESSER(GREATER(share, MARGIN_MIN), MARGIN_MAX);
}

static int open_parts(struct store *store, const char *path, bool create)
{
	bool replayed = false;
	int result = wakeup_open(&store->wakeup);

	if (result == 0)
		result = directory_open(path, create, &store->directory, &store->wakeup);
	if (result < 0)
		return result;
	store->disk.margin = margin_of(store->directory);
	result = recover(store, path, &replayed);
	if (result == 0)
		result = copy_check_detect(store->directory, &store->copied, &store->wakeup);
	if (result < 0)
		return result;

	struct checkpoint_parts parts = {
		.wakeup = &store->wakeup,
		.cells = &store->cells,
		.index = store->index,
		.log = store->log,
		.reserve = store->reserve,
		.segments = store->segments,
		.segments_directory = store->segments_directory,
	};

	result = checkpointer_open(&store->checkpointer, parts, replayed);
	if (result == 0)
		result = bootstrap_peers_open(&store->bootstrap, store->directory, &store->wakeup);
	return result < 0 ? result : rescuer_open(&store->rescuer, store->directory, &store->wakeup);
}

int store_open(const char *path, bool create, struct store **store, char error[STORE_ERROR_MAX])
{
	struct store *made = allocate(sizeof(*made));

	made->disk = operations;
	made->directory = made->segments_directory = -1;
	made->batch_due = NEVER;
	int result = open_parts(made, path, create);

	if (result < 0) {
		snprintf(error, STORE_ERROR_MAX, "%s", made->wakeup.message);
		store_free(made);
		made = NULL;
	}
	*store = made;
	return result;
}

int store_close(struct store *store)
{
	reserve_set_blocking(store->reserve, false);
	cell_map_free_closed_read_txns(&store->cells);
	sync_all(store);
	checkpointer_wait(store->checkpointer);
	if (checkpointer_run(store->checkpointer, store->now) != NEVER) {
		checkpointer_start(store->checkpointer);
		checkpointer_wait(store->checkpointer);
		checkpointer_run(store->checkpointer, store->now);
	}
	int result = segment_log_wait(store->log) ? 0 : -EIO;

	store_free(store);
	return result;
}

struct disk *store_disk(struct store *store)
{
	return &store->disk;
}

int store_directory_fd(const struct store *store)
{
	return store->directory;
}

int store_wake_fd(const struct store *store)
{
	return store->wakeup.fd;
}

void store_clear_wake(struct store *store)
{
	wakeup_clear(&store->wakeup);
}

const char *store_failure(struct store *store)
{
	return wakeup_failure(&store->wakeup);
}

void store_on_damage(struct store *store, void (*stop)(const char *message))
{
	store->wakeup.stop = stop;
}

bool store_copied(const struct store *store)
{
	return store->copied;
}

int store_raise_format(struct store *store, unsigned format)
{
	return directory_raise_format(store->directory, format) ? 0 : -errno;
}

int store_accept_copy(struct store *store)
{
	int result = store->copied ? copy_check_accept(store->directory, &store->wakeup) : 0;

	if (result == 0)
		store->copied = false;
	return result;
}

const char *store_log_damage(const struct store *store)
{
	return *store->log_damage ? store->log_damage : NULL;
}

void store_save_bootstrap_peers(struct store *store, enum bootstrap_part part, struct slice bytes)
{
	bootstrap_peers_save(store->bootstrap, part, bytes);
}

bool store_ruined(const char *path)
{
	int directory = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
	bool ruined = directory >= 0 && faccessat(directory, RUINED_FLAG, F_OK, 0) == 0;

	file_close(directory);
	return ruined;
}

int store_start_over(const char *path, char aside[STORE_ASIDE_MAX], char error[STORE_ERROR_MAX])
{
	struct wakeup wakeup = {.fd = -1};
	int directory, result = directory_open(path, false, &directory, &wakeup);

	if (result == 0)
		result = directory_start_over(path, directory, aside, &wakeup);
	file_close(directory);
	if (result < 0)
		snprintf(error, STORE_ERROR_MAX, "%s", wakeup.message);
	return result;
}

bool store_refilling(const struct store *store)
{
	return faccessat(store->directory, REFILL_FLAG, F_OK, 0) == 0 || errno != ENOENT;
}

int store_end_refill(struct store *store)
{
	int result = store_flush(store);

	if (result == 0 && !file_set_flag(store->directory, REFILL_FLAG, false))
		result = wakeup_fail_errno(&store->wakeup, "record that it is refilled");
	return result;
}

struct rescue *store_rescue_open(struct store *store, const char *path, uint32_t mode, uint64_t size)
{
	return rescuer_begin(store->rescuer, path, mode, size);
}

void store_rescue_write(struct store *store, struct rescue *rescue, uint64_t offset, struct slice bytes)
{
	(void)store;
	rescuer_write(rescue, offset, bytes);
}

void store_rescue_close(struct store *store, struct rescue *rescue)
{
	(void)store;
	rescuer_end(rescue);
}

int64_t store_rescue_backlog(struct store *store)
{
	return rescuer_backlog(store->rescuer);
}

uint64_t store_rescued_files(struct store *store)
{
	return rescuer_count(store->rescuer);
}
