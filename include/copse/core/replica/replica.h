/* This peer's copy of the volume, for reading. Every call is local and returns at once.
 * A file that is not held gives -ESTALE, and what must first be fetched gives -ENOMEDIUM.
 * Slices last until the next call into the core that is not a read. */
#ifndef COPSE_CORE_REPLICA_REPLICA_H
#define COPSE_CORE_REPLICA_REPLICA_H

#include "copse/core/model/change.h"
#include "copse/core/model/view.h"

#include <sys/types.h>

/* The latest change to a file's names. Those of different roots are ordered by rank, then by stream. */
struct naming {
	uint64_t rank;
	struct stamp stamp;
	struct walltime time;
};

struct inode {
	file_id id;
	uint32_t mode, uid, gid;
	uint64_t rdev;
	uint64_t size;
	uint64_t allocated; /* Bytes of content that are not holes. */
	struct walltime atime, mtime;
	uint64_t version;
	uint32_t xattr_bytes; /* The size of its listxattr(2) answer. */
	/* Bytes of content that this replica has, and has not. Of a directory on an edge, `lacking` is the
	 * first cookie from which entries may be missing here, or 0. */
	uint64_t held, lacking;

	/* The rest is the core's. */
	struct walltime changed; /* See inode_ctime(). */
	stream_id stream;
	int64_t epoch_base;
	session_id ephemeral_session; /* It is removed when this session ends; or 0. */
	uint64_t last_cookie;
	struct stamp created, stamp;          /* Its first record and its latest. */
	struct stamp edited;                  /* The latest that raised its version. */
	struct stamp arrived, arrived_before; /* The latest two that gave it to a stream. */
	struct {
		uint32_t mode, uid, gid;
		struct walltime time;
	} first; /* As it was made. */
	/* Names belong to their directories' roots, so each replica derives these from the entries. */
	uint32_t names, subdirectories;
	struct naming named;
};

/* A policy is set and removed as the xattr POLICY_PREFIX + name, whose value the core checks. */
#define POLICY_PREFIX "user.copse.policy."
#define POLICY_TEXT_MAX (PEER_NAME_MAX + 1)

uint32_t inode_nlink(const struct inode *inode);
struct walltime inode_ctime(const struct inode *inode);

struct entry {
	uint64_t cookie; /* From 1, rising in order of creation. It stays when a rename replaces the file. */
	struct slice name;
	file_id file;
	uint32_t type; /* The S_IFMT bits. */
	struct stamp stamp;
};

struct record;

/* Who is told of each change as it is applied. It may read the replica only after the core returns.
 * `own` marks the effect of a call of this peer that is about to complete with success. */
struct observer {
	/* Its attributes or xattrs changed, and so did `length` bytes at `offset`. A new size is reported
	 * as a change from the smaller size on, with a length of UINT64_MAX. */
	void (*file_changed)(struct observer *observer, file_id file, uint64_t offset, uint64_t length,
			     bool own);
	/* `was` or `now` is 0 for none. The directory and both files are also reported as changed. */
	void (*entry_changed)(struct observer *observer, file_id directory, struct slice name, file_id was,
			      file_id now, bool own);
	/* Whether a file with no name must be kept for a program here. Asked again until it says no. */
	bool (*in_use)(struct observer *observer, file_id file);
	/* May be NULL. An edge is about to let go of a name and its file, which stay in the volume. */
	void (*forgotten)(struct observer *observer, file_id directory, struct slice name, file_id file);
	/* May be NULL. A record that is not `own` has replaced or cut off just these bytes. file_changed()
	 * follows, and may name more. A catch-up does not call this. */
	void (*overwritten)(struct observer *observer, file_id file, uint64_t from, uint64_t to);
	/* May be NULL. This peer has just ordered and applied a record, and this may read the replica. */
	void (*ordered)(struct observer *observer, const struct record *record);
};

struct replica;

int replica_stat(struct replica *replica, file_id file, struct inode *inode);
/* -ENOENT if there is no such name. */
int replica_lookup(struct replica *replica, file_id directory, struct slice name, struct entry *entry);
/* The entry with the lowest cookie above `after`, of those held. There are none for "." and "..". */
bool replica_next_entry(struct replica *replica, file_id directory, uint64_t after, struct entry *entry);
/* One of the file's names and the directory that holds it; false for the top and the nameless. */
bool replica_parent(struct replica *replica, file_id file, file_id *directory, struct entry *entry);
/* One of its paths from the top, which is "". The caller frees it. NULL if it has none. */
char *replica_path(struct replica *replica, file_id file);
/* The same, and add to `steps` the directories that it has passed, even if it finds no path. */
char *replica_trace_path(struct replica *replica, file_id file, size_t *steps);

/* Content, or a symbolic link's target; short only at the end. -EAGAIN and -EIO are as in disk.h. */
ssize_t replica_read(struct replica *replica, file_id file, uint64_t offset, size_t size, uint8_t *out);
/* As lseek(2) with SEEK_HOLE or SEEK_DATA, -ENXIO included. */
int64_t replica_seek(struct replica *replica, file_id file, uint64_t offset, bool hole);
/* False if an edge takes some of them for data that it has not fetched. */
bool replica_knows_holes(struct replica *replica, file_id file);

/* -ENODATA if it has none of that name. An edge knows all names, but may have to fetch a value. */
int replica_xattr(struct replica *replica, file_id file, struct slice name, struct slice *value);
/* The first name above `after`. */
bool replica_next_xattr(struct replica *replica, file_id file, struct slice after, struct slice *name);

#endif
