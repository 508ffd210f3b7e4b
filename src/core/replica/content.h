/* A file's content, as extents that point into blobs. */
#ifndef COPSE_CORE_REPLICA_CONTENT_H
#define COPSE_CORE_REPLICA_CONTENT_H

#include "core/replica/replica_state.h"

/* The bytes from `start` to `end` of a file are in `blob`, from `skip` on. A hollow extent has no blob: its
 * bytes are on other peers, where the file, the offset and the stamp name them. */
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
/* Make a hole, in at most `most` extents. Returns how many it touched. */
size_t content_clear(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to, size_t most);
/* Lay a whole new blob over the file at `offset`. */
void content_put(struct replica *replica, struct inode *inode, uint64_t offset, const struct blob *blob,
		 struct stamp stamp);
/* Note that a record wrote [from, to). Bytes of that record that are here stay. */
void content_put_missing(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to,
			 struct stamp stamp);
/* Give up an extent's bytes. */
void content_evict(struct replica *replica, struct inode *inode, const struct extent *extent);
/* Take in at most a blob's worth of a record's bytes, where the file still has them and this replica does
 * not. With `verify`, also where they cannot be read. Returns whether it took any. */
bool content_fill(struct replica *replica, struct inode *inode, uint64_t offset, struct slice bytes,
		  struct stamp stamp, bool verify);
/* Whether [from, to) is here: 0 or -ENOMEDIUM. With `verify` it is read, so also -EAGAIN or -EIO. */
int content_check(struct replica *replica, file_id file, uint64_t from, uint64_t to, bool verify);
/* Write anew what files still use of the first blob that is listed for a segment, and unlist it.
 * Returns the bytes written, -ENOENT if none is listed, or an error of content_read() and where. */
int64_t content_evacuate(struct replica *replica, uint32_t segment, file_id *file, uint64_t *failed_at);
uint64_t content_live_bytes(struct replica *replica, uint32_t segment);
/* Write the first adjacent extents after `*at` that start before `end` anew, as one blob, and move `*at` past
 * them, or to `end` if there are none. After -EAGAIN it has not moved; what cannot be read is passed over. */
int content_defragment(struct replica *replica, file_id file, uint64_t *at, uint64_t end);

#endif
