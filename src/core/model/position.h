/* Positions in streams, and vectors that have a position for each stream. */
#ifndef COPSE_CORE_MODEL_POSITION_H
#define COPSE_CORE_MODEL_POSITION_H

#include "copse/core/model/change.h"

/* Bits for the count within an epoch. They last twelve days at a million records a second; then a new epoch
 * starts. */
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

/* A position for each stream, which is 0 where none is set. A zeroed vector is empty. */
struct vector {
	uint32_t count;
	position *at;
};

static inline position vector_get(const struct vector *vector, stream_id stream)
{
	return stream >= 1 && stream <= vector->count ? vector->at[stream - 1] : 0;
}

/* Whether the vector has reached the stamp. */
static inline bool vector_covers(const struct vector *vector, struct stamp stamp)
{
	return stamp.at <= vector_get(vector, stamp.stream);
}

void vector_set(struct vector *vector, stream_id stream, position at);
/* Move the position of the stamp's stream up to the stamp, but never down. */
void vector_raise(struct vector *vector, struct stamp stamp);
/* Make `to` equal to `from`. */
void vector_copy(struct vector *to, const struct vector *from);
/* Free the vector's memory, and leave it empty. */
void vector_clear(struct vector *vector);

void wire_position(struct wire *wire, position *at);
void wire_stamp(struct wire *wire, struct stamp *stamp);
void wire_vector(struct wire *wire, struct vector *vector);

/* Decode the first stamp in `stamps` and advance past it. False at the end, or if the stamp is malformed. */
bool stamps_next(struct slice *stamps, struct stamp *stamp);

/* Encode as stamps the positions in which `vector` differs from `told`, and make `told` equal to it. */
struct buffer *vector_encode_changes(const struct vector *vector, struct vector *told);
void vector_apply_changes(struct vector *vector, struct slice stamps);

#endif
