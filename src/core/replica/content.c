/* Reads and changes the extents of files. */
#include "core/replica/content.h"

#include "core/model/position.h"

#include <assert.h>
#include <errno.h>
#include <string.h>
#include <sys/stat.h>

/* Bytes that an extent's cells take in a segment. They count as live, or a segment of tiny files would look
 * wasteful however often it was compacted. */
#define EXTENT_OVERHEAD 256
/* A chunk can have an extent for each byte, and is checked again for each part of it that is sent. After
 * this many extents, a check tries to answer without reading the rest. */
#define EXTENTS_FEW 64

void wire_blob(struct wire *wire, struct blob *blob)
{
	wire_u32(wire, &blob->segment);
	wire_u32(wire, &blob->offset);
	wire_bounded(wire, &blob->size, DISK_BLOB_MAX);
	wire_u64(wire, &blob->checksum);
}

static void wire_extent(struct wire *wire, struct extent *extent)
{
	wire_u64(wire, &extent->start);
	wire_blob(wire, &extent->blob);
	wire_u32(wire, &extent->skip);
	wire_stamp(wire, &extent->stamp);
}

static void extent_key(struct key *key, file_id file, uint64_t end)
{
	key_start(key, TAG_EXTENT, file);
	key_add(key, end);
}

static void save_extent(struct replica *replica, file_id file, struct extent extent)
{
	struct wire wire = wire_writer();
	struct key key;

	wire_extent(&wire, &extent);
	extent_key(&key, file, extent.end);
	cells_put_wire(&replica->cells, &key, &wire);
}

bool content_next(struct replica *replica, file_id file, uint64_t offset, struct extent *extent)
{
	struct key key;
	struct cell cell;

	extent_key(&key, file, offset + 1);
	if (offset == UINT64_MAX || !cells_seek(&replica->cells, &key, KEY_HEAD, &cell))
		return false;
	struct wire wire = wire_reader(cell.value);

	*extent = (struct extent){.end = key_number(cell.key, 1)};
	wire_extent(&wire, extent);
	return true;
}

uint64_t content_live_bytes(struct replica *replica, uint32_t segment)
{
	struct key key;

	key_start(&key, TAG_LIVE, segment);
	return cells_get_number(&replica->cells, &key);
}

static void count_live(struct replica *replica, uint32_t segment, int64_t more)
{
	if (segment == 0)
		return;
	uint64_t live = content_live_bytes(replica, segment) + (uint64_t)more;
	struct key key;

	key_start(&key, TAG_LIVE, segment);
	if (live)
		cells_put_number(&replica->cells, &key, live);
	else
		cells_remove(&replica->cells, &key);
}

/* Cut the range [from, to) out of an extent that contains it. */
static void cut_extent(struct replica *replica, file_id file, const struct extent *extent, uint64_t from,
		       uint64_t to)
{
	struct extent head = *extent, tail = *extent;
	struct key key;

	head.end = from;
	if (head.start < head.end)
		save_extent(replica, file, head);
	tail.start = to;
	tail.skip += extent_missing(extent) ? 0 : (uint32_t)(to - extent->start);
	if (tail.start < tail.end) {
		save_extent(replica, file, tail);
	} else {
		extent_key(&key, file, extent->end);
		cells_remove(&replica->cells, &key);
	}
	int64_t more_extents = (head.start < head.end) + (tail.start < tail.end) - 1;

	count_live(replica, extent->blob.segment, more_extents * EXTENT_OVERHEAD - (int64_t)(to - from));
}

size_t content_clear(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to, size_t most)
{
	struct extent extent;
	size_t count = 0;

	while (count < most && from < to && content_next(replica, inode->id, from, &extent) &&
	       extent.start < to) {
		uint64_t start = GREATER(from, extent.start), end = LESSER(to, extent.end);

		cut_extent(replica, inode->id, &extent, start, end);
		inode->allocated -= end - start;
		*(extent_missing(&extent) ? &inode->missing : &inode->held) -= end - start;
		from = end;
		count++;
	}
	return count;
}

