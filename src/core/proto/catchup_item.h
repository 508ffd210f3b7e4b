/* The items that the pieces of a catch-up are made of. */
#ifndef COPSE_CORE_PROTO_CATCHUP_ITEM_H
#define COPSE_CORE_PROTO_CATCHUP_ITEM_H

#include "core/replica/record.h"

#define PIECES_AHEAD 8 /* Sent and not yet confirmed. */

enum catchup_item_kind {
	ITEM_INODE,
	/* Parts of the file whose latest stamp is `of`. */
	ITEM_GONE, /* The supplier has no such file. */
	/* The table, in `bytes`. It has no xattrs but those that follow. Unless `from` is 0, as it is below
	 * level 2, only renewals have followed position `to` of that stream. */
	ITEM_LOCKS,
	ITEM_XATTR,
	ITEM_VOID,    /* No bytes, or no entries, from `from` to `to`. */
	ITEM_DATA,    /* `bytes` at `from`, or once staged `blob`. */
	ITEM_MISSING, /* A record wrote from `from` to `to`. The file is in `stream`. */
	ITEM_ENTRY,
	/* Of the stream that has got to `of`. */
	ITEM_NO_SLOTS,
	ITEM_SLOT,
	ITEM_EPOCH,    /* Epoch `from` follows `to`. */
	ITEM_POSITION, /* It is stable up to `to`. */
	ITEM_KINDS,
};

struct catchup_item {
	uint32_t kind; /* enum catchup_item_kind */
	file_id file;
	struct stamp of;
	bool whole; /* The taker's copy has lost records in it, and is replaced whatever its stamp. */
	union {
		uint64_t from;
		uint64_t epoch;           /* ITEM_EPOCH */
		uint64_t renewals_stream; /* ITEM_LOCKS */
	};
	union {
		uint64_t to;
		position previous;       /* ITEM_EPOCH */
		position stable;         /* ITEM_POSITION */
		position renewals_after; /* ITEM_LOCKS */
	};
	struct stamp stamp;
	stream_id stream;
	struct slice name, bytes;
	struct blob blob;
	struct inode inode;
	struct entry entry;
	struct request_id request;
};

void wire_catchup_item(struct wire *wire, struct catchup_item *item, bool staged);

#endif
