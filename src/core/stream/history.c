/* Loads and compares histories. */
#include "core/stream/history.h"

#include <errno.h>
#include <stdlib.h>

#define RECENT_EPOCHS_MAX 131072 /* For all streams together. Each takes at most 14 bytes. */

void history_load(struct streams *streams, stream_id stream, struct history *history)
{
	struct epoch_begin begin = {0};

	*history = (struct history){streams_get(streams, stream)->applied,
				    streams_get(streams, stream)->stable, 0, NULL};
	while (stream_next_epoch(streams->replica, stream, begin.epoch, &begin)) {
		history->epochs = array_grow(history->epochs, history->count, sizeof(begin));
		history->epochs[history->count++] = begin;
	}
}

void wire_history(struct wire *wire, struct history *history)
{
	wire_position(wire, &history->applied);
	wire_position(wire, &history->stable);
	history->epochs =
		wire_array(wire, history->epochs, &history->count, EPOCH_MAX, sizeof(*history->epochs));
	for (uint32_t i = 0; i < history->count; i++) {
		struct epoch_begin *begin = &history->epochs[i];

		wire_bounded(wire, &begin->epoch, EPOCH_MAX);
		wire_position(wire, &begin->previous);
		wire_require(wire, epoch_of(begin->previous) < begin->epoch &&
					   (i == 0 || begin[-1].epoch < begin->epoch));
	}
}

struct buffer *history_offer_recent(struct streams *streams)
{
	struct wire wire = wire_writer();
	struct history history;

	EACH_STREAM (streams, stream) {
		history_load(streams, stream->id, &history);
		uint32_t kept = LESSER(history.count, RECENT_EPOCHS_MAX / streams->count);

		wire_history(&wire, &(struct history){history.applied, history.stable, kept,
						      kept ? history.epochs + history.count - kept : NULL});
		free(history.epochs);
	}
	return wire_finish(&wire);
}

/* The last position that two histories share. */
static position last_shared_position(const struct history *a, const struct history *b)
{
	position end_a = a->applied, end_b = b->applied;

	for (uint32_t i = a->count, j = b->count; i > 0 && j > 0;) {
		uint32_t epoch_a = a->epochs[i - 1].epoch, epoch_b = b->epochs[j - 1].epoch;

		if (epoch_a == epoch_b)
			return LESSER(end_a, end_b);
		if (epoch_a > epoch_b)
			end_a = a->epochs[--i].previous;
		else
			end_b = b->epochs[--j].previous;
	}
	return 0;
}

static int compare(const struct stream *stream, const struct history *own, const struct history *theirs,
		   struct comparison *comparison)
{
	bool behind = own->applied < theirs->applied;
	const struct history *earlier = behind ? own : theirs, *later = behind ? theirs : own;
	position shared = last_shared_position(own, theirs);

	if (epoch_of(theirs->applied) > stream->epoch || (behind && root_active(stream)))
		return -EAGAIN;
	comparison->supplier_ahead |= behind;
	vector_set(&comparison->offered, stream->id, theirs->applied);
	vector_set(&comparison->surviving, stream->id, behind ? shared : own->applied);
	if (shared >= earlier->applied)
		return 0;
	vector_set(behind ? &comparison->own_lost : &comparison->their_lost, stream->id, shared + 1);
	return later->stable > shared ? 0 : -EBUSY;
}

int history_compare(struct streams *streams, struct slice offer, struct comparison *comparison)
{
	struct wire wire = wire_reader(offer);
	int error = 0;

	*comparison = (struct comparison){0};
	EACH_STREAM (streams, stream) {
		struct history own, theirs = {0};

		if (wire.rest.size)
			wire_history(&wire, &theirs);
		history_load(streams, stream->id, &own);
		if (!error && !wire.failed)
			error = compare(stream, &own, &theirs, comparison);
		free(own.epochs);
		free(theirs.epochs);
	}
	if (wire.failed)
		return -EPROTO;
	return wire.rest.size ? -EAGAIN : error;
}

void comparison_clear(struct comparison *comparison)
{
	vector_clear(&comparison->surviving);
	vector_clear(&comparison->offered);
	vector_clear(&comparison->own_lost);
	vector_clear(&comparison->their_lost);
}

bool stamp_is_lost(const struct vector *lost, struct stamp stamp)
{
	position first = vector_get(lost, stamp.stream);

	return first && stamp.at >= first;
}

struct stamp history_last_surviving_move(const struct vector *lost, const struct inode *inode)
{
	struct stamp arrival = stamp_is_lost(lost, inode->arrived) ? inode->arrived_before : inode->arrived;

	return stamp_is_lost(lost, arrival) ? (struct stamp){0} : arrival;
}