/* The range for which a blob was written, so that compaction can find the extents that still use it. */
struct blob_origin {
	file_id file;
	uint64_t start, end;
};

static void wire_origin(struct wire *wire, struct blob_origin *origin)
{
	wire_u64(wire, &origin->file);
	wire_u64(wire, &origin->start);
	wire_u64(wire, &origin->end);
}

static void blob_key(struct key *key, uint32_t segment, uint32_t offset)
{
	key_start(key, TAG_BLOB, segment);
	key_add(key, offset);
}

/* Save an extent for a whole blob, and the blob's origin. It does not touch the inode. */
static void put_blob(struct replica *replica, file_id file, uint64_t offset, const struct blob *blob,
		     struct stamp stamp)
{
	struct blob_origin origin = {file, offset, offset + blob->size};
	struct wire wire = wire_writer();
	struct key key;

	save_extent(replica, file,
		    (struct extent){.start = offset, .end = origin.end, .blob = *blob, .stamp = stamp});
	count_live(replica, blob->segment, blob->size + EXTENT_OVERHEAD);
	wire_origin(&wire, &origin);
	blob_key(&key, blob->segment, blob->offset);
	cells_put_wire(&replica->cells, &key, &wire);
}

void content_put(struct replica *replica, struct inode *inode, uint64_t offset, const struct blob *blob,
		 struct stamp stamp)
{
	if (inode->held || inode->missing)
		content_clear(replica, inode, offset, offset + blob->size, SIZE_MAX);
	put_blob(replica, inode->id, offset, blob, stamp);
	inode->allocated += blob->size;
	inode->held += blob->size;
}

/* Save a missing extent. It is merged with a missing extent of the same record that ends where it starts. */
static void put_missing(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to,
			struct stamp stamp)
{
	struct extent missing = {.start = from, .end = to, .stamp = stamp}, before;

	if (inode->held || inode->missing)
		content_clear(replica, inode, from, to, SIZE_MAX);
	if (from && inode->missing && content_next(replica, inode->id, from - 1, &before) &&
	    before.end == from && extent_missing(&before) && stamp_equal(before.stamp, stamp)) {
		cut_extent(replica, inode->id, &before, before.start, before.end);
		missing.start = before.start;
	}
	save_extent(replica, inode->id, missing);
	inode->allocated += to - from;
	inode->missing += to - from;
}

void content_put_missing(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to,
			 struct stamp stamp)
{
	struct extent extent;

	for (uint64_t at = from;
	     inode->held && at < to && content_next(replica, inode->id, at, &extent) && extent.start < to;
	     at = extent.end) {
		if (extent_missing(&extent) || !stamp_equal(extent.stamp, stamp))
			continue;
		if (from < extent.start)
			put_missing(replica, inode, from, extent.start, stamp);
		from = extent.end;
	}
	if (from < to)
		put_missing(replica, inode, from, to, stamp);
}

void content_evict(struct replica *replica, struct inode *inode, const struct extent *extent)
{
	assert(!extent_missing(extent));
	put_missing(replica, inode, extent->start, extent->end, extent->stamp);
}

bool content_fill(struct replica *replica, struct inode *inode, uint64_t offset, struct slice bytes,
		  struct stamp stamp, bool verify)
{
	struct disk *disk = replica->cells.disk;
	uint64_t end = offset + bytes.size;
	struct extent extent;
	struct slice old;
	bool took = false;

	for (uint64_t at = offset;
	     at < end && content_next(replica, inode->id, at, &extent) && extent.start < end;
	     at = extent.end) {
		uint64_t from = GREATER(at, extent.start), to = LESSER(end, extent.end);

		if (!stamp_equal(extent.stamp, stamp) ||
		    !(extent_missing(&extent) || (verify && content_read(replica, &extent, &old) != 0)))
			continue;
		struct blob blob = disk->append(disk, slice_of(bytes.data + (from - offset), to - from));

		content_put(replica, inode, from, &blob, stamp);
		took = true;
	}
	return took;
}

