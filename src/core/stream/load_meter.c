/* Samples the children's acknowledgements, and sums them up for each interval. */
#include "core/stream/load_meter.h"

#include "core/stream/stream.h"

/* A child is late with a record after this plus a round trip. That is more than it delays an
 * acknowledgement. */
#define LATE MILLISECONDS(30)

/* How long a round trip may take with nothing to send. Over a long distance it varies by more than a small
 * record takes to send. */
static usec idle_round_trip(const struct contact *contact)
{
	usec least = contact->least_round_trip;

	return least + LESSER(2 * GREATER(contact->round_trip - least, 0), least / 2);
}

void load_meter_ack(struct stream *stream, struct child *child, const struct message *message)
{
	struct load_meter *meter = &stream->tree.meter;
	struct child_meter *measured = &child->meter;
	const struct record_log *log = &stream->log;
	uint64_t from = log_after(log, measured->received), to = log_after(log, message->ack.received);

	measured->load = message->ack.load;
	measured->received = message->ack.received;
	/* Until the window waits for a child, its records are delayed by its catching up and not by the
	 * link. */
	if (to <= from || !child->window_waits || log_at(log, to - 1)->added < child->window_waits_since)
		return;
	usec added = log_at(log, to - 1)->added;
	usec transit = GREATER(stream->env->now - added - message->ack.delay -
				       idle_round_trip(contact_of(stream->contacts, child->peer)),
			       1);

	measured->transit_sum += transit;
	measured->samples++;
	/* The children share one uplink, so time that has counted for one does not count again. */
	meter->busy += GREATER(LESSER(transit * (usec)(to - from), added + transit - meter->busy_until), 0);
	meter->busy_until = GREATER(meter->busy_until, added + transit);
	meter->records += to - from;
	meter->bytes += log_offset(log, to) - log_offset(log, from);
}

/* A child acknowledges a lone record with its next heartbeat, or with the next record. The pause may look
 * longer there than here. */
static usec ack_expected_from(const struct stream *stream, uint64_t index)
{
	const struct log_entry *entry = log_at(&stream->log, index);
	usec latest = entry->added + 2 * FAST_HEARTBEAT_INTERVAL;

	if (stream->env->view->level < LEVEL_2 || entry->pause < LONE_RECORD_PAUSE / 2)
		return entry->added;
	return index + 1 < stream->log.end ? LESSER(log_at(&stream->log, index + 1)->added, latest) : latest;
}

static void sample(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	bool late = false;

	for (struct child *child = tree->children; child < tree->children + tree->child_count; child++) {
		uint64_t index = log_after(&stream->log, child->applied);

		if (!child->window_waits || index == stream->log.end)
			continue;
		usec wait = stream->env->now -
			    GREATER(ack_expected_from(stream, index), child->window_waits_since) -
			    contact_of(stream->contacts, child->peer)->least_round_trip;

		child->meter.wait_sum += GREATER(wait, 0);
		late |= wait > LATE;
	}
	tree->meter.ticks++;
	tree->meter.late_ticks += late;
	tree->meter.blocked_ticks += stream->window.top < stream->next_to_apply || stream->window.refused;
	stream->window.refused = false;
}

/* The lesser of two values, of which 0 means unknown. */
static uint64_t least_known(uint64_t a, uint64_t b)
{
	return a && b ? LESSER(a, b) : a + b;
}

static struct load summarise_load(const struct contacts *contacts, struct tree *tree, usec length)
{
	const struct load_meter *meter = &tree->meter;
	struct load load = {0};
	uint32_t sampled = 0;

	for (struct child *child = tree->children; child < tree->children + tree->child_count; child++) {
		struct child_meter *measured = &child->meter;

		measured->wait = measured->wait_sum / meter->ticks;
		/* A record that takes longer than the interval leaves no sample. */
		measured->transit =
			measured->samples ? measured->transit_sum / measured->samples : measured->wait;
		sampled += measured->samples > 0;
		measured->transit_sum = measured->wait_sum = measured->samples = 0;
		load.sending = (usec)least_known((uint64_t)load.sending, (uint64_t)measured->transit);
		load.service = GREATER(load.service, measured->load.service);
		load.uplink = least_known(load.uplink, measured->load.uplink);
		load.round_trip = GREATER(GREATER(load.round_trip, measured->load.round_trip),
					  contact_of(contacts, child->peer)->least_round_trip);
	}
	if (sampled) {
		usec sending = GREATER(LESSER(meter->busy, length), 1);
		usec serving = GREATER(sending, length * meter->late_ticks / meter->ticks);

		load.service = GREATER(load.service, serving * sampled / (usec)meter->records);
		load.uplink = least_known(load.uplink, meter->bytes * SECONDS(1) / (uint64_t)sending);
	}
	return load;
}

bool load_meter_tick(struct stream *stream)
{
	struct load_meter *meter = &stream->tree.meter;
	const struct record_log *log = &stream->log;
	usec length = stream->env->now - meter->since;

	sample(stream);
	if (length < METER_INTERVAL)
		return false;
	double records = log->end > meter->index ? (double)(log->end - meter->index) : 0;

	*meter = (struct load_meter){.since = stream->env->now,
				     .busy_until = meter->busy_until,
				     .index = log->end,
				     .offset = log->end_offset,
				     .load = summarise_load(stream->contacts, &stream->tree, length),
				     .rate = records * SECONDS(1) / (double)length,
				     .size = records > 0 && log->end_offset > meter->offset
						     ? (double)(log->end_offset - meter->offset) / records
						     : 0,
				     .blocked = 2 * meter->blocked_ticks > meter->ticks};
	return true;
}
