/* The replica as the core changes it: inodes (inodes.c), content (content.c), directory entries
 * (entries.c) and xattrs (xattrs.c). A function that takes an inode updates it, and the caller saves it. */
#ifndef COPSE_CORE_REPLICA_FILES_H
#define COPSE_CORE_REPLICA_FILES_H

#include "copse/core/model/view.h"
#include "core/gc/defragment.h"
#include "core/model/position.h"
#include "core/replica/cells.h"
#include "core/replica/inheritance.h"

/* A file with no name and no content. Only its root may move a directory to another parent, so that
 * such moves have one order and make no cycle. */
#define RENAME_TOKEN ((file_id)2)
#define FIRST_STREAM 1 /* The founder's, which every view has. */
#define ABSENCES 8192
#define RENEWAL_RUNS 256 /* Files. Several peers can each renew RENEWALS_MAX at once. */

/* Records of one file that follow each other, and that all renew locks. */
struct renewal_run {
	struct stamp before, last; /* The file's stamp before the first, and after the last. */
	session_id least_session;  /* None of them renewed into an earlier one. */
};

struct replica {
	struct cells cells;
	struct observer *observer;

	bool own;              /* What to tell the observer. */
	bool has_policies;     /* FLAG_POLICIES */
	uint64_t orphan_round; /* See TAG_ORPHAN. */
	bool orphans_waiting;  /* There may be some. */
	bool misplaced_waiting;
	struct fragmentation fragmentation;
	struct inheritance_cache inherited;
	/* Called when a regular file that is in use loses its last name. */
	void (*orphan_in_use)(struct replica *replica, file_id file);
	/* Called with each inode as it is saved, and as it is dropped. */
	void (*saved)(struct replica *replica, const struct inode *inode);
	void (*dropped)(struct replica *replica, const struct inode *inode);
	/* Called when a file's table of locks has changed. */
	void (*locks_changed)(struct replica *replica, file_id file);
	/* The latest ones, in a ring. To forget one is safe: it can only make a renewal fail. */
	struct renewal_run renewal_runs[RENEWAL_RUNS];
	uint32_t next_renewal_run;
	/* An edge's: it has only some inodes and entries, and takes the counts of names as it is told. */
	bool sparse;
	uint64_t *absences; /* There, ABSENCES hashes of names that are known to be free. */
	/* The blob last read in part, since the next read is likely to want the next part. */
	struct blob last_blob;
	uint8_t *blob_bytes;
};

void replica_format(const struct cells *cells, const struct volume *volume, bool borrowed);
void replica_open(struct replica *replica, struct cells cells);
void replica_make_sparse(struct replica *replica);
void replica_close(struct replica *replica);
bool replica_in_use(struct replica *replica, file_id file);

void wire_inode(struct wire *wire, struct inode *inode);
void inode_save(struct replica *replica, const struct inode *inode);
/* The inode with the lowest id above `after`. */
bool inode_next(struct replica *replica, file_id after, struct inode *inode);
void inode_report(struct replica *replica, file_id file, uint64_t offset, uint64_t length);
void inode_report_overwrite(struct replica *replica, file_id file, uint64_t from, uint64_t to);
bool inode_nameless(const struct inode *inode);
void inode_mark_orphan(struct replica *replica, const struct inode *inode);
/* Have the file, and all below it if `deep`, moved to the streams that their policies name. */
void inode_mark_misplaced(struct replica *replica, file_id file, bool deep);
bool naming_later(const struct naming *a, const struct naming *b);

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

void wire_entry(struct wire *wire, struct entry *entry);
/* The same for one from another peer, which is checked. */
void wire_foreign_entry(struct wire *wire, struct entry *entry);
bool entry_at(struct replica *replica, file_id directory, uint64_t cookie, struct entry *entry);
/* The directory with the lowest id above `after` that holds a name of the file, or 0. */
file_id entry_next_parent(struct replica *replica, file_id file, file_id after);
/* The directory that holds one of the file's names, or 0. */
file_id entry_parent(struct replica *replica, file_id file);
/* One of its names in that directory. */
bool entry_of(struct replica *replica, file_id file, file_id directory, struct entry *entry);
/* Add an entry, or replace the one with its name, and count the names of the files concerned.
 * With a `naming`, record it in those files. */
void entry_put(struct replica *replica, struct inode *directory, const struct entry *entry,
	       const struct naming *naming);
bool entry_remove(struct replica *replica, struct inode *directory, struct slice name,
		  const struct naming *naming);
/* Remove at most `most` entries whose cookies are in [from, to). Returns how many went. */
size_t entry_clear(struct replica *replica, struct inode *directory, uint64_t from, uint64_t to, size_t most);

/* Put in an entry as another replica has it, in the place of any with its name or its cookie. */
void entry_take(struct replica *replica, struct inode *directory, const struct entry *entry);
/* On an edge, remember that a name is free, or forget that. */
void entry_note_absence(struct replica *replica, file_id directory, struct slice name, bool absent);

void xattr_change(struct replica *replica, struct inode *inode, const struct xattr_change *change);
/* On an edge, note an xattr whose value must be fetched. */
void xattr_put_missing(struct replica *replica, struct inode *inode, struct slice name);
bool xattr_first_missing(struct replica *replica, file_id file, struct slice *name);
/* Whether its value is read by calls that cannot wait for it, so that an edge must always have it. */
bool xattr_essential(struct slice name);
void xattr_clear(struct replica *replica, struct inode *inode);

#endif
