/* An edge is in no stream's tree, since it must not pay for records of files that it never touches. It stays
 * with one host, a mirror or a partial peer, which lends it the inodes and entries that it asks for and
 * reports each change to them. Every whole bulletin leaves the edge with a part of what the host had at one
 * instant, and with the host's positions at that instant. So an edge sees changes in causal order.
 *
 *   edge                                          host
 *   ARRIVAL: its histories                ->      declines with PARTING if it is behind the edge
 *   HOLDINGS: all that it has             ->      compares, and from then on reports on it
 *   applies the pieces together           <-      BULLETIN: what has changed meanwhile
 *   INQUIRY, FETCH                        ->
 *   RECEIPT                               <-      BULLETIN: answers, changes and positions
 *
 * The edge keeps a bulletin in memory until it is whole, so the host leaves out of it what the edge can ask
 * for later: content, further entries, and large values of xattrs. */
#ifndef COPSE_CORE_PROTO_EDGE_UPDATE_H
#define COPSE_CORE_PROTO_EDGE_UPDATE_H

#include "core/proto/message.h"

enum edge_update_kind {
	UPDATE_INODE, /* With `flag`, all of its content that the edge may have is void. */
	UPDATE_GONE,
	UPDATE_LOCKS, /* The table, in `bytes`. */
	UPDATE_NO_XATTRS,
	UPDATE_XATTR,   /* With `flag`, it is removed. */
	UPDATE_VOID,    /* No bytes, or no entries, from `from` to `to`. */
	UPDATE_MISSING, /* Bytes from `from` to `to` that must be fetched. They may turn out to be holes. */
	/* With `flag`, from level 2 on, this and the two above are just what a record has changed. */
	UPDATE_DATA,
	UPDATE_ENTRY,
	UPDATE_NO_NAME,
	UPDATE_UNSERVED_NAME, /* The name is now that of a file which the edge has not been lent. */
	UPDATE_LISTED,        /* It has been told all entries, or holes, from `from` to `to`; 0 is the end. */
	UPDATE_UNLISTED,      /* It may lack entries from `from` on. */

	UPDATE_OWN, /* The record of the edge's `ticket`, which made `file` or locked in the session `from`.
		     */
	UPDATE_OWN_END,
	UPDATE_SLOT,
	UPDATE_EPOCH,    /* Epoch `from` follows `stamp`. */
	UPDATE_LOST,     /* What follows `stamp` is lost. */
	UPDATE_POSITION, /* The stream has got to `stamp`. */
	UPDATE_PLACE,    /* In the tree of the stream of `stamp`. */

	UPDATE_MISSING_XATTR, /* From level 2 on: the file has this xattr, whose value must be fetched. */
	UPDATE_KINDS,
};

static inline bool edge_update_is_of_file(uint32_t kind)
{
	switch (kind) {
	case UPDATE_OWN:
	case UPDATE_OWN_END:
	case UPDATE_SLOT:
	case UPDATE_EPOCH:
	case UPDATE_LOST:
	case UPDATE_POSITION:
	case UPDATE_PLACE:
		return false;
	default:
		return true;
	}
}

/* A bulletin is a run of these. */
struct edge_update {
	uint32_t kind; /* enum edge_update_kind */
	union {
		bool afresh;  /* UPDATE_INODE: all of its content that the edge may have is void. */
		bool removed; /* UPDATE_XATTR */
		bool exact; /* From level 2, of a range of content: it is just what one record has changed. */
		bool wire_flag; /* Whichever of these the kind has. */
	};
	bool asked; /* It answers an inquiry, and is no change. */
	file_id file;
	union {
		uint64_t from;
		uint64_t epoch;   /* UPDATE_EPOCH */
		uint64_t session; /* UPDATE_OWN */
	};
	uint64_t to;
	struct stamp stamp;
	struct slice name, bytes;
	union {
		struct inode inode;
		struct entry entry;
		struct request_id request;
		struct tree_place place;
	};
};

/* All inodes come first, so that the host knows which of the files that entries name need not be lent. */
enum inventory_kind { INVENTORY_INODE, INVENTORY_LISTING, INVENTORY_ENTRY, INVENTORY_KINDS };

struct inventory_item {
	uint32_t kind; /* enum inventory_kind */
	file_id file;
	uint64_t digest; /* 0 for a file that it may have made and has not seen, or whose copy is void. */
	struct stamp stamp;
	uint64_t cookie; /* Of an entry, or the first that a listing lacks. */
	union {
		bool followed;  /* INVENTORY_INODE: the edge wants the data of the file's writes. */
		bool complete;  /* INVENTORY_LISTING: the edge had all entries. */
		bool wire_flag; /* Whichever of these the kind has. */
	};
};

void wire_edge_update(struct wire *wire, struct edge_update *update);
void wire_inventory_item(struct wire *wire, struct inventory_item *item);
/* Of what can change in an inode while its stamp stays. */
uint64_t digest_of_inode(const struct inode *inode);
uint64_t digest_of_entry(const struct entry *entry);

#endif
