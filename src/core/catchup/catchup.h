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

	enum {
		CATCHUP_IDLE,
		CATCHUP_AWAITING_OFFER,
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
	uint64_t pieces_acked;
};

void catchup_open(struct catchup *catchup);
void catchup_close(struct catchup *catchup);
void catchup_tick(struct catchup *catchup);
void catchup_run(struct catchup *catchup);
int catchup_receive(struct catchup *catchup, peer_id from, const struct message *message);
bool catchup_busy(const struct catchup *catchup);
/* Whether a supplier has taken the order, and it has not failed. */
bool catchup_advancing(const struct catchup *catchup);

#endif
