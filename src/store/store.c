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
#define ROOM_LIFETIME MILLISECONDS(100) /* Of a measure of free space; own writes count at once. */

/* The margin is a share of the device, within bounds. The other sizes follow from it. */
#define MARGIN_SHARE 8
#define MARGIN_LEAST (16 * MIB)
#define MARGIN_MOST (128 * MIB)
#define SEGMENT_SIZE(margin) ((margin) / 4)     /* The unit in which space returns. */
#define RESERVE_SIZE(margin) ((margin) / 8 * 3) /* To empty a segment, and for a checkpoint. */
#define ROOM_FLOOR(margin) ((margin) / 16)      /* For what cannot wait, such as the council's votes. */

struct store {
	struct disk disk;
	struct alarm alarm;
	int directory, segments_directory;
	bool copied;
	struct reserve *reserve;
	struct index *index;
	struct segments *segments;
	struct log *log;
	struct cells cells;
	struct checkpointer *checkpointer;
	struct rescuer *rescuer;
	struct lifeline *lifeline;
	char mishap[STORE_ERROR_MAX];

	usec now; /* As of the last turn. */
	usec batch_due;
	uint64_t ticket;
	bool sync_wanted; /* The ticket is new, and covers all up to the end of this turn. */
	bool changed;     /* Since the last ticket was offered. */

	usec room_due;
	uint64_t room_end; /* The log_appended() at which the device would be full. */
};

static struct store *store_of(struct disk *disk)
{
	return CONTAINER_OF(disk, struct store, disk);
}

static bool disk_get(struct disk *disk, struct read_txn *snapshot, struct slice key, struct slice *value)
{
	return cells_lookup(&store_of(disk)->cells, snapshot, key, value);
}

static bool disk_seek(struct disk *disk, struct read_txn *snapshot, struct slice from, size_t prefix,
		      struct slice *key, struct slice *value)
{
	return cells_lookup_from(&store_of(disk)->cells, snapshot, from, prefix, key, value);
}

static void disk_put(struct disk *disk, struct slice key, struct slice value)
{
	store_of(disk)->changed = true;
	cells_set(&store_of(disk)->cells, key, &value);
}

static void disk_remove(struct disk *disk, struct slice key)
{
	store_of(disk)->changed = true;
	cells_set(&store_of(disk)->cells, key, NULL);
}

static struct blob disk_append(struct disk *disk, struct slice bytes)
{
	assert(bytes.size <= DISK_BLOB_MAX);
	store_of(disk)->changed = true;
	return log_add(store_of(disk)->log, RECORD_BLOB, bytes);
}

static int disk_read(struct disk *disk, const struct blob *blob, uint8_t *out)
{
	struct store *store = store_of(disk);

	if (blob->size > DISK_BLOB_MAX)
		return -EIO;
	int result = log_read(store->log, blob, out) ? 0 : segments_read(store->segments, blob, out);

	if (result < 0)
		return result;
	return record_checksum(slice_of(out, blob->size)) == blob->checksum ? 0 : -EIO;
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
	return log_synced(store_of(disk)->log);
}

/* What is free on the device and not kept for the next checkpoint. */
static uint64_t spare(struct store *store, const struct statvfs *device)
{
	uint64_t free = (uint64_t)device->f_bavail * device->f_frsize;

	return free - LESSER(free, LESSER(index_size(store->index), store->disk.margin));
}

/* The reserve counts as room. While it is short it is all there is, whatever the device says: see quotas. */
static uint64_t disk_room(struct disk *disk)
{
	struct store *store = store_of(disk);
	uint64_t appended = log_appended(store->log), held = reserve_held(store->reserve);
	struct statvfs device;

	if (reserve_short(store->reserve)) {
		uint64_t backlog = log_backlog(store->log);

		store->room_due = 0;
		return held - LESSER(backlog, held);
	}
	if (store->now >= store->room_due) {
		uint64_t written = appended - log_backlog(store->log);

		if (fstatvfs(store->directory, &device) == 0)
			store->room_end = written + held + spare(store, &device);
		store->room_due = store->now + ROOM_LIFETIME;
	}
	return store->room_end - LESSER(appended, store->room_end);
}

static bool disk_busy(struct disk *disk)
{
	struct store *store = store_of(disk);

	return log_busy(store->log) || checkpointer_busy(store->checkpointer) ||
	       (reserve_short(store->reserve) && disk_room(disk) < ROOM_FLOOR(disk->margin));
}

static struct read_txn *disk_open_snapshot(struct disk *disk)
{
	return cells_open_snapshot(&store_of(disk)->cells);
}

