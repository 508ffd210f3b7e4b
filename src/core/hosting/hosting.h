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
 *   bulletin.c  the layouts
 *   host.c      a host's guests, and the flow of their bulletins
 *   lend.c      what a host tells one guest
 *   guest.c     an edge's stay
 *   borrow.c    what an edge lists, applies and forgets
 *   inquiry.c   the calls that wait for names */
#ifndef COPSE_CORE_HOSTING_HOSTING_H
#define COPSE_CORE_HOSTING_HOSTING_H

#include "core/catchup/transfer.h"
#include "core/runtime/calls.h"
#include "core/util/tally.h"

struct stream;

enum tiding_kind {
	TIDING_INODE, /* With `flag`, all of its content that the edge may have is void. */
	TIDING_GONE,
	TIDING_LOCKS, /* The table, in `bytes`. */
	TIDING_NO_XATTRS,
	TIDING_XATTR,  /* With `flag`, it is removed. */
	TIDING_VOID,   /* No bytes, or no entries, from `from` to `to`. */
	TIDING_HOLLOW, /* Bytes from `from` to `to` that must be fetched. They may turn out to be holes. */
	/* With `flag`, from level 2 on, this and the two above are just what a record has changed. */
	TIDING_DATA,
	TIDING_ENTRY,
	TIDING_NO_NAME,
	TIDING_STRANGER, /* The name is now that of a file which the edge has not been lent. */
	TIDING_LISTED,   /* It has been told all entries, or holes, from `from` to `to`; 0 is the end. */
	TIDING_UNLISTED, /* It may lack entries from `from` on. */

	TIDING_OWN, /* The record of the edge's `ticket`, which made `file` or locked in the session `from`.
		     */
	TIDING_OWN_END,
	TIDING_SLOT,
	TIDING_TURN,     /* Epoch `from` follows `stamp`. */
	TIDING_LOST,     /* What follows `stamp` is lost. */
	TIDING_POSITION, /* The stream has got to `stamp`. */
	TIDING_PLACE,    /* In the tree of the stream of `stamp`. */

	TIDING_HOLLOW_XATTR, /* From level 2 on: the file has this xattr, whose value must be fetched. */
	TIDING_KINDS,
};

static inline bool tiding_is_of_file(uint32_t kind)
{
	return kind < TIDING_OWN || kind == TIDING_HOLLOW_XATTR;
}

/* A bulletin is a run of these. */
struct tiding {
	uint32_t kind; /* enum tiding_kind */
	bool flag;
	bool asked; /* It answers an inquiry, and is no change. */
	file_id file;
	uint64_t from, to;
	struct stamp stamp;
	struct slice name, bytes;
	union {
		struct inode inode;
		struct entry entry;
		struct ticket ticket;
		struct place place;
	};
};

/* All inodes come first, so that the host knows which of the files that entries name need not be lent. */
enum holding_kind { HOLDING_INODE, HOLDING_LISTING, HOLDING_ENTRY };

struct holding {
	uint32_t kind; /* enum holding_kind */
	file_id file;
	uint64_t digest; /* 0 for a file that it may have made and has not seen, or whose copy is void. */
	struct stamp stamp;
	uint64_t cookie; /* Of an entry, or the first that a listing lacks. */
	bool flag;       /* A file is followed; a listing was complete. */
};

void wire_tiding(struct wire *wire, struct tiding *tiding);
void wire_holding(struct wire *wire, struct holding *holding);
/* Of what can change in an inode while its stamp stays. */
uint64_t digest_of_inode(const struct inode *inode);
uint64_t digest_of_entry(const struct entry *entry);

#define GUESTS_MAX 256

enum loan { LOAN_INODE = 1, LOAN_FOLLOWED = 2, LOAN_LISTED = 4, LOAN_STRAYED = 8 /* Its path is owed. */ };

struct guest {
	const struct peer *host;
	uint64_t number;
	peer_id peer;
	bool settled;      /* All of its holdings have come. */
	uint64_t holdings; /* Messages of them. */
	struct comparison comparison;
	struct tally loans; /* enum loan */
	bool asked;         /* For the tidings that are being written. */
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
	struct guest *guests[GUESTS_MAX];
	struct tally crowded_out; /* By peer: the edges that were sent away for holding too many files. */
	uint64_t places;          /* Rises when this peer's place in any tree changes. */
};

