/* The updates that a host sends to an edge, and the inventory with which an edge subscribes to them.
 *
 * An edge is in no stream's tree, since it must not pay for records of files that it never touches. It
 * subscribes to one host, a mirror or a partial peer, which serves it the inodes and entries that it asks for
 * and reports each change to them. Every whole batch of updates leaves the edge with a part of what the host
 * had at one instant, and with the host's positions at that instant. So an edge sees changes in causal order.
 *
 *   edge                                          host
 *   SUBSCRIBE: its histories              ->      declines with UNSUBSCRIBE if it is behind the edge
 *   INVENTORY: all that it has            ->      compares, and from then on reports on it
 *   applies the batch as a whole          <-      UPDATES: what has changed meanwhile
 *   QUERY, FETCH                          ->
 *   UPDATES_ACK                           <-      UPDATES: answers, changes and positions
 *
 * The edge keeps a batch in memory until it is whole, so the host leaves out of it what the edge can ask for
 * later: content, further entries, and large values of xattrs. */
#ifndef COPSE_CORE_PROTO_EDGE_UPDATE_H
#define COPSE_CORE_PROTO_EDGE_UPDATE_H

#include "core/proto/message.h"

/* The numbers are on the wire. Each kind names the fields of struct edge_update that it uses. */
enum edge_update_kind {
	/* These concern `file`. */
	UPDATE_INODE,         /* The file has `inode`; see `reset`. */
	UPDATE_GONE,          /* The host has no such file. */
	UPDATE_LOCKS,         /* The lock table, in `bytes`. */
	UPDATE_NO_XATTRS,     /* The file has no xattrs but those that follow. */
	UPDATE_XATTR,         /* The xattr `name` has the value `bytes`, or is `removed`. */
	UPDATE_EMPTY_RANGE,   /* There are no bytes, or no entries, from `from` to `to`. */
	UPDATE_MISSING,       /* The bytes from `from` to `to` must be fetched. They may be holes. */
	UPDATE_DATA,          /* The content from `from` to `to` is `bytes`. */
	UPDATE_ENTRY,         /* The directory has `entry`. */
	UPDATE_NO_NAME,       /* The directory has no entry `name`. */
	UPDATE_UNSERVED_NAME, /* `name` now refers to a file that the edge has not been served. */
	/* The edge has been sent all entries, or holes, from `from` to `to`. A `to` of 0 is the end. */
	UPDATE_LISTED,
	UPDATE_UNLISTED, /* The edge may lack entries from the cookie `from` on. */

	/* The updates from here to UPDATE_OWN_END are the effect of the edge's own `request`. Its record is
	 * `stamp`, and it may have created `file` or taken a lock in `session`. */
	UPDATE_OWN,
	UPDATE_OWN_END,
	UPDATE_SLOT,     /* `request` is the last request that came through its slot. */
	UPDATE_EPOCH,    /* `epoch` begins after `stamp`. */
	UPDATE_LOST,     /* A failover has lost the records after `stamp`. */
	UPDATE_POSITION, /* The stream has reached `stamp`. */
	UPDATE_PLACE,    /* The edge's `place`, below its host, in the tree of the stream of `stamp`. */

	UPDATE_MISSING_XATTR, /* From level 2 on: `file` has the xattr `name`, whose value must be fetched. */

	/* The rest are for sharing edges. */
	/* The content of `file` from `from` to `to` has the checksum in `checksum`. An empty range says that
	 * the chunk there has none, and must be fetched from a member. */
	UPDATE_CHECKSUM,
	/* The edge's host is now the edge `peer`, whose card is in `bytes`, in the subscription `to`. */
	UPDATE_MOVED,
	/* The edge is to host `peer`, whose card is in `bytes`, in the subscription `to`. The next two kinds
	 * go on from this one. */
	UPDATE_ADOPT,
	UPDATE_ADOPT_FILE, /* That peer has been served `file`, with the flags `to`. */
	UPDATE_ADOPT_EDGE, /* The edge `peer` is below that peer. */
	UPDATE_KINDS,
};

static inline bool edge_update_is_handover(uint32_t kind)
{
	return kind == UPDATE_MOVED || kind == UPDATE_ADOPT || kind == UPDATE_ADOPT_FILE ||
	       kind == UPDATE_ADOPT_EDGE;
}

/* Whether updates of this kind concern a file, and not a stream or a handover. */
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
		return !edge_update_is_handover(kind);
	}
}

/* A batch of updates is a sequence of these. */
struct edge_update {
	uint32_t kind; /* enum edge_update_kind */
	union {
		bool reset;   /* UPDATE_INODE: the edge must discard all that it has of the file. */
		bool removed; /* UPDATE_XATTR */
		bool exact; /* From level 2 on: this range of content is just what one record has changed. */
		bool wire_flag; /* Whichever of these the kind has. */
	};
	bool asked; /* The update answers a query, and reports no change. */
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
		uint64_t checksum;
		peer_id peer;
	};
};

/* An inventory lists all inodes first, so that when it reaches the entries, the host knows which of their
 * files it need not serve. */
enum inventory_kind { INVENTORY_INODE, INVENTORY_LISTING, INVENTORY_ENTRY, INVENTORY_KINDS };

struct inventory_item {
	uint32_t kind; /* enum inventory_kind */
	file_id file;
	/* 0 for a file that the edge may have created and has not seen, or whose copy is not valid. */
	uint64_t digest;
	struct stamp stamp;
	uint64_t cookie; /* An entry's cookie, or the first that a listing lacks. */
	union {
		bool followed;  /* INVENTORY_INODE: the edge wants the data of the file's writes. */
		bool complete;  /* INVENTORY_LISTING: the edge had all entries. */
		bool wire_flag; /* Whichever of these the kind has. */
	};
};

void wire_edge_update(struct wire *wire, struct edge_update *update);
void wire_inventory_item(struct wire *wire, struct inventory_item *item);
/* A digest of what can change in an inode while its stamp stays the same, which is its names. */
uint64_t inode_digest(const struct inode *inode);
uint64_t entry_digest(const struct entry *entry);

#endif
