/* A change to the volume, as a caller asks for it. Its root checks it, fills in what only a root
 * decides, and writes it in a record. Permissions are for the caller to check. */
#ifndef COPSE_CORE_MODEL_CHANGE_H
#define COPSE_CORE_MODEL_CHANGE_H

#include "copse/core/util/wire.h"

#define TOP_DIRECTORY ((file_id)1)
#define FILE_NAME_MAX 255
#define FILE_SIZE_MAX ((uint64_t)INT64_MAX)
#define WRITE_MAX MIB /* One change; the kernel sends no more in one request. */
#define LINK_TARGET_MAX 4095
#define LINKS_MAX 65000
#define XATTR_NAME_BYTES_MAX 255
#define XATTR_VALUE_MAX (64 * KIB)
#define XATTR_NAMES_MAX (60 * KIB) /* All of a file's names, so that listxattr(2) can return them. */
#define LOCKS_MAX 1024             /* Ranges on one file. */
#define LOCK_TABLE_BYTES_MAX MIB   /* Of those, encoded. */

/* A place in a stream: the epoch in the high bits, then a count. Later records have higher ones. */
typedef uint64_t position;

/* Names one record. */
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
	CHANGE_SET,      /* The attributes that `flags` names, and `xattrs`. A new size is in `length`. */
	CHANGE_LOCK,
	CHANGE_MOVE,  /* Within the core: hand `file` over to `stream`. */
	CHANGE_MARK,  /* Within the core: nothing, but it needs all that its root has. */
	CHANGE_EPOCH, /* Within the core: a root's first record. */
	CHANGE_KINDS,
};

enum change_flag {
	SET_MODE = 1 << 0,
	SET_UID = 1 << 1,
	SET_GID = 1 << 2,
	SET_SIZE = 1 << 3, /* Sets mtime too, unless a flag says otherwise. */
	SET_ATIME = 1 << 4,
	SET_MTIME = 1 << 5,
	SET_ATIME_NOW = 1 << 6, /* By the clock of the peer that asks. */
	SET_MTIME_NOW = 1 << 7,
	WRITE_AT_END = 1 << 8,    /* The root picks the offset. */
	DROP_PRIVILEGES = 1 << 9, /* Write, allocate, set: clear setuid, and setgid if executable. */
	ALLOCATE_KEEP_SIZE = 1 << 10,
	ALLOCATE_ZERO = 1 << 11, /* The range becomes a hole. */
	RENAME_IF_FREE = 1 << 12,
	RENAME_SWAP = 1 << 13,
	XATTR_IF_ABSENT = 1 << 14, /* These two test xattrs[0]: -EEXIST, -ENODATA. */
	XATTR_IF_PRESENT = 1 << 15,
	LOCK_WAIT = 1 << 16, /* Wait without end where the answer would be -EAGAIN. */
	WRITE_METADATA_ONLY =
		1 << 17,         /* Within the core: a record with the `length` of its data, and no data. */
	SET_EPHEMERAL = 1 << 18, /* Within the core. */
	LOCK_RENEW = 1 << 19,    /* Within the core, from level 2: see struct renewal. */
	CHANGE_FLAGS_END,        /* One above the last. */
};

struct xattr_change {
	struct slice name; /* Empty: unused. */
	struct slice value;
	bool remove;
};

enum lock_type { LOCK_NONE, LOCK_SHARED, LOCK_EXCLUSIVE, LOCK_TYPES };

/* Locks of different spaces never conflict. */
enum lock_space { LOCK_SPACE_FCNTL, LOCK_SPACE_FLOCK, LOCK_SPACE_HOST, LOCK_SPACES };

/* A holder is (session, owner). A lock replaces what its holder had in its range, and keeps nobody out
 * once its session has ended. */
struct lock {
	uint32_t type;  /* enum lock_type; LOCK_NONE unlocks. */
	uint32_t space; /* enum lock_space */
	uint64_t first, last;
	uint64_t owner;
	uint32_t pid;
	peer_id peer; /* The core fills these two. */
	session_id session;
};

/* Carries all of a holder's locks on a file over to the session of the change's `lock`, which names the
 * holder and has the strongest of their types. */
struct renewal {
	struct slice locks;       /* Encoded, one after the other. */
	session_id first_session; /* In which the holder has had any. */
	struct stamp granted;     /* The record of its latest. */
	struct stamp edited;      /* The file's last edit then. */
};

struct change {
	uint32_t kind;  /* enum change_kind */
	uint32_t flags; /* enum change_flag */
	file_id file;   /* Its root orders the change. */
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
	struct walltime time; /* Within the core: by the clock of the peer that asks. Zero for the root's. */
	session_id guard; /* Within the core: if set, it relies on locks and is made only in this session. */
	stream_id stream; /* Within the core: where a new or moved file is rooted. */
	int64_t epoch_base; /* Within the core: keeps the epoch of a moved file rising. */
	session_id ended; /* From a root of release 0.1.0: a session whose locks go with this lock change. */
	session_id ephemeral_session; /* Within the core: see struct inode. */
	uint32_t label;               /* For the simulator, which numbers its operations. It has no effect. */
};

void wire_lock(struct wire *wire, struct lock *lock);
/* Take the first of a run of encoded locks. False at its end, or if it is malformed. */
bool locks_next(struct slice *locks, struct lock *lock);
void wire_change(struct wire *wire, struct change *change);

/* Whether it makes, moves or removes a name in the directory `file`. */
bool change_in_directory(const struct change *change);
/* Whether it counts as a new version of `file`. */
bool change_raises_version(const struct change *change);
/* Whether it only marks a position in a stream. No peer can ask a root for such a change. */
bool change_is_marker(const struct change *change);
bool change_waits_for_lock(const struct change *change);
bool change_unlocks(const struct change *change);
bool change_is_metadata_only(const struct change *change);
/* The size of its data, whether or not that is with it. */
uint64_t change_written(const struct change *change);

/* 0, or the errno for a change that could be right in no state of the volume. */
int change_check(const struct change *change);
/* Whether a directory can hold it. */
bool file_name_valid(struct slice name);

#endif
