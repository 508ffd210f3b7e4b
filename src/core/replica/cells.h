/* The keys under which the core keeps its state on a disk. Numbers in keys are 64-bit and big-endian,
 * so that they sort; values are in the wire encoding. */
#ifndef COPSE_CORE_REPLICA_CELLS_H
#define COPSE_CORE_REPLICA_CELLS_H

#include "copse/core/platform/disk.h"
#include "copse/core/util/wire.h"

enum tag {
	TAG_XATTR = 'A',         /* file, name: the value */
	TAG_PINNED_NAME = 'B',   /* directory, name whose file is pinned, whichever it is: nothing */
	TAG_CACHED = 'C',        /* stream, file with content on a peer that is no mirror: nothing */
	TAG_ENTRY = 'D',         /* directory, cookie: struct entry */
	TAG_MISSING_XATTR = 'E', /* file, name of an xattr whose value an edge has not fetched: nothing */
	TAG_FLAG = 'F',          /* enum flag: nothing */
	TAG_LIVE = 'G',          /* segment: the bytes of it that extents use */
	TAG_EPOCH = 'H',         /* stream, epoch: the position that the epoch's first record follows */
	TAG_INODE = 'I',         /* file: struct inode */
	TAG_LOCKS = 'K',         /* file: its locks */
	TAG_LACKING = 'L',       /* stream or enum missing_list, file that may lack content: nothing */
	TAG_SELF = 'M',          /* 0: struct store_identity; 1: see membership.removed_in */
	TAG_NAME = 'N',          /* directory, name: struct entry */
	TAG_ORPHAN = 'O',        /* file with no name: the round of reclaiming in which it lost the last */
	TAG_PARENT = 'P',        /* file, directory, cookie: nothing */
	TAG_SLOT = 'Q',          /* stream, peer, slot: the number of the last request made through it */
	TAG_RAFT = 'R',          /* see raft_disk.c */
	TAG_STREAM = 'S',        /* stream: the positions applied and known stable */
	TAG_STAGED = 'T',        /* phase, number: a piece of a catch-up that is not yet switched in */
	TAG_EPHEMERAL = 'U',     /* session, file that goes when it ends: nothing */
	TAG_VIEW = 'V',          /* 0: the view */
	TAG_MISPLACED = 'W',     /* file whose policy may have changed: how far its entries have been swept */
	TAG_EXTENT = 'X',        /* file, end offset: struct extent */
	TAG_BLOB = 'Y',          /* segment, offset: the file and range that the blob was written for */
	TAG_PIN = 'Z',           /* file: nothing */
};

enum flag {
	FLAG_POLICIES,  /* Some file has had a policy of its own. */
	FLAG_SWITCHING, /* The staged catch-up is whole, and must be switched in before anything else. */
};

#define KEY_HEAD 9 /* Bytes: the tag and the first number. */

struct key {
	size_t size;
	uint8_t data[DISK_KEY_MAX];
};

void key_start(struct key *key, enum tag tag, uint64_t number);
void key_add(struct key *key, uint64_t number);
void key_add_bytes(struct key *key, struct slice bytes);
/* The key's `index`th number, from 0. */
uint64_t key_number(struct slice key, size_t index);

/* A disk, now or in a snapshot. */
struct cells {
	struct disk *disk;
	struct read_txn *read_txn;
};

struct cell {
	struct slice key, value;
};

bool cells_get(const struct cells *cells, const struct key *key, struct slice *value);
bool cells_seek(const struct cells *cells, const struct key *from, size_t prefix, struct cell *cell);
/* The first cell of a tag whose first number is at least `number`. */
bool cells_first(const struct cells *cells, enum tag tag, uint64_t number, struct cell *cell);
void cells_put(const struct cells *cells, const struct key *key, struct slice value);
/* For a cell whose key is two numbers: make it, with no value, or remove it. Returns whether that changed it.
 */
bool cells_list(const struct cells *cells, enum tag tag, uint64_t list, uint64_t member, bool listed);
/* The least member of such a list that is at least `from`, or 0. */
uint64_t cells_next_listed(const struct cells *cells, enum tag tag, uint64_t list, uint64_t from);
/* Finishes the wire. */
void cells_put_wire(const struct cells *cells, const struct key *key, struct wire *value);
void cells_remove(const struct cells *cells, const struct key *key);
/* Remove up to `most` cells that share `prefix` bytes with the key. Returns how many went. */
size_t cells_remove_all(const struct cells *cells, const struct key *key, size_t prefix, size_t most);

/* Cells that hold one number, which is 0 where there is no cell. */
uint64_t cells_get_number(const struct cells *cells, const struct key *key);
void cells_put_number(const struct cells *cells, const struct key *key, uint64_t number);
uint64_t cell_number(const struct cell *cell);

bool cells_flag(const struct cells *cells, enum flag flag);
void cells_set_flag(const struct cells *cells, enum flag flag, bool on);

#endif
