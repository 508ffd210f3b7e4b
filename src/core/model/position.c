/* Implements vectors, and the encoding of positions and stamps. */
#include "core/model/position.h"

#include "copse/core/model/view.h"

#include <stdlib.h>
#include <string.h>

void vector_set(struct vector *vector, stream_id stream, position at)
{
	if (stream == 0)
		return;
	if (stream > vector->count) {
		vector->at = reallocate(vector->at, stream, sizeof(*vector->at));
		memset(vector->at + vector->count, 0, (stream - vector->count) * sizeof(*vector->at));
		vector->count = stream;
	}
	vector->at[stream - 1] = at;
}

void vector_raise(struct vector *vector, struct stamp stamp)
{
	if (!vector_covers(vector, stamp))
		vector_set(vector, stamp.stream, stamp.at);
}

void vector_copy(struct vector *to, const struct vector *from)
{
	to->at = reallocate(to->at, from->count, sizeof(*to->at));
	to->count = from->count;
	for (uint32_t i = 0; i < from->count; i++)
		to->at[i] = from->at[i];
}

void vector_clear(struct vector *vector)
{
	free(vector->at);
	*vector = (struct vector){0};
}

void wire_position(struct wire *wire, position *at)
{
	uint32_t epoch = wire->reading ? 0 : epoch_of(*at);
	uint64_t count = wire->reading ? 0 : *at - epoch_start(epoch);

	wire_bounded(wire, &epoch, EPOCH_MAX);
	wire_u64(wire, &count);
	wire_require(wire, count < epoch_start(1));
	*at = epoch_start(epoch) | count;
}

void wire_stamp(struct wire *wire, struct stamp *stamp)
{
	wire_bounded(wire, &stamp->stream, STREAMS_MAX);
	wire_position(wire, &stamp->at);
}

void wire_vector(struct wire *wire, struct vector *vector)
{
	vector->at = wire_array(wire, vector->at, &vector->count, STREAMS_MAX, sizeof(*vector->at));
	for (uint32_t i = 0; i < vector->count; i++)
		wire_position(wire, &vector->at[i]);
}

bool stamps_next(struct slice *stamps, struct stamp *stamp)
{
	struct wire wire = wire_reader(*stamps);

	if (stamps->size == 0)
		return false;
	wire_stamp(&wire, stamp);
	*stamps = wire.rest;
	return !wire.failed;
}

struct buffer *vector_encode_changes(const struct vector *vector, struct vector *told)
{
	struct wire list = wire_writer();

	for (stream_id id = 1; id <= vector->count; id++) {
		struct stamp stamp = {id, vector_get(vector, id)};

		if (vector_get(told, id) == stamp.at)
			continue;
		vector_set(told, id, stamp.at);
		wire_stamp(&list, &stamp);
	}
	return wire_finish(&list);
}

void vector_apply_changes(struct vector *vector, struct slice stamps)
{
	for (struct stamp stamp; stamps_next(&stamps, &stamp);)
		vector_set(vector, stamp.stream, stamp.at);
}