static void disk_close_snapshot(struct disk *disk, struct read_txn *snapshot)
{
	cells_close_snapshot(&store_of(disk)->cells, snapshot);
}

static bool disk_next_segment(struct disk *disk, uint32_t after, struct segment *segment)
{
	return segments_next(store_of(disk)->segments, after, segment);
}

static void disk_seal(struct disk *disk)
{
	store_of(disk)->changed = true;
	log_seal(store_of(disk)->log);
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
	.busy = disk_busy,
	.room = disk_room,
	.open_read_txn = disk_open_snapshot,
	.close_read_txn = disk_close_snapshot,
	.next_segment = disk_next_segment,
	.seal = disk_seal,
	.drop = disk_drop,
};

static void end_batch(struct store *store)
{
	struct buffer *batch = cells_end_batch(&store->cells);

	if (batch && batch->size > RECORD_SIZE_MAX)
		alarm_fail(&store->alarm, -EFBIG, "one step changed more cells than the log can take");
	else if (batch)
		log_add(store->log, RECORD_BATCH, buffer_slice(batch));
	buffer_unref(batch);
	log_offer(store->log, store->ticket);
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
	if (store->alarm.failed)
		return NEVER;
	reserve_set_patience(store->reserve, true);
	cells_sweep(&store->cells);
	if (store->batch_due == NEVER && (store->cells.batch_bytes > 0 || !log_all_offered(store->log)))
		store->batch_due = now + BATCH_DELAY;
	if (store->sync_wanted || now >= store->batch_due || store->cells.batch_bytes >= BATCH_SIZE)
		end_batch(store);

	usec checkpoint_due = checkpointer_run(store->checkpointer, now);
	usec refill_due = reserve_run(store->reserve, now);

	if (checkpoint_due > now)
		return LESSER(LESSER(checkpoint_due, store->batch_due), refill_due);
	sync_all(store);
	checkpointer_start(store->checkpointer);
	return refill_due;
}

int store_flush(struct store *store)
{
	reserve_set_patience(store->reserve, false);
	sync_all(store);
	return log_wait(store->log) ? 0 : -EIO;
}

static void store_free(struct store *store)
{
	lifeline_close(store->lifeline);
	rescuer_close(store->rescuer);
	checkpointer_close(store->checkpointer);
	log_close(store->log);
	segments_close(store->segments);
	cells_close(&store->cells);
	index_close(store->index);
	reserve_close(store->reserve);
	file_close(store->segments_directory);
	file_close(store->directory);
	alarm_close(&store->alarm);
	free(store);
}

/* The log breaks off at `end`, so the store is now as an older backup of itself. Go on in a new segment. */
static int bridge(struct store *store, struct memtable *table, struct mark *end, const char *harm)
{
	char name[STORE_ASIDE_MAX];
	int aside = directory_make_aside(store->directory, name);

	if (aside < 0)
		return alarm_fail_call(&store->alarm, "set its damaged log aside");
	segments_link(store->segments, end->segment, aside);
	close(aside);
	snprintf(store->mishap, sizeof(store->mishap),
		 SEGMENTS_DIRECTORY "/%08x is %s, and any changes after that point are lost here; "
				    "what is left of them is in %s",
		 end->segment, harm, name);
	end->segment = GREATER(end->segment, segments_last(store->segments)) + 1;
	end->offset = 0;
	if (!place_forget(store->directory) || !segment_file_make(store->segments_directory, end->segment))
		return alarm_fail_call(&store->alarm, "begin a segment of the log");
	int result = index_write(store->index, &table, 1, *end, store->reserve);

	return result == INDEX_MUST_REOPEN
		       ? alarm_fail(&store->alarm, -ENOSPC, "cannot write the index: %s", strerror(ENOSPC))
		       : result;
}

