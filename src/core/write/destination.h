/* Finding a stream whose keepers have room for a file, where partial peers are among them. A home may have
 * several streams of one policy, called groups, which differ in their shadows. */
#ifndef COPSE_CORE_WRITE_DESTINATION_H
#define COPSE_CORE_WRITE_DESTINATION_H

#include "core/stream/stream.h"

/* Fills that differ by less count as equal, so that files do not move back and forth. */
#define FILL_TOLERANCE 100

struct destination_query {
	const struct loads *loads;
	const struct policy *policy;
	uint64_t bytes;                   /* The file's cost; see space_cost(). */
	const struct stream_config *from; /* Its present stream, whose keepers have it already; or NULL. */
	peer_id home;                     /* The home that it should have. */
	bool home_fixed;                  /* It can have no other. */
	peer_id avoided;                  /* A peer that is not to hold it, or 0. */
	uint32_t distance_max;            /* Of a peer that it is copied to; see shadow_distance(). */
};

struct destination {
	stream_id stream; /* 0 for none. */
	/* The highest fill that the file would give a peer which it is copied to, or FILL_UNUSABLE. */
	uint32_t fill;
	uint32_t mean_fill;
	uint32_t copies; /* The number of partial peers that it is copied to. */
};

/* What it would mean to put the file in this stream. */
struct destination destination_assess(struct streams *streams, const struct destination_query *query,
				      const struct stream *stream);
/* The best stream that has its root and all its shadows, and gives a fill below `fill_limit`. */
struct destination destination_find(struct streams *streams, const struct destination_query *query,
				    uint32_t fill_limit);
/* Ask the council for a new stream on the emptiest peers, if that would give a fill below `fill_limit`.
 * Returns whether it would. `*due` paces the requests. */
bool destination_open(struct streams *streams, const struct destination_query *query, uint32_t fill_limit,
		      usec *due);

/* Whether the stream's home is a partial peer that is full. It comes back only when few files are left to
 * it. */
bool destination_home_full(const struct view *view, const struct stream_config *config);

/* A fill by which to compare destinations, also those that share their fullest peer. */
uint64_t destination_cost(struct destination destination);

#endif
