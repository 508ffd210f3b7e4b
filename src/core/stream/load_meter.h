/* What a node measures on the edges to its children, and what comes of it: load_meter.c measures, tuning.c
 * sets an automatic window and degree at the root, and migration.c moves slow nodes down. */
#ifndef COPSE_CORE_STREAM_LOAD_METER_H
#define COPSE_CORE_STREAM_LOAD_METER_H

#include "core/proto/message.h"

#define METER_INTERVAL MILLISECONDS(500)

struct child;
struct peer;
struct stream;

struct child_meter {
	/* In the present interval. Transit is what sending a record took beyond the round trip. */
	usec transit_sum, wait_sum;
	uint32_t samples;
	/* Of the last one. The wait is the mean age of the oldest record that the child had not applied. */
	usec transit, wait;
	position received;
	struct load load; /* As the child reports it. */
	uint32_t strikes; /* Intervals that speak for moving it down. */
};

struct load_meter {
	usec since; /* The start of the present interval. */
	usec busy, busy_until;
	uint64_t records, bytes; /* That children have received. */
	uint32_t ticks, late_ticks, blocked_ticks;
	uint64_t index, offset; /* The log's end when it began. */

	/* Of the last interval. */
	struct load load;
	double rate, size; /* Of records: a second, and mean bytes. */
	bool blocked;      /* The window was full for most of it. */
};

struct tuning {
	uint32_t window; /* To be reached. */
	uint32_t degree;
	uint32_t votes; /* Intervals in a row with records that spoke for a higher degree. */
	usec voting_since;
};

struct migration {
	peer_id preferred_parent;  /* To send the next Add to. */
	struct promotion to_adopt; /* To adopt once this node has a parent. */
	peer_id former_parent;     /* Their parent so far. */
	usec adopt_until;
	usec backoff_until, backoff; /* Before this node asks another child to step down. */
};

void load_meter_ack(struct peer *peer, struct stream *stream, struct child *child,
		    const struct message *message);
/* Returns whether an interval has ended. */
bool load_meter_tick(struct peer *peer, struct stream *stream);

/* What the tree carries in a short while. A small edit waits behind that much of a bulk copy. */
uint64_t tuning_window_bytes(const struct load_meter *meter);
/* At the root, once for each interval. */
void tuning_review(const struct peer *peer, struct stream *stream);
/* Fill in the window and the degree of the root's place. */
void tuning_apply(const struct peer *peer, const struct stream *stream, struct tree_place *place);

void migration_review(struct peer *peer, struct stream *stream);
void migration_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);
void migration_run(struct peer *peer, struct stream *stream);
/* Give this node's place to its fastest child. False if it has none that is fit. */
bool migration_step_down(struct peer *peer, struct stream *stream);

#endif