/* Whether the range ends in a missing extent. Content is fetched from the front, so that is the likeliest
 * place for one. */
static bool ends_missing(struct replica *replica, const struct inode *inode, uint64_t from, uint64_t to)
{
	uint64_t end = LESSER(to, inode->size);
	struct extent last;

	return from < end && content_next(replica, inode->id, end - 1, &last) && last.start < end &&
	       extent_missing(&last);
}

int content_check(struct replica *replica, file_id file, uint64_t from, uint64_t to, bool verify)
{
	struct extent extent;
	struct slice bytes;
	struct inode inode;
	int result = 0, passed = 0;

	for (; from < to && content_next(replica, file, from, &extent) && extent.start < to;
	     from = extent.end) {
		if (!verify && ++passed == EXTENTS_FEW && replica_stat(replica, file, &inode) == 0) {
			if (!inode.missing)
				return 0;
			if (ends_missing(replica, &inode, from, to))
				return -ENOMEDIUM;
		}
		int error = verify || extent_missing(&extent) ? content_read(replica, &extent, &bytes) : 0;

		if (error && error != -EAGAIN)
			return error;
		result = result ? result : error;
	}
	return result;
}

int content_read(struct replica *replica, const struct extent *extent, struct slice *bytes)
{
	const struct blob *blob = &extent->blob, *cached = &replica->last_blob;

	if (extent_missing(extent))
		return -ENOMEDIUM;
	if (!replica->blob_bytes)
		replica->blob_bytes = allocate(DISK_BLOB_MAX);
	if (cached->segment != blob->segment || cached->offset != blob->offset) {
		int error = replica->cells.disk->read(replica->cells.disk, blob, replica->blob_bytes);

		replica->last_blob = error ? (struct blob){0} : *blob;
		if (error)
			return error;
	}
	*bytes = slice_of(replica->blob_bytes + extent->skip, extent->end - extent->start);
	return 0;
}

int64_t content_evacuate(struct replica *replica, uint32_t segment, file_id *file, uint64_t *failed_at)
{
	struct disk *disk = replica->cells.disk;
	struct blob_origin origin = {0};
	struct extent extent;
	struct key key;
	struct cell cell;
	int64_t written = 0;

	blob_key(&key, segment, 0);
	if (!cells_seek(&replica->cells, &key, KEY_HEAD, &cell))
		return -ENOENT;
	uint32_t offset = (uint32_t)key_number(cell.key, 1);
	struct wire wire = wire_reader(cell.value);

	wire_origin(&wire, &origin);
	for (uint64_t at = origin.start;
	     content_next(replica, origin.file, at, &extent) && extent.start < origin.end; at = extent.end) {
		struct slice bytes;

		if (extent.blob.segment != segment || extent.blob.offset != offset)
			continue;
		int error = content_read(replica, &extent, &bytes);

		*file = origin.file;
		*failed_at = extent.start;
		if (error)
			return error;
		struct blob moved = disk->append(disk, bytes);

		put_blob(replica, origin.file, extent.start, &moved, extent.stamp);
		count_live(replica, segment, -(int64_t)bytes.size - EXTENT_OVERHEAD);
		written += (int64_t)bytes.size;
	}
	blob_key(&key, segment, offset);
	cells_remove(&replica->cells, &key);
	return written;
}

static int copy_out(struct replica *replica, const struct extent *extent, uint64_t from, uint64_t to,
		    uint8_t *out)
{
	struct slice bytes;

	if (!extent_missing(extent) && to - from == extent->blob.size)
		return replica->cells.disk->read(replica->cells.disk, &extent->blob, out);
	int error = content_read(replica, extent, &bytes);

	if (!error)
		memcpy(out, bytes.data + (from - extent->start), to - from);
	return error;
}

