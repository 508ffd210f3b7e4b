/* The items that the pieces of a catch-up are made of. catchup/catchup.h shows the exchange. */
#ifndef COPSE_CORE_PROTO_CATCHUP_ITEM_H
#define COPSE_CORE_PROTO_CATCHUP_ITEM_H

#include "core/replica/record.h"

#define PIECES_AHEAD 8 /* Pieces that a supplier may have sent with no acknowledgement yet. */

/* What a taker wants of a stream's content. The numbers are on the wire. */
enum content_wish {
	CONTENT_NONE,
	CONTENT_ALL,
	CONTENT_SOME, /* From level 2 on: as much as the taker's budget allows. It fetches the rest later. */
};

/* The numbers are on the wire and on the disk. */
enum catchup_item_kind {
	ITEM_INODE,
	/* These are parts of `file`, whose latest record is `of`. */
	ITEM_GONE, /* The supplier has no such file. */
	/* The lock table, in `bytes`. It also means that the file has no xattrs but those that follow. If
	 * `renewals_stream` is set, which it never is below level 2, the file's records after
	 * `renewals_after` in that stream were all renewals. */
	ITEM_LOCKS,
	ITEM_XATTR,       /* The xattr `name` has the value `bytes`. */
	ITEM_EMPTY_RANGE, /* There are no bytes, or no entries, from `from` to `to`. */
	ITEM_DATA,        /* Content at `from`: in `bytes` on the wire, and in `blob` once staged. */
	/* Record `stamp` wrote from `from` to `to`, and the data is left out. The file is in `stream`. */
	ITEM_MISSING,
	ITEM_ENTRY,
	/* These concern the stream that has reached `of`. */
	ITEM_NO_SLOTS, /* Forget the stream's used request ids. */
	ITEM_SLOT,     /* `request` is the last request that came through its slot. */
	ITEM_EPOCH,    /* `epoch` begins after the position `previous`. */
	ITEM_POSITION, /* The stream is stable up to `stable`. */
	ITEM_KINDS,
};

struct catchup_item {
	uint32_t kind; /* enum catchup_item_kind */
	file_id file;
	struct stamp of;
	/* The taker's copy contains records that a failover lost, so it is replaced whatever its stamp. */
	bool replace;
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

/* With `staged`, an ITEM_DATA has its `blob` in the place of its `bytes`. */
void wire_catchup_item(struct wire *wire, struct catchup_item *item, bool staged);

#endif
