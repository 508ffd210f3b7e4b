/* A catch-up: bringing a replica up to date by the difference in state, where no log reaches back far
 * enough or where it holds records that a failover has lost.
 *
 * Every inode, entry and extent bears the stamp of its record, so a supplier can tell from the taker's
 * positions alone what it lacks. A file has one history, so the replica with the stamp that the other
 * has not reached has the later state, and the union of two causally whole replicas is causally whole.
 *
 *   taker                                         supplier
 *   OFFER_WANTED                          ->      takes a snapshot
 *   finds where the histories part        <-      OFFER: its positions and epochs, in parts if many
 *   DOUBTS: files that lost records touch ->
 *   ORDER: its positions, less the lost   ->
 *          and the streams it holds whole
 *   stages the pieces on its disk         <-      PIECE, a few ahead of each MORE
 *   saves the lost files, then switches the pieces in; after a crash it finishes that first
 *
 * history.c compares histories, supply.c is the supplier, catchup.c the taker, rescue.c saves lost
 * files, and staging.c holds the layout of pieces and switches them in. */
#ifndef COPSE_CORE_CATCHUP_TRANSFER_H
#define COPSE_CORE_CATCHUP_TRANSFER_H

#include "core/stream/stream.h"

struct peer;

/* How one stream at one peer came to be where it is. */
struct history {
	position applied, stable;
	uint32_t count;
	struct epoch_begin *epochs; /* Oldest first. */
};

void history_load(struct peer *peer, stream_id stream, struct history *history);
void wire_history(struct wire *wire, struct history *history);
/* Those of all streams, as history_compare() takes them, with as many of their latest epochs as one message
 * holds. That is enough for a peer that is ahead: if it has none of them, it takes all that they led to for
 * lost. */
struct buffer *history_offer_recent(struct peer *peer);

/* How a replica stands to an offer. Where one of the two has lost records, `own_lost` or `their_lost`
 * holds the first position of those; elsewhere 0. */
struct comparison {
	struct vector surviving; /* The taker's positions, less what is lost. */
	struct vector offered;   /* The supplier's. */
	struct vector own_lost, their_lost;
	bool gains; /* The supplier is ahead somewhere. */
};

/* -EPROTO; -EAGAIN if the offer is ahead of this peer's view; -EBUSY if two histories have parted and
 * it is not yet certain which is lost. */
int history_compare(struct peer *peer, struct slice offer, struct comparison *comparison);
void comparison_clear(struct comparison *comparison);
bool stamp_among(const struct vector *lost, struct stamp stamp);
/* The last record that gave the file to a stream and is not lost. Only one hand-over can be lost, since
 * the next waits for it to be stable. */
struct stamp last_surviving_move(const struct vector *lost, const struct inode *inode);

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
/* Put the catch-up's next piece on the disk. -EPROTO if it is malformed. */
int staging_add(struct peer *peer, struct slice piece);
/* Apply, or only discard, the first staged cell. False if there is none. */
bool staging_take(struct peer *peer, bool apply);

struct orphan_scan {
	file_id from;
	bool again; /* This pass has taken names from files that it may have passed. */
};

/* Go on emptying the directories that have no name. The supplier says nothing of one that it has
 * dropped, so this replica may still list its last entries. False when there is nothing left to do. */
bool staging_empty_orphans(struct peer *peer, struct orphan_scan *orphan_scan);

/* The files to save, and how far that has got. */
struct rescue_job {
	size_t count, done, saved;
	file_id *files;
	struct rescue *open;
	uint64_t offset;
	bool failed;
};

void rescue_add(struct rescue_job *rescue, file_id file);
bool rescue_wanted(const struct vector *lost, const struct inode *inode);
/* Returns whether it is over: all are saved, or it has failed. */
bool rescue_run(struct peer *peer, struct rescue_job *rescue, const struct vector *lost);
void rescue_clear(struct peer *peer, struct rescue_job *rescue);

struct catchup {
	enum {
		CATCHUP_IDLE,
		CATCHUP_ASKING,
		CATCHUP_SCANNING,
		CATCHUP_RECEIVING,
		CATCHUP_RESCUING,
		CATCHUP_SWITCHING,
		CATCHUP_DISCARDING
	} stage;
	usec due;   /* While idle, of the next attempt; then of the supplier's next word. */
	usec pause; /* Before the next attempt. */
	peer_id supplier;
	peer_id avoided; /* The last one, if its history stood in the way. */
	uint64_t id;
	struct buffer *offer;
	struct comparison comparison;
	struct vector applied; /* When the offer was compared. */
	file_id scanned;
	struct rescue_job rescue;
	struct orphan_scan orphan_scan;
	uint64_t pieces, pieces_confirmed;
	uint64_t files, bytes;
	struct vector metadata_only; /* In each stream, the latest write that came hollow; at least 1 if any
				   of its files had one. */
};

void catchup_open(struct peer *peer);
void catchup_close(struct peer *peer);
void catchup_tick(struct peer *peer);
void catchup_run(struct peer *peer);
int catchup_receive(struct peer *peer, peer_id from, const struct message *message);
bool catchup_busy(const struct peer *peer);
/* Whether a supplier has taken the order, and it has not failed. */
bool catchup_advancing(const struct peer *peer);

#define SUPPLIES_MAX 4 /* At once; others ask again. */

struct supplies {
	struct supply *all[SUPPLIES_MAX];
	usec last_active;
};

void supplies_close(struct peer *peer);
void supplies_tick(struct peer *peer);
void supplies_run(struct peer *peer);
int supplies_receive(struct peer *peer, peer_id from, const struct message *message);

#endif
