/* A catch-up brings a replica up to date by the difference in state, where no log reaches back far enough, or
 * where the replica has records that a failover has lost. This is the taker's side; supply.h has the other.
 *
 * Every inode, entry and extent bears the stamp of its record, so a supplier can tell from the taker's
 * positions alone what it lacks. A file has one history, so the replica with the stamp that the other has not
 * reached has the later state, and the union of two causally consistent replicas is causally consistent.
 *
 *   taker                                                supplier
 *   MESSAGE_GET_OFFER                               ->   opens a read transaction
 *   finds where the histories diverge               <-   MESSAGE_OFFER: its positions and epochs
 *   MESSAGE_DIVERGED: files that lost records touch ->
 *   MESSAGE_GET_PIECES: its surviving positions,    ->
 *       and the content that it wants
 *   stages each piece on its disk                   <-   MESSAGE_PIECE, at most PIECES_AHEAD unacknowledged
 *   MESSAGE_PIECE_ACK                               ->
 *
 * A large offer comes in several messages. After the last piece the taker saves the files that lost records
 * changed, and then switches the pieces in. After a crash it finishes the switch before anything else.
 *
 * From level 2 on, only a little content comes with the pieces, apart from that of the streams whose keeper
 * the taker is. It fetches the rest after the switch, so it needs no room for the old state beside the new
 * one. Before such a switch the council must have it as behind, so that no root counts on what it had. */
#ifndef COPSE_CORE_CATCHUP_CATCHUP_H
#define COPSE_CORE_CATCHUP_CATCHUP_H

#include "core/cache/pins.h"
#include "core/catchup/rescue.h"
#include "core/catchup/staging.h"
#include "core/gc/reclaim.h"
#include "core/hosting/hosting.h"

struct catchup {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct contacts *contacts;
	struct routes *routes;
	struct streams *streams;
	struct hosting *hosting;
	struct pins *pins;
	struct reclaim *reclaim;
	struct staging *staging;
	struct rescue_job *rescue;

	usec lacks_room_until;

	enum {
		CATCHUP_IDLE,
		CATCHUP_AWAITING_OFFER,
		CATCHUP_SCANNING,
		CATCHUP_RECEIVING,
		CATCHUP_RESCUING,
		CATCHUP_SWITCHING,
		CATCHUP_DISCARDING
	} stage;
	usec due;   /* While idle, when to try next. Else by when the supplier's next message must come. */
	usec pause; /* Before the next attempt. */
	peer_id supplier;
	peer_id avoided;        /* The last supplier, if its history stood in the way. */
	bool needs_all_content; /* The council could not be told that this peer is behind. */
	bool content_optional;  /* The pieces were asked for with CONTENT_SOME. */
	uint64_t id;
	struct buffer *offer;
	struct comparison comparison;
	struct vector applied; /* This peer's positions when the offer was compared. */
	file_id scanned;       /* The last file that was checked for lost records. */
	uint64_t pieces_acked;
};

/* The first runs finish a switch that a crash has interrupted, or else discard any staged pieces. */
void catchup_open(struct catchup *catchup);
void catchup_close(struct catchup *catchup);
/* Take the next step. A catch-up begins when some stream has a gap. */
void catchup_run(struct catchup *catchup);
/* Give up on a supplier that is silent or has lost its link. */
void catchup_tick(struct catchup *catchup);
/* Handle a message from a supplier. -EPROTO if it breaks the protocol. */
int catchup_receive(struct catchup *catchup, peer_id from, const struct message *message);

/* Whether the pieces leave out content that this peer is to hold, so that it must count as behind. */
bool catchup_skips_content(const struct catchup *catchup);
/* Whether the last catch-up was given up since its pieces did not fit on the disk, and the next is yet to
 * succeed. */
bool catchup_lacks_room(const struct catchup *catchup);
/* Whether a catch-up is in any stage, discarding included. */
bool catchup_busy(const struct catchup *catchup);
/* Whether pieces have begun to come, and the catch-up has not failed. */
bool catchup_advancing(const struct catchup *catchup);

#endif
