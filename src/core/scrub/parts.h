/* Replicas are compared part by part. A part has one encoding, which is the same on all replicas that have
 * its file at the same stamp, however they have cut the content into extents. Its digest is a hash of that
 * encoding, and a repair copies the encoding itself. Locks and link counts are in no part. */
#ifndef COPSE_CORE_SCRUB_PARTS_H
#define COPSE_CORE_SCRUB_PARTS_H

#include "core/replica/content.h"

#define PARTS_MAX 512                    /* In one message. */
#define PART_ITEMS_MAX 512               /* Entries or ranges in one part. All peers must agree on this. */
#define PART_BYTES_MAX MIB               /* Only a file's xattrs can exceed it. Those are not compared. */
#define PART_BUDGET ((int64_t)(4 * MIB)) /* The cost of the parts that are read in one run. */
#define PART_CELL_COST 1024              /* The bytes that a cell counts for. */

/* The numbers are on the wire. */
enum part_kind {
	PART_ATTRIBUTES, /* The inode, then each xattr. It is empty if a name leads to no inode. */
	/* A directory's entries in a range of cookies. For other files, which record wrote which bytes of a
	 * range, whether or not those are held here. */
	PART_INDEX,
	PART_CONTENT, /* The bytes of a range of at most CHUNK, with zeros for holes. */
	PART_KINDS,
};

struct part {
	file_id file;
	uint32_t kind;      /* enum part_kind */
	uint64_t from, to;  /* `to` is not included. Attributes range from 0 to UINT64_MAX. */
	struct stamp stamp; /* The file's stamp at the replica that has read the part; zero with no inode. */
};

void wire_part(struct wire *wire, struct part *part);
/* The items of the encodings. A directory's entry is followed by whether a lookup of its name finds it. */
void wire_part_xattr(struct wire *wire, struct xattr_change *xattr);
void wire_part_entry(struct wire *wire, struct entry *entry, bool *found);
void wire_part_range(struct wire *wire, struct extent *range);

/* The file's inode. If there is none, all but the id is zero. */
struct inode part_inode(struct replica *replica, file_id file);
/* Whether a lookup of the entry's name finds that entry. */
bool part_entry_found(struct replica *replica, file_id directory, const struct entry *entry);

/* Narrow a part of content to the first bytes of it that are held here. If it starts with bytes that are not,
 * return false, with `to` at the end of those. What this and part_read() cost is taken from `*budget`. */
bool part_narrow(struct replica *replica, struct part *part, int64_t *budget);
/* Encode a part and set its stamp. A long index is cut short by lowering `to`. The caller gets the reference
 * to `*bytes`, which is NULL after an error. -ESTALE: the file has no name here. -E2BIG: see PART_BYTES_MAX.
 * Other errors are as for replica_read(). */
int part_read(struct replica *replica, struct part *part, struct buffer **bytes, int64_t *budget);
uint64_t part_digest(const struct part *part, struct slice bytes);

#endif
