/* Reading this peer's copy of the volume. Every call is local and returns at once. Reading the inode or the
 * content of a file that is not here gives -ESTALE, and reading what must first be fetched gives -ENOMEDIUM.
 * Slices last until the next call into the core that is not a read. */
#ifndef COPSE_CORE_REPLICA_REPLICA_H
#define COPSE_CORE_REPLICA_REPLICA_H

#include "copse/core/model/change.h"
#include "copse/core/model/view.h"

#include <sys/types.h>

/* The latest change to a file's names. Different roots can make such changes, so the later of two is the one
 * with the higher rank, and then the one with the higher stream. */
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
	/* Bytes of content that this replica has, and that it lacks. For a directory on an edge, `missing` is
	 * instead the first cookie from which entries may be missing here, or 0 if none are. */
	uint64_t held, missing;

	/* Only the core uses the remaining fields. */
	struct walltime changed; /* See inode_ctime(). */
	stream_id stream;
	int64_t epoch_base; /* Added to the stream's epoch, so that the file's keeps rising when it moves. */
	session_id ephemeral_session;         /* The file is removed when this session ends; or 0. */
	uint64_t last_cookie;                 /* The highest that this directory has given to an entry. */
	struct stamp created, stamp;          /* Its first record and its latest. */
	struct stamp edited;                  /* The latest record that raised its version. */
	struct stamp arrived, arrived_before; /* The latest two records that put it in a stream. */
	struct {
		uint32_t mode, uid, gid;
		struct walltime time;
	} first; /* The attributes that it was created with. */
	/* Names belong to their directories' roots, so each replica derives these from the entries. */
	uint32_t names, subdirectories;
	struct naming named;
};

/* A policy is set and removed as the xattr POLICY_PREFIX + name, whose value the core checks. */
#define POLICY_PREFIX "user.copse.policy."
#define POLICY_TEXT_MAX (PEER_NAME_MAX + 1)
/* This policy is the whole volume's and lies in the view, so it is set with peer_set_min_copies(). */
#define MIN_COPIES_XATTR POLICY_PREFIX "min_copies"

/* Returns the number, or -EINVAL. */
int policy_parse_min_copies(struct slice value);

uint32_t inode_nlink(const struct inode *inode);
struct walltime inode_ctime(const struct inode *inode);

struct entry {
	uint64_t cookie; /* From 1, and higher for later entries. It stays when a rename replaces the file. */
	struct slice name;
	file_id file;
	uint32_t type; /* The S_IFMT bits. */
	struct stamp stamp;
};

struct record;

/* Callbacks that report each change as it is applied. They may read the replica only after the core returns.
 * `own` marks the effect of a call of this peer that is about to complete with success. */
struct observer {
	/* The file's attributes or xattrs changed, and so did `length` bytes at `offset`. A new size is
	 * reported as a change from the smaller size on, with a length of UINT64_MAX. */
	void (*file_changed)(struct observer *observer, file_id file, uint64_t offset, uint64_t length,
			     bool own);
	/* The name referred to `was` and refers to `now`, where 0 is no file. The directory and both files
	 * are also reported as changed. */
	void (*entry_changed)(struct observer *observer, file_id directory, struct slice name, file_id was,
			      file_id now, bool own);
	/* Whether a program here still uses a file that has no name. It is asked again until it says no. */
	bool (*in_use)(struct observer *observer, file_id file);
	/* May be NULL. An edge is about to drop its copy of a name and its file, which stay in the volume. */
	void (*forgotten)(struct observer *observer, file_id directory, struct slice name, file_id file);
	/* May be NULL. A record that is not `own` has replaced or cut off exactly these bytes. file_changed()
	 * follows, and may report a wider range. A catch-up does not call this. */
	void (*overwritten)(struct observer *observer, file_id file, uint64_t from, uint64_t to);
	/* May be NULL. This peer has just ordered and applied a record. This callback may read the
	 * replica. */
	void (*ordered)(struct observer *observer, const struct record *record);
};

struct replica;

int replica_stat(struct replica *replica, file_id file, struct inode *inode);
/* -ENOENT: there is no such name, or no such directory. */
int replica_lookup(struct replica *replica, file_id directory, struct slice name, struct entry *entry);
/* Of the entries that are here, the one with the lowest cookie above `after`. "." and ".." have no
 * entries. */
bool replica_next_entry(struct replica *replica, file_id directory, uint64_t after, struct entry *entry);
/* One of the file's entries and its directory. False for the top directory and for a file with no name. */
bool replica_parent(struct replica *replica, file_id file, file_id *directory, struct entry *entry);
/* One of the file's paths from the top directory, whose own path is "". The caller frees it. NULL if the file
 * has none. */
char *replica_path(struct replica *replica, file_id file);
/* The same, and add to `*steps` the number of directories passed, even if no path is found. */
char *replica_trace_path(struct replica *replica, file_id file, size_t *steps);

/* Read content, or a symbolic link's target. The count is short only at the end of the file. -EAGAIN and -EIO
 * are as for read() in struct disk. */
ssize_t replica_read(struct replica *replica, file_id file, uint64_t offset, size_t size, uint8_t *out);
/* As lseek(2) with SEEK_HOLE or SEEK_DATA, -ENXIO included. */
int64_t replica_seek(struct replica *replica, file_id file, uint64_t offset, bool hole);
/* Whether replica_seek() knows all holes of the file. An edge may take some for data that it has not
 * fetched. */
bool replica_knows_holes(struct replica *replica, file_id file);

/* -ENODATA: the file has no such xattr. An edge knows all names, but may have to fetch a value. */
int replica_xattr(struct replica *replica, file_id file, struct slice name, struct slice *value);
/* The first xattr name that sorts after `after`. */
bool replica_next_xattr(struct replica *replica, file_id file, struct slice after, struct slice *name);

#endif
