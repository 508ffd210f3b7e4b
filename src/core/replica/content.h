/* A file's content, as extents that point into blobs. Extents never overlap, and a gap between them is a
 * hole. A function that takes an inode keeps its counts of bytes up to date. */
#ifndef COPSE_CORE_REPLICA_CONTENT_H
#define COPSE_CORE_REPLICA_CONTENT_H

#include "core/replica/replica_state.h"

/* The bytes from `start` to `end` of a file are in `blob`, from the offset `skip` on, and the record `stamp`
 * wrote them. A missing extent has no blob: its bytes are on other peers, where the file, the offset and the
 * stamp identify them. */
struct extent {
	uint64_t start, end;
	struct blob blob;
	uint32_t skip;
	struct stamp stamp;
};

static inline bool extent_missing(const struct extent *extent)
{
	return extent->blob.segment == 0;
}

void wire_blob(struct wire *wire, struct blob *blob);

/* The first extent that ends after `offset`. */
bool content_next(struct replica *replica, file_id file, uint64_t offset, struct extent *extent);
/* The extent's bytes, which last until the next read. Errors are as for replica_read(). */
int content_read(struct replica *replica, const struct extent *extent, struct slice *bytes);
/* Returns 0 if all of [from, to) is here, and else -ENOMEDIUM. With `verify` it reads the content, so it may
 * also return -EAGAIN or -EIO. */
int content_check(struct replica *replica, file_id file, uint64_t from, uint64_t to, bool verify);

/* Write a whole new blob to the file at `offset`, over whatever is there. */
void content_put(struct replica *replica, struct inode *inode, uint64_t offset, const struct blob *blob,
		 struct stamp stamp);
/* Note that a record wrote [from, to), without its data. Bytes of that record that are already here stay. */
void content_put_missing(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to,
			 struct stamp stamp);
/* Make [from, to) a hole, but stop after `most` extents. Returns how many it touched. */
size_t content_clear(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to, size_t most);

/* Store fetched bytes of a record, at most a blob's worth, wherever the file has a missing extent of that
 * record. With `verify`, also replace those that cannot be read. Returns whether it stored any. */
bool content_fill(struct replica *replica, struct inode *inode, uint64_t offset, struct slice bytes,
		  struct stamp stamp, bool verify);
/* Turn an extent into a missing one. */
void content_evict(struct replica *replica, struct inode *inode, const struct extent *extent);

/* The bytes of a segment that extents still use, with an allowance for their cells. */
uint64_t content_live_bytes(struct replica *replica, uint32_t segment);
/* For compaction: copy what files still use of the first blob that is listed for a segment, and take that
 * blob off the list. Returns the bytes written, or -ENOENT if no blob is listed. If content_read() fails, it
 * returns that error, and `*file` and `*failed_at` say where. */
int64_t content_evacuate(struct replica *replica, uint32_t segment, file_id *file, uint64_t *failed_at);
/* Rewrite as one blob the first adjacent extents after `*at` that start before `end`. Then move `*at` past
 * them, or to `end` if there are none. After -EAGAIN `*at` has not moved. What cannot be read is skipped. */
int content_defragment(struct replica *replica, file_id file, uint64_t *at, uint64_t end);

#endif
