/* A change to the volume, as a caller asks for it. The file's root checks the change, fills in what only a
 * root decides, and writes it in a record. The caller must check permissions itself.
 *
 * What is marked "Internal" is set by the core, and callers of peer_change() leave it alone. */
#ifndef COPSE_CORE_MODEL_CHANGE_H
#define COPSE_CORE_MODEL_CHANGE_H

#include "copse/core/util/wire.h"

#define TOP_DIRECTORY ((file_id)1)
#define FILE_NAME_MAX 255
#define FILE_SIZE_MAX ((uint64_t)INT64_MAX)
#define WRITE_MAX MIB /* Bytes in one write. The kernel sends no more in one request. */
#define LINK_TARGET_MAX 4095
#define LINKS_MAX 65000
#define XATTR_NAME_BYTES_MAX 255
#define XATTR_VALUE_MAX (64 * KIB)
/* Bytes of all xattr names of one file, so that listxattr(2) can return them. */
#define XATTR_NAMES_MAX (60 * KIB)
#define LOCKS_MAX 1024           /* Locked ranges on one file. */
#define LOCK_TABLE_BYTES_MAX MIB /* The locks of one file, encoded. */

/* A record's place in its stream: the epoch in the high bits, then a count. Later records have higher
 * positions. */
typedef uint64_t position;

/* Identifies one record in the whole volume. */
struct stamp {
	stream_id stream;
	position at;
};

enum change_kind {
	/* Make `name` in the directory `file`, with mode, uid, gid, rdev and xattrs. A symbolic link's
	 * target is `data`. In a setgid directory the root gives it the directory's group. */
	CHANGE_CREATE,
	CHANGE_LINK,   /* Give `child` the further name `name` in `file`. */
	CHANGE_UNLINK, /* Remove `name` from `file`. */
	CHANGE_RMDIR,
	CHANGE_RENAME,   /* Move `from_name` in `from` to `name` in `file`. */
	CHANGE_WRITE,    /* `data` at `offset`. */
	CHANGE_ALLOCATE, /* Make `length` bytes at `offset` exist, as fallocate(2) does. */
	CHANGE_SET,      /* Set `xattrs`, and the attributes that `flags` names. A new size is in `length`. */
	CHANGE_LOCK,     /* Take or release `lock`. */
	CHANGE_MOVE,     /* Internal: move `file` to `stream`. */
	/* Internal: changes nothing, but a replica can apply it only after all that its root had applied, in
	 * any stream. */
	CHANGE_MARK,
	CHANGE_EPOCH, /* Internal: the first record of an epoch. */
	CHANGE_KINDS,
};

enum change_flag {
	SET_MODE = 1 << 0,
	SET_UID = 1 << 1,
	SET_GID = 1 << 2,
	SET_SIZE = 1 << 3, /* Sets mtime too, unless a flag says otherwise. */
	SET_ATIME = 1 << 4,
	SET_MTIME = 1 << 5,
	SET_ATIME_NOW = 1 << 6, /* These two use the clock of the peer that asks. */
	SET_MTIME_NOW = 1 << 7,
	WRITE_AT_END = 1 << 8, /* The root picks the offset. */
	/* In a write, an allocation or a CHANGE_SET: clear setuid, and setgid if the group may execute. */
	DROP_PRIVILEGES = 1 << 9,
	ALLOCATE_KEEP_SIZE = 1 << 10,
	ALLOCATE_ZERO = 1 << 11,    /* The range becomes a hole. */
	RENAME_IF_FREE = 1 << 12,   /* As RENAME_NOREPLACE. */
	RENAME_SWAP = 1 << 13,      /* As RENAME_EXCHANGE. */
	XATTR_IF_ABSENT = 1 << 14,  /* Fail with -EEXIST if the file has xattrs[0]. */
	XATTR_IF_PRESENT = 1 << 15, /* Fail with -ENODATA if it has not. */
	LOCK_WAIT = 1 << 16,        /* Wait for a lock that is taken, and do not fail with -EAGAIN. */
	/* Internal: the record has only the `length` of its data, and not the data. */
	WRITE_METADATA_ONLY = 1 << 17,
	SET_EPHEMERAL = 1 << 18, /* Internal: set the file's `ephemeral_session`. */
	LOCK_RENEW = 1 << 19,    /* Internal, from level 2: see struct renewal. */
	RANK_FOLLOWS = 1 << 20,  /* Only on the wire, from level 2: `rank` is set. */
	CHANGE_FLAGS_END,        /* One above the last flag. */
};