int hosting_receive(struct peer *peer, peer_id from, const struct message *message);
/* `displaced` is the file that had the record's name before. */
void hosting_note_record(struct peer *peer, struct stream *stream, const struct record *record,
			 file_id displaced);
void hosting_note_drop(struct peer *peer, file_id file);
void hosting_run(struct peer *peer);
void hosting_tick(struct peer *peer);
void hosting_dismiss(struct peer *peer, peer_id other);
void hosting_close(struct peer *peer);
bool hosting_has(const struct peer *peer, peer_id other);
/* Send all that a guest has not been told. False if that has to wait. */
bool hosting_update(struct peer *peer, peer_id other);
void hosting_follow(struct peer *peer, peer_id other, file_id file, bool on);
/* How many guests are kept up with the file's content or entries. The first `room` of them go to `out`. */
uint32_t hosting_followers(const struct peer *peer, file_id file, peer_id *out, uint32_t room);
void hosting_tell(struct guest *guest, struct tiding tiding);
/* The bytes of all tidings in this stay, sent or not. */
uint64_t hosting_told(const struct guest *guest);
/* Whether so much waits for the guest that it should be told no more than it must know. */
bool hosting_backed_up(const struct guest *guest);

void lend_histories(struct peer *peer, struct guest *guest);
int lend_holdings(struct peer *peer, struct guest *guest, struct slice holdings, bool last);
void lend_answer(struct peer *peer, struct guest *guest, const struct inquiry *inquiry);
/* Returns whether the record changed content or entries that the guest is kept up with. */
bool lend_record(struct peer *peer, struct guest *guest, const struct record *record, file_id displaced);
void lend_positions(struct peer *peer, struct guest *guest);

/* A pass over all that an edge holds. */
struct stocktaking {
	enum { STOCK_INODES, STOCK_ENTRIES, STOCK_TAKEN } stage;
	file_id file;
	uint64_t cookie; /* 0 between directories. */
};

struct stay {
	enum { STAY_NONE, STAY_TRIMMING, STAY_ARRIVING, STAY_SETTLED } stage;
	peer_id host, shunned;
	uint64_t number;
	usec due;      /* Of the next arrival, or of the host's next word. */
	usec homeless; /* Since when it has not been settled. */
	struct stocktaking stock;
	uint64_t holdings_sent, holdings_taken;
	uint32_t piece_count;
	struct buffer **pieces;
	uint64_t piece_bytes, received, receipted;
	uint64_t files, files_kept; /* Now, and after the last trimming. */
	uint32_t refusals;          /* Since it was last settled, by hosts for which it held too much. */
};

int guest_receive(struct peer *peer, peer_id from, const struct message *message);
void guest_run(struct peer *peer);
void guest_tick(struct peer *peer);
/* End the stay, if it is with that peer. */
void guest_part(struct peer *peer, peer_id other);
/* The host with which this edge has settled, or 0. */
peer_id guest_host(const struct peer *peer);
/* Whether one is worth waiting for. */
bool guest_may_attach(const struct peer *peer);
/* Whether a long bulletin is on its way, and is getting on. */
bool guest_receiving(const struct peer *peer);
void guest_inquire(struct peer *peer, const struct inquiry *inquiry);
void inquiries_note_holes(struct peer *peer, const struct tiding *listed);

/* Write the next of the edge's holdings. */
void borrow_take_stock(struct peer *peer, struct wire *holdings);
/* Apply the pieces that have come. -EPROTO, or -EAGAIN if they are ahead of the view, changes nothing. */
int borrow_apply(struct peer *peer);
/* A recovery has undone all streams but the first `kept`. The next host lends their files afresh, or says
 * that they are gone. */
void borrow_forget_streams(struct peer *peer, uint32_t kept);
/* Go on forgetting the files that nothing here needs, and with `cached` also those that are merely in the
 * cache. Returns whether that is over. */
bool borrow_trim(struct peer *peer, bool cached);

#endif