ssize_t replica_read(struct replica *replica, file_id file, uint64_t offset, size_t size, uint8_t *out)
{
	struct inode inode;
	struct extent extent;
	int error = replica_stat(replica, file, &inode);

	if (error || offset >= inode.size)
		return error;
	uint64_t end = offset + LESSER(size, inode.size - offset), at = offset;

	while (at < end && content_next(replica, file, at, &extent) && extent.start < end) {
		uint64_t from = GREATER(at, extent.start), to = LESSER(end, extent.end);
		int failure = copy_out(replica, &extent, from, to, out + (from - offset));

		/* Go on after -EAGAIN, so that the disk reads all the blobs at once. */
		if (failure && failure != -EAGAIN)
			return failure;
		error = error ? error : failure;
		memset(out + (at - offset), 0, from - at);
		at = to;
	}
	if (at < end)
		memset(out + (at - offset), 0, end - at);
	return error ? error : (ssize_t)(end - offset);
}

int64_t replica_seek(struct replica *replica, file_id file, uint64_t offset, bool hole)
{
	struct inode inode;
	struct extent extent;
	int error = replica_stat(replica, file, &inode);

	if (error || offset >= inode.size)
		return error ? error : -ENXIO;
	if (!hole)
		return content_next(replica, file, offset, &extent) ? (int64_t)GREATER(offset, extent.start)
								    : -ENXIO;
	if (inode.allocated == inode.size)
		return (int64_t)inode.size;
	while (content_next(replica, file, offset, &extent) && extent.start <= offset)
		offset = extent.end;
	return (int64_t)offset;
}

/* Point the extents of a range at a blob that has all its bytes. They keep their stamps. */
static void repoint_extents(struct replica *replica, struct blob_origin origin, const struct blob *blob)
{
	struct wire wire = wire_writer();
	struct extent extent;
	struct key key;

	for (uint64_t at = origin.start; at < origin.end && content_next(replica, origin.file, at, &extent);
	     at = extent.end) {
		int64_t live = (int64_t)(extent.end - extent.start) + EXTENT_OVERHEAD;

		count_live(replica, extent.blob.segment, -live);
		count_live(replica, blob->segment, live);
		extent.blob = *blob;
		extent.skip = (uint32_t)(extent.start - origin.start);
		save_extent(replica, origin.file, extent);
	}
	wire_origin(&wire, &origin);
	blob_key(&key, blob->segment, blob->offset);
	cells_put_wire(&replica->cells, &key, &wire);
}

int content_defragment(struct replica *replica, file_id file, uint64_t *at, uint64_t end)
{
	struct disk *disk = replica->cells.disk;
	uint8_t bytes[DISK_BLOB_MAX];
	struct extent extent;

	if (!content_next(replica, file, *at, &extent) || extent.start >= end) {
		*at = end;
		return 0;
	}
	struct blob_origin run = {file, extent.start, extent.end};

	while (run.end < end && content_next(replica, file, run.end, &extent) && extent.start == run.end &&
	       extent.end - run.start <= sizeof(bytes))
		run.end = extent.end;
	ssize_t size =
		replica_read(replica, file, run.start, LESSER(run.end - run.start, sizeof(bytes)), bytes);

	if (size == -EAGAIN)
		return -EAGAIN;
	if (size > 0 && (uint64_t)size == run.end - run.start) {
		struct blob blob = disk->append(disk, slice_of(bytes, (size_t)size));

		repoint_extents(replica, run, &blob);
	}
	*at = run.end;
	return 0;
}

bool replica_knows_holes(struct replica *replica, file_id file)
{
	struct inode inode;

	return replica_stat(replica, file, &inode) != 0 || S_ISDIR(inode.mode) ||
	       inode.held + inode.missing <= inode.allocated;
}
