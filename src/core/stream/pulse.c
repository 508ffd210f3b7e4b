/* Composes and reads pulses. */
#include "core/stream/pulse.h"

#include "core/stream/root.h"

/* Streams whose knowledge is within this of the newest share one age. The others are listed with their
 * own. */
#define COMMON_SPREAD MILLISECONDS(400)
#define AGE_MAX SECONDS(1000000)
#define UNKNOWN_AGE (AGE_MAX / MILLISECONDS(1))
#define DRIFT 32 /* An age is raised by one part in this, in case the next clock is faster. */

/* A pulse is the common age and then these, by stream. */
struct pulse_item {
	stream_id stream;
	uint64_t age_ms;   /* Plus one; 0 for the common age. */
	struct slice head; /* If it has moved: the position, and for an edge what follows it in gossip. */
};

static void wire_pulse_item(struct wire *wire, struct pulse_item *item)
{
	wire_bounded(wire, &item->stream, STREAMS_MAX);
	wire_u64(wire, &item->age_ms);
	wire_slice(wire, &item->head, GOSSIP_VALUE_MAX);
}

static struct head_report report_of(const struct stream *stream)
{
	return root_unchallenged(stream) ? (struct head_report){stream->env->now, stream->applied}
					 : stream->freshness.newest;
}

static uint64_t age_ms_of(const struct env *env, usec asked)
{
	usec age = GREATER(env->now - asked, 0);

	return asked ? LESSER((uint64_t)(age + age / DRIFT + MILLISECONDS(1) - 1) / MILLISECONDS(1),
			      UNKNOWN_AGE)
		     : UNKNOWN_AGE;
}

static void compose_item(const struct stream *stream, struct contact *to, usec common, struct wire *wire)
{
	struct head_report report = report_of(stream);
	struct pulse_item item = {stream->id,
				  report.asked >= common ? 0 : age_ms_of(stream->env, report.asked) + 1,
				  slice_of_text("")};
	struct wire head = {0};

	if (report.head != vector_get(&to->told_heads, stream->id)) {
		head = wire_writer();
		wire_position(&head, &report.head);
		item.head = view_is_edge(stream->env->view, to->id) &&
					    freshness_listed_head(stream) == report.head
				    ? buffer_slice(stream->freshness.head_versions)
				    : buffer_slice(head.out);
		vector_set(&to->told_heads, stream->id, report.head);
	}
	if (item.age_ms || item.head.size)
		wire_pulse_item(wire, &item);
	buffer_unref(head.out);
}

void pulse_compose(struct streams *streams, struct contact *to, struct wire *wire)
{
	usec newest = 0, common;

	EACH_LIVE_STREAM (streams, stream)
		newest = GREATER(newest, report_of(stream).asked);
	if (!newest)
		return;
	common = newest;
	EACH_LIVE_STREAM (streams, stream)
		if (report_of(stream).asked && report_of(stream).asked >= newest - COMMON_SPREAD)
			common = LESSER(common, report_of(stream).asked);
	wire_u64(wire, &(uint64_t){age_ms_of(streams->env, common)});
	EACH_STREAM (streams, stream) {
		if (!stream->dormant) {
			compose_item(stream, to, common, wire);
		} else if (vector_get(&to->told_heads, stream->id)) {
			/* The receiver must not take the common age for it any more. */
			vector_set(&to->told_heads, stream->id, 0);
			wire_pulse_item(wire, &(struct pulse_item){stream->id, 0, slice_of("\0", 2)});
		}
	}
}

static void learn(struct stream *stream, const struct contact *from, uint64_t age_ms, usec composed)
{
	if (stream && age_ms < UNKNOWN_AGE && vector_get(&from->heads, stream->id))
		freshness_learn_head(stream, vector_get(&from->heads, stream->id),
				     composed - MILLISECONDS(age_ms));
}

static void take_head(struct streams *streams, struct contact *from, const struct pulse_item *item)
{
	struct stream *stream = streams_get(streams, item->stream);
	struct wire wire = wire_reader(item->head);
	position head;

	wire_position(&wire, &head);
	vector_set(&from->heads, item->stream, head);
	if (stream && head && wire.rest.size) {
		struct buffer *listed = buffer_of(item->head);

		freshness_learn_versions(stream, listed);
		buffer_unref(listed);
	}
}

bool pulse_receive(struct streams *streams, struct contact *from, struct slice bytes, usec composed)
{
	struct wire wire = wire_reader(bytes);
	stream_id next = 1;
	uint64_t common_ms;

	if (!bytes.size)
		return true;
	wire_u64(&wire, &common_ms);
	while (wire.rest.size) {
		struct pulse_item item = {0};

		wire_pulse_item(&wire, &item);
		if (wire.failed || item.stream < next)
			return false;
		for (; next < item.stream; next++)
			learn(streams_get(streams, next), from, common_ms, composed);
		if (item.head.size)
			take_head(streams, from, &item);
		learn(streams_get(streams, next++), from, item.age_ms ? item.age_ms - 1 : common_ms,
		      composed);
	}
	for (; next <= streams->count && !wire.failed; next++)
		learn(streams_get(streams, next), from, common_ms, composed);
	return !wire.failed;
}
