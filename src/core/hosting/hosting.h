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
 * for later: content, further entries, and large values of xattrs.
 *
 *   edge_update.c  the layouts
 *   hosting.c      a host's guests, and the flow of their bulletins
 *   serve.c      what a host tells one guest
 *   subscription.c     an edge's stay
 *   apply_updates.c    what an edge lists, applies and forgets
 *   queries.c   the calls that wait for names */
#ifndef COPSE_CORE_HOSTING_HOSTING_H
#define COPSE_CORE_HOSTING_HOSTING_H

#include "core/catchup/transfer.h"
#include "core/runtime/calls.h"
#include "core/util/id_map.h"

struct stream;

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
void wire_inventory_item(struct wire *wire, struct inventory_item *holding);
/* Of what can change in an inode while its stamp stays. */
uint64_t digest_of_inode(const struct inode *inode);
uint64_t digest_of_entry(const struct entry *entry);

#define SUBSCRIBERS_MAX 256

enum served_flag {
	SERVED_INODE = 1,
	SERVED_FOLLOWED = 2,
	SERVED_LISTED = 4,
	SERVED_PATH_OWED = 8 /* Its path is owed. */
};

struct subscriber {
	const struct peer *host;
	uint64_t subscription_id;
	peer_id peer;
	bool active;              /* All of its holdings have come. */
	uint64_t inventory_parts; /* Messages of them. */
	struct comparison comparison;
	struct id_map served; /* enum served_flag */
	bool asked;           /* For the tidings that are being written. */
	struct wire open;
	bool midway; /* A piece has been sealed that is not a bulletin's last. */
	STAILQ_HEAD(, piece) pieces;
	size_t queued;
	size_t requested;         /* The most that its own holdings and inquiries have brought `queued` to. */
	bool overrun;             /* A tiding was dropped for lack of room, so no further bulletin may end. */
	uint64_t sent, confirmed; /* Bytes. */
	usec progressed, news_due;
	struct vector told;
	uint64_t places_told;
	/* The window waits from `released` on, while that is before the last record that it is `owed`. */
	struct vector owed, released;
};

struct hosting {
	uint32_t count;
	struct subscriber *subscribers[SUBSCRIBERS_MAX];
	struct id_map too_large; /* By peer: the edges that were sent away for holding too many files. */
	uint64_t places;         /* Rises when this peer's place in any tree changes. */
};

int hosting_receive(struct peer *peer, peer_id from, const struct message *message);
/* `displaced` is the file that had the record's name before. */
void hosting_note_record(struct peer *peer, struct stream *stream, const struct record *record,
			 file_id displaced);
void hosting_note_drop(struct peer *peer, file_id file);
void hosting_run(struct peer *peer);
void hosting_tick(struct peer *peer);
void hosting_drop(struct peer *peer, peer_id other);
void hosting_close(struct peer *peer);
bool hosting_has(const struct peer *peer, peer_id other);
/* Send all that a guest has not been told. False if that has to wait. */
bool hosting_flush(struct peer *peer, peer_id other);
void hosting_follow(struct peer *peer, peer_id other, file_id file, bool on);
/* How many guests are kept up with the file's content or entries. The first `room` of them go to `out`. */
uint32_t hosting_followers(const struct peer *peer, file_id file, peer_id *out, uint32_t room);
void subscriber_send(struct subscriber *subscriber, struct edge_update update);
/* The bytes of all tidings in this stay, sent or not. */
uint64_t subscriber_bytes_sent(const struct subscriber *subscriber);
/* Whether so much waits for the guest that it should be told no more than it must know. */
bool subscriber_backed_up(const struct subscriber *subscriber);

void serve_histories(struct peer *peer, struct subscriber *subscriber);
int serve_inventory(struct peer *peer, struct subscriber *subscriber, struct slice holdings, bool last);
void serve_query(struct peer *peer, struct subscriber *subscriber, const struct edge_query *query);
/* Returns whether the record changed content or entries that the guest is kept up with. */
bool serve_record(struct peer *peer, struct subscriber *subscriber, const struct record *record,
		  file_id displaced);
void serve_positions(struct peer *peer, struct subscriber *subscriber);

/* A pass over all that an edge holds. */
struct inventory_scan {
	enum { SCAN_INODES, SCAN_ENTRIES, SCAN_DONE } stage;
	file_id file;
	uint64_t cookie; /* 0 between directories. */
};

struct subscription {
	enum { SUBSCRIPTION_NONE, SUBSCRIPTION_TRIMMING, SUBSCRIPTION_STARTING, SUBSCRIPTION_ACTIVE } stage;
	peer_id host, avoided;
	uint64_t id;
	usec due;            /* Of the next arrival, or of the host's next word. */
	usec hostless_since; /* Since when it has not been settled. */
	struct inventory_scan scan;
	uint64_t inventory_sent, inventory_acked;
	uint32_t piece_count;
	struct buffer **pieces;
	uint64_t piece_bytes, received, acked;
	uint64_t files, files_kept; /* Now, and after the last trimming. */
	uint32_t refusals;          /* Since it was last settled, by hosts for which it held too much. */
};

int subscription_receive(struct peer *peer, peer_id from, const struct message *message);
void subscription_run(struct peer *peer);
void subscription_tick(struct peer *peer);
/* End the stay, if it is with that peer. */
void subscription_end(struct peer *peer, peer_id other);
/* The host with which this edge has settled, or 0. */
peer_id subscription_host(const struct peer *peer);
/* Whether one is worth waiting for. */
bool subscription_expected(const struct peer *peer);
/* Whether a long bulletin is on its way, and is getting on. */
bool subscription_receiving(const struct peer *peer);
void subscription_query(struct peer *peer, const struct edge_query *query);
void queries_note_holes(struct peer *peer, const struct edge_update *listed);

/* Write the next of the edge's holdings. */
void inventory_write(struct peer *peer, struct wire *holdings);
/* Apply the pieces that have come. -EPROTO, or -EAGAIN if they are ahead of the view, changes nothing. */
int updates_apply(struct peer *peer);
/* A recovery has undone all streams but the first `kept`. The next host lends their files afresh, or says
 * that they are gone. */
void trim_forget_streams(struct peer *peer, uint32_t kept);
/* Go on forgetting the files that nothing here needs, and with `cached` also those that are merely in the
 * cache. Returns whether that is over. */
bool trim_run(struct peer *peer, bool cached);

#endif