/* Bring the cells and the end of the log back to where they were. */
static int recover(struct store *store, const char *path, bool *replayed)
{
	struct mark start = {0};
	const char *harm = NULL;
	int result = index_open(&store->index, path, store->directory, &start, &store->alarm);

	if (result < 0)
		return result;
	store->segments_directory = file_open_directory(store->directory, SEGMENTS_DIRECTORY);
	if (store->segments_directory < 0 && errno == ENOENT)
		store->segments_directory = file_make_directory(store->directory, SEGMENTS_DIRECTORY);
	if (store->segments_directory < 0)
		return alarm_fail_call(&store->alarm, "open its segments");
	result = segments_open(&store->segments, store->segments_directory, &store->alarm);
	if (result < 0)
		return result;

	struct memtable *table = memtable_new();
	struct mark end = start;

	cells_open(&store->cells, edition_open(store->index), table);
	result = replay(store->segments_directory, segments_last(store->segments), &end, table, &harm,
			&store->alarm);
	if (result == 0)
		result = reserve_open(&store->reserve, store->directory, RESERVE_SIZE(store->disk.margin),
				      &store->alarm);
	if (result == 0 && harm)
		result = bridge(store, table, &end, harm);
	if (result < 0)
		return result;
	*replayed = end.segment != start.segment || end.offset != start.offset;
	return log_open(&store->log, store->segments_directory, store->segments, end,
			SEGMENT_SIZE(store->disk.margin), store->reserve, &store->alarm);
}

static uint64_t margin_of(int directory)
{
	struct statvfs device;

	if (fstatvfs(directory, &device) < 0 || device.f_blocks == 0)
		return MARGIN_MOST;
	uint64_t share = (uint64_t)device.f_blocks * device.f_frsize / MARGIN_SHARE;

	return LESSER(GREATER(share, MARGIN_LEAST), MARGIN_MOST);
}

static int assemble(struct store *store, const char *path, bool create)
{
	bool replayed = false;
	int result = alarm_open(&store->alarm);

	if (result == 0)
		result = directory_open(path, create, &store->directory, &store->alarm);
	if (result < 0)
		return result;
	store->disk.margin = margin_of(store->directory);
	result = recover(store, path, &replayed);
	if (result == 0)
		result = place_check(store->directory, &store->copied, &store->alarm);
	if (result < 0)
		return result;

	struct checkpoint_parts parts = {
		.alarm = &store->alarm,
		.cells = &store->cells,
		.index = store->index,
		.log = store->log,
		.reserve = store->reserve,
		.segments = store->segments,
		.segments_directory = store->segments_directory,
	};

	result = checkpointer_open(&store->checkpointer, parts, replayed);
	if (result == 0)
		result = lifeline_open(&store->lifeline, store->directory, &store->alarm);
	return result < 0 ? result : rescuer_open(&store->rescuer, store->directory, &store->alarm);
}

int store_open(const char *path, bool create, struct store **store, char error[STORE_ERROR_MAX])
{
	struct store *made = allocate(sizeof(*made));

	made->disk = operations;
	made->directory = made->segments_directory = -1;
	made->batch_due = NEVER;
	int result = assemble(made, path, create);

	if (result < 0) {
		snprintf(error, STORE_ERROR_MAX, "%s", made->alarm.message);
		store_free(made);
		made = NULL;
	}
	*store = made;
	return result;
}

int store_close(struct store *store)
{
	reserve_set_patience(store->reserve, false);
	cells_sweep(&store->cells);
	sync_all(store);
	checkpointer_wait(store->checkpointer);
	if (checkpointer_run(store->checkpointer, store->now) != NEVER) {
		checkpointer_start(store->checkpointer);
		checkpointer_wait(store->checkpointer);
		checkpointer_run(store->checkpointer, store->now);
	}
	int result = log_wait(store->log) ? 0 : -EIO;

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
	return store->alarm.fd;
}

void store_clear_wake(struct store *store)
{
	alarm_clear(&store->alarm);
}

const char *store_failure(struct store *store)
{
	return alarm_failure(&store->alarm);
}

void store_on_damage(struct store *store, void (*stop)(const char *message))
{
	store->alarm.stop = stop;
}

bool store_copied(const struct store *store)
{
	return store->copied;
}

int store_raise_format(struct store *store, unsigned format)
{
	return directory_raise_format(store->directory, format) ? 0 : -errno;
}

int store_accept_place(struct store *store)
{
	int result = store->copied ? place_accept(store->directory, &store->alarm) : 0;

	if (result == 0)
		store->copied = false;
	return result;
}

const char *store_mishap(const struct store *store)
{
	return *store->mishap ? store->mishap : NULL;
}

void store_keep_lifeline(struct store *store, enum lifeline_part part, struct slice bytes)
{
	lifeline_keep(store->lifeline, part, bytes);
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
	struct alarm alarm = {.fd = -1};
	int directory, result = directory_open(path, false, &directory, &alarm);

	if (result == 0)
		result = directory_start_over(path, directory, aside, &alarm);
	file_close(directory);
	if (result < 0)
		snprintf(error, STORE_ERROR_MAX, "%s", alarm.message);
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
		result = alarm_fail_call(&store->alarm, "record that it is refilled");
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
