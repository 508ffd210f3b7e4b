/* A stream's history is the list of its epochs. Comparing two shows which replica is ahead, and which records
 * a failover has lost. */
#ifndef COPSE_CORE_STREAM_HISTORY_H
#define COPSE_CORE_STREAM_HISTORY_H

#include "core/stream/stream.h"

/* How one stream at one peer came to be where it is. */
struct history {
	position applied, stable;
	uint32_t count;
	struct epoch_begin *epochs; /* Oldest first. */
};

/* How a replica stands to an offer. Where one of the two has lost records, `own_lost` or `their_lost`
 * holds the first position of those; elsewhere 0. */
struct comparison {
	struct vector surviving; /* The taker's positions, less what is lost. */
	struct vector offered;   /* The supplier's. */
	struct vector own_lost, their_lost;
	bool gains; /* The supplier is ahead somewhere. */
};

void history_load(struct streams *streams, stream_id stream, struct history *history);
void wire_history(struct wire *wire, struct history *history);
/* Those of all streams, as history_compare() takes them, with as many of their latest epochs as one message
 * holds. That is enough for a peer that is ahead: if it has none of them, it takes all that they led to for
 * lost. */
struct buffer *history_offer_recent(struct streams *streams);
/* -EPROTO; -EAGAIN if the offer is ahead of this peer's view; -EBUSY if two histories have parted and
 * it is not yet certain which is lost. */
int history_compare(struct streams *streams, struct slice offer, struct comparison *comparison);
void comparison_clear(struct comparison *comparison);
bool stamp_among(const struct vector *lost, struct stamp stamp);
/* The last record that gave the file to a stream and is not lost. Only one hand-over can be lost, since
 * the next waits for it to be stable. */
struct stamp last_surviving_move(const struct vector *lost, const struct inode *inode);

#endif