struct xattr_change {
	struct slice name; /* Empty if this item is unused. */
	struct slice value;
	bool remove;
};

enum lock_type { LOCK_NONE, LOCK_SHARED, LOCK_EXCLUSIVE, LOCK_TYPES };

/* Locks of different spaces never conflict. The first two are those of fcntl(2) and flock(2). The mount uses
 * the third to keep an SQLite WAL index to one peer at a time. */
enum lock_space { LOCK_SPACE_FCNTL, LOCK_SPACE_FLOCK, LOCK_SPACE_HOST, LOCK_SPACES };

/* A lock on a range of a file. Its holder is the pair of `session` and `owner`. It replaces what that holder
 * had in the range, and blocks nobody once its session has ended. */
struct lock {
	uint32_t type;        /* enum lock_type; LOCK_NONE unlocks. */
	uint32_t space;       /* enum lock_space */
	uint64_t first, last; /* Byte offsets, both included. */
	uint64_t owner;
	uint32_t pid;
	peer_id peer; /* The core fills in `peer` and `session`. */
	session_id session;
};

/* A renewal carries all of one holder's locks on a file over to a new session. The change's `lock` names the
 * holder and the new session, and has the strongest type among the locks. */
struct renewal {
	struct slice locks;       /* The locks, encoded one after the other. */
	session_id first_session; /* The earliest session in which the holder had any of them. */
	struct stamp granted;     /* The record of the holder's latest lock. */
	struct stamp edited;      /* The file's last edit when that lock was granted. */
};

/* Each kind uses the fields that enum change_kind names for it. */
struct change {
	uint32_t kind;  /* enum change_kind */
	uint32_t flags; /* enum change_flag */
	file_id file;   /* The root of this file orders the change. */
	struct slice name;
	file_id child;
	file_id from;
	struct slice from_name;
	uint64_t offset, length;
	struct slice data;
	uint32_t mode, uid, gid;
	uint64_t rdev;
	struct walltime atime, mtime;
	struct xattr_change xattrs[2]; /* Two, for the ACLs that a new directory inherits. */
	struct lock lock;
	struct renewal renewal;
	/* Internal: when it was asked for, by the clock of the peer that asks. If zero, the root's clock is
	 * used. */
	struct walltime time;
	/* Internal: if set, the change relies on locks of this session, and is made only while that lasts. */
	session_id guard;
	/* Internal: the stream of a new or moved file. */
	stream_id stream;
	/* Internal: the new `epoch_base` of a moved file; see struct inode. */
	int64_t epoch_base;
	/* Internal: the rank of a change in a directory, or of the one that needs this move; see
	 * write/claims.h. */
	uint64_t rank;
	/* Only roots of release 0.1.0 set it: the change also removes the locks of this session. */
	session_id ended;
	session_id ephemeral_session; /* Internal: see struct inode. */
	uint32_t label;               /* The simulator's number for its operation. It has no effect. */
};

void wire_lock(struct wire *wire, struct lock *lock);
void wire_change(struct wire *wire, struct change *change);
/* Decode the first lock in `locks` and advance past it. False at the end, or if the lock is malformed. */
bool locks_next(struct slice *locks, struct lock *lock);

/* Whether the change makes, moves or removes a name in the directory `file`. */
bool change_in_directory(const struct change *change);
/* Whether the change makes a new version of `file`. */
bool change_raises_version(const struct change *change);
/* Whether the change only marks a position in a stream. No peer can ask a root for such a change. */
bool change_is_marker(const struct change *change);
bool change_waits_for_lock(const struct change *change);
bool change_unlocks(const struct change *change);
bool change_is_metadata_only(const struct change *change);
/* How many bytes a write covers, even if it is metadata-only. */
uint64_t change_written(const struct change *change);

/* Returns 0, or a negative errno for a change that would be invalid in any state of the volume. */
int change_check(const struct change *change);
/* Whether a directory entry can have this name. */
bool file_name_valid(struct slice name);

#endif
