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
 *   saves the lost files, then switches the pieces in; after a crash it finishes that first */
#ifndef COPSE_CORE_CATCHUP_CATCHUP_H
#define COPSE_CORE_CATCHUP_CATCHUP_H

#include "core/catchup/rescue.h"
#include "core/catchup/staging.h"
#include "core/stream/history.h"

struct peer;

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

#endif
