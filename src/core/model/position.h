/* Positions in streams, and sets of them. */
#ifndef COPSE_CORE_MODEL_POSITION_H
#define COPSE_CORE_MODEL_POSITION_H

#include "copse/core/model/change.h"

/* An epoch holds a million records a second for twelve days; then a new one starts. */
#define COUNT_BITS 40
#define EPOCH_MAX ((1U << (64 - COUNT_BITS)) - 1)

static inline uint32_t epoch_of(position at)
{
	return (uint32_t)(at >> COUNT_BITS);
}

static inline position epoch_start(uint32_t epoch)
{
	return (position)epoch << COUNT_BITS;
}

static inline bool stamp_equal(struct stamp a, struct stamp b)
{
	return a.stream == b.stream && a.at == b.at;
}

/* A position for each stream; 0 where none is set. */
struct vector {
	uint32_t count;
	position *at;
};

static inline position vector_get(const struct vector *vector, stream_id stream)
{
	return stream >= 1 && stream <= vector->count ? vector->at[stream - 1] : 0;
}

static inline bool vector_covers(const struct vector *vector, struct stamp stamp)
{
	return stamp.at <= vector_get(vector, stamp.stream);
}

void vector_set(struct vector *vector, stream_id stream, position at);
void vector_raise(struct vector *vector, struct stamp stamp);
void vector_clear(struct vector *vector); /* And free. */

void wire_position(struct wire *wire, position *at);
void wire_stamp(struct wire *wire, struct stamp *stamp);
void wire_vector(struct wire *wire, struct vector *vector);

/* Take the first of a run of encoded stamps. False at its end, or if it is malformed. */
bool stamps_next(struct slice *stamps, struct stamp *stamp);

#endif
