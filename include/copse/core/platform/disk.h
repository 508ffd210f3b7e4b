/* What the core needs of a store: a sorted map of small cells, and blobs of file content. The daemon and the
 * simulator each fill this table.
 *
 * No call waits for the device, and a change can be read back at once. Changes reach the device in batches
 * that end only between calls into the core, so a crash leaves all changes up to some such point and none
 * after it. */
#ifndef COPSE_CORE_PLATFORM_DISK_H
#define COPSE_CORE_PLATFORM_DISK_H

#include "copse/core/util/base.h"

#define DISK_KEY_MAX 300         /* Bytes: a prefix and a file name. */
#define DISK_VALUE_MAX (4 * MIB) /* The council's snapshot is the largest; most are under 100 bytes. */
#define DISK_BLOB_MAX (64 * KIB) /* A read verifies a whole blob, so this bounds the cost of a small one. */

/* Bytes that never change, in a segment. */
struct blob {
	uint32_t segment; /* From 1; later blobs never lie in earlier segments. */
	uint32_t offset;
	uint32_t size;
	uint64_t checksum;
};

struct segment {
	uint32_t id;
	uint64_t size; /* Bytes on the device, including the store's own overhead. */
	bool sealed;   /* No more is appended. All but the last are sealed. */
};

/* A read transaction: the cells as they were when it was opened. It keeps no blobs. */
struct read_txn;

struct disk {
	/* The slices that are returned last until the next put or remove, or until the core returns to its
	 * caller. With a NULL `txn` these read the present state. */
	bool (*get)(struct disk *disk, struct read_txn *txn, struct slice key, struct slice *value);
	/* The first cell at or after `from` whose key shares the first `prefix` bytes of `from`. */
	bool (*seek)(struct disk *disk, struct read_txn *txn, struct slice from, size_t prefix,
		     struct slice *key, struct slice *value);
	/* The arguments may be slices that this disk returned. */
	void (*put)(struct disk *disk, struct slice key, struct slice value);
	void (*remove)(struct disk *disk, struct slice key);

	struct blob (*append)(struct disk *disk, struct slice bytes);
	/* Copy out and verify a whole blob. -EIO: it is damaged or gone. -EAGAIN: it is not in memory and is
	 * being read from the device; the store's owner is woken when it is worth asking again. */
	int (*read)(struct disk *disk, const struct blob *blob, uint8_t *out);

	/* Ask that all changes so far become durable. Returns a ticket, never lower than an earlier one;
	 * they are durable once synced() reaches it. */
	uint64_t (*sync)(struct disk *disk);
	uint64_t (*synced)(struct disk *disk);
	/* The highest ticket so far, counting the syncs that the store makes by itself. */
	uint64_t (*sync_asked)(struct disk *disk);

	/* Whether changes are piling up in memory. Work that can wait should wait until the store's owner is
	 * next woken. */
	bool (*busy)(struct disk *disk);
	/* Free bytes on the device, as measured lately. */
	uint64_t (*room)(struct disk *disk);
	/* Bytes in the segments, counting those that are dropped until their space returns. */
	uint64_t (*used)(struct disk *disk);
	/* Bytes that new content must leave free, so that files can still be removed and their space
	 * reclaimed. */
	uint64_t margin;

	struct read_txn *(*open_read_txn)(struct disk *disk);
	void (*close_read_txn)(struct disk *disk, struct read_txn *txn);

	/* The first segment with an id above `after` that has not been dropped. */
	bool (*next_segment)(struct disk *disk, uint32_t after, struct segment *segment);
	/* Start a new segment, so that the last one can be dropped. */
	void (*seal)(struct disk *disk);
	/* Drop a sealed segment to which no cell refers any more. Its space returns within seconds, but not
	 * before the changes so far are durable without it. After a crash it may be listed again. */
	void (*drop)(struct disk *disk, uint32_t segment);
};

#endif
