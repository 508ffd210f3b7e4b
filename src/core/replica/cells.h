/* The cells in which the core keeps its state on a disk: the list of all keys, and functions to read and
 * write them. A key is a tag, then numbers, then perhaps a name. Numbers in keys are 64-bit and big-endian,
 * so that they sort. Values are in the wire encoding. */
#ifndef COPSE_CORE_REPLICA_CELLS_H
#define COPSE_CORE_REPLICA_CELLS_H

#include "copse/core/platform/disk.h"
#include "copse/core/util/wire.h"

/* The first byte of a key. Each comment gives the rest of the key and, after a colon, the value. */
enum tag {
	TAG_XATTR = 'A',         /* file, name: the value */
	TAG_PINNED_NAME = 'B',   /* directory, name that is pinned, whichever file has it: nothing */
	TAG_CACHED = 'C',        /* stream, file with content here (not on a mirror): nothing */
	TAG_ENTRY = 'D',         /* directory, cookie: struct entry */
	TAG_MISSING_XATTR = 'E', /* file, name of an xattr whose value an edge has not fetched: nothing */
	TAG_FLAG = 'F',          /* enum flag: nothing */
	TAG_LIVE = 'G',          /* segment: the bytes of it that extents use */
	TAG_EPOCH = 'H',         /* stream, epoch: the position before the epoch's first record */
	TAG_INODE = 'I',         /* file: struct inode */
	TAG_USAGE = 'J',         /* stream: struct usage; 0: the last file that is counted */
	TAG_LOCKS = 'K',         /* file: its lock table */
	TAG_MISSING = 'L',       /* stream or enum missing_list, file that may lack content: nothing */
	TAG_SELF = 'M',          /* 0: struct store_identity; 1: `removed_in` of struct session */
	TAG_NAME = 'N',          /* directory, name: struct entry */
	TAG_ORPHAN = 'O',        /* file with no name: `orphan_round` when it lost its last name */
	TAG_PARENT = 'P',        /* file, directory, cookie: nothing */
	TAG_SLOT = 'Q',          /* stream, peer, slot: the number of the last request made through it */
	TAG_RAFT = 'R',          /* enum raft_cell, and an entry's index: see raft/raft_disk.c */
	TAG_STREAM = 'S',        /* stream: the positions applied and known stable */
	TAG_STAGED = 'T',        /* phase, piece number: items of a catch-up, not yet switched in */
	TAG_EPHEMERAL = 'U',     /* session, file that is removed when it ends: nothing */
	TAG_VIEW = 'V',          /* 0: the view; 1 and up: a page of its roster. See view_store.c */
	TAG_MISPLACED = 'W',     /* file whose policy may have changed: the last cookie swept */
	TAG_EXTENT = 'X',        /* file, end offset: struct extent */
	TAG_BLOB = 'Y',          /* segment, offset of a blob: the file and range it was written for */
	TAG_PIN = 'Z',           /* file that is pinned: nothing */
};

enum flag {
	FLAG_POLICIES,  /* Some file has had a policy of its own. */
	FLAG_SWITCHING, /* The staged catch-up is complete, and must be switched in before anything else. */
};

#define KEY_HEAD 9 /* Bytes: the tag and the first number. */

struct key {
	size_t size;
	uint8_t data[DISK_KEY_MAX];
};

void key_start(struct key *key, enum tag tag, uint64_t number);
void key_add(struct key *key, uint64_t number);
void key_add_bytes(struct key *key, struct slice bytes);
/* The number at `index` in a key, counting from 0. */
uint64_t key_number(struct slice key, size_t index);

/* The cells of a disk: as they are now, or in a read transaction, which cannot be written. */
struct cells {
	struct disk *disk;
	struct read_txn *read_txn;
};

struct cell {
	struct slice key, value;
};

/* Slices that are returned last as long as those of struct disk. */
bool cells_get(const struct cells *cells, const struct key *key, struct slice *value);
/* The first cell at or after `from` whose key shares the first `prefix` bytes of it. */
bool cells_seek(const struct cells *cells, const struct key *from, size_t prefix, struct cell *cell);
/* The first cell of a tag whose first number is at least `number`. */
bool cells_first(const struct cells *cells, enum tag tag, uint64_t number, struct cell *cell);

void cells_put(const struct cells *cells, const struct key *key, struct slice value);
/* Store what was written to the wire, and free it. */
void cells_put_wire(const struct cells *cells, const struct key *key, struct wire *value);
void cells_remove(const struct cells *cells, const struct key *key);
/* Remove up to `most` cells that share `prefix` bytes with the key. Returns how many it removed. */
size_t cells_remove_all(const struct cells *cells, const struct key *key, size_t prefix, size_t most);

/* These three are for cells whose value is one number. A missing cell reads as 0. */
uint64_t cells_get_number(const struct cells *cells, const struct key *key);
void cells_put_number(const struct cells *cells, const struct key *key, uint64_t number);
uint64_t cell_number(const struct cell *cell);

/* A list is a set of cells with no value, whose keys are a tag, the list's number and a member. This adds or
 * removes a member, and returns whether that changed the list. */
bool cells_set_listed(const struct cells *cells, enum tag tag, uint64_t list, uint64_t member, bool listed);
/* The least member of a list that is at least `from`, or 0. */
uint64_t cells_next_listed(const struct cells *cells, enum tag tag, uint64_t list, uint64_t from);

bool cells_flag(const struct cells *cells, enum flag flag);
void cells_set_flag(const struct cells *cells, enum flag flag, bool on);

#endif
