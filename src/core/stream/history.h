/* Comparing the histories of two replicas. A stream's history is the list of its epochs. Two of them show
 * which replica is ahead, and which records a failover has lost. */
#ifndef COPSE_CORE_STREAM_HISTORY_H
#define COPSE_CORE_STREAM_HISTORY_H

#include "core/stream/stream.h"

/* The history of one stream at one peer. */
struct history {
	position applied, stable;
	uint32_t count;
	struct epoch_begin *epochs; /* Oldest first. */
};

/* How this replica compares with another, for each stream. The other is the supplier of the offer. */
struct comparison {
	struct vector surviving;            /* This replica's positions, less its lost records. */
	struct vector offered;              /* The supplier's positions. */
	struct vector own_lost, their_lost; /* The first lost position at each of the two, or 0. */
	bool supplier_ahead;                /* The supplier is ahead in some stream. */
};

/* The caller frees `history->epochs`. */
void history_load(struct streams *streams, stream_id stream, struct history *history);
void wire_history(struct wire *wire, struct history *history);
/* Encode the histories of all streams for history_compare(), with as many of their latest epochs as fit in
 * one message. That is enough for a receiver that is ahead: if it shares none of those epochs, it treats all
 * the sender's records as lost. */
struct buffer *history_offer_recent(struct streams *streams);
/* Compare this replica with the encoded histories in `offer`. -EPROTO: they are malformed. -EAGAIN: they are
 * ahead of this peer's view, or of a stream whose active root it is. -EBUSY: two histories have diverged, and
 * it is not yet certain which is lost. */
int history_compare(struct streams *streams, struct slice offer, struct comparison *comparison);
void comparison_clear(struct comparison *comparison);

/* Whether the record is lost. `lost` is `own_lost` or `their_lost` of a comparison, here and below. */
bool stamp_is_lost(const struct vector *lost, struct stamp stamp);
/* The last record that gave the file to a stream and is not lost, or a zero stamp. Only one move can be lost,
 * since the next waits for it to be stable. */
struct stamp history_last_surviving_move(const struct vector *lost, const struct inode *inode);

#endif
