/* Orders, receives and applies records. */
#include "core/stream/apply.h"

#include "core/runtime/budget.h"
#include "core/stream/feed.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define UNAPPLIED_MAX (64 * MIB) /* No honest parent sends as much ahead. */
#define APPLY_BUDGET (4 * MIB)   /* For one run, so that reads and heartbeats are not delayed. */
#define LAG_NOTICED                                                                                          \
	MILLISECONDS(100)    /* A record that waits this long for another stream has the parent told. */
#define APPLY_COST (8 * KIB) /* What a record counts for besides its bytes. */

void stream_reset_position(struct stream *stream, position applied)
{
	struct epoch_begin begin;
	struct key key;

	/* A root that writes has the only true history of its stream. */
	assert(!root_active(stream));
	while (stream_next_epoch(stream->replica, stream->id, epoch_of(applied), &begin)) {
		stream_epoch_begin_key(&key, stream->id, begin.epoch);
		cells_remove(&stream->replica->cells, &key);
	}
	stream_touch(stream);
	stream->applied = applied;
	stream->jumps++;
	stream->durable = LESSER(stream->durable, applied);
	stream->flushing = LESSER(stream->flushing, applied);
	stream->intact = stream->flushing_intact = 0;
	stream_learn_stable(stream, 0);
	stream->last_own_record = LESSER(stream->last_own_record, applied);
	stream_restart_log(stream);
	stream_save_positions(stream);
	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		stream->tree.children[i].window_waits = stream->tree.children[i].throttling = false;
	tree_rewind(stream);
}

void stream_roll_back(struct stream *stream, position end)
{
	env_log(stream->env, SEVERITY_WARNING,
		"a failover lost the last changes to the files of %s that this peer had seen",
		view_name(stream->env->view, stream->config->home));
	stream->streams->losses += stream->last_own_edit > end;
	stream->last_own_edit = LESSER(stream->last_own_edit, end);
	stream->streams->hooks->rolled_back(stream, end);
	stream_reset_position(stream, end);
}

static void apply(struct stream *stream, const struct record *record, bool own)
{
	struct effect effect;

	assert(replica_readable(stream->replica));
	assert(record->stamp.stream == stream->id && record->previous == stream->applied);
	assert(log_at(&stream->log, stream->next_to_apply)->at == record->stamp.at);
	assert(epoch_of(record->stamp.at) <= stream->epoch);
	/* Otherwise a keeper could acknowledge a write whose data no disk has. */
	assert(!stream->takes_data || !change_is_metadata_only(&record->change));
	stream->streams->hooks->before_apply(stream, record);
	stream->replica->own = own;
	record_apply(stream->replica, record, &effect);
	stream->replica->own = false;
	log_note_effect(log_at(&stream->log, stream->next_to_apply++), &effect);
	stream->applied = record->stamp.at;
	stream_touch(stream);
	if (own)
		stream->last_own_record = stream->applied;
	if (record->change.kind == CHANGE_EPOCH) {
		stream_save_epoch_begin(stream, epoch_of(stream->applied), record->previous);
		stream_learn_stable(stream, 0);
	}
	stream_save_positions(stream);
	stream->streams->hooks->applied(stream, record);
	stream->env->progress++;
}

/* Encode the positions in other streams that have changed since this root's records last named them. */
static struct buffer *declare_needs(struct stream *own)
{
	struct vector *declared = &own->root_state->declared_needs;
	struct wire list = wire_writer();

	for (stream_id id = 1; id <= own->streams->count; id++) {
		struct stamp stamp = {id, vector_get(&own->streams->applied, id)};

		if (id != own->id && stamp.at != vector_get(declared, id)) {
			vector_set(declared, id, stamp.at);
			wire_stamp(&list, &stamp);
		}
	}
	return wire_finish(&list);
}

/* These conditions make this peer the only one that orders records, and make each request take effect
 * once. */
static void assert_may_order(struct stream *stream, const struct record *draft)
{
	bool begins_epoch = draft->change.kind == CHANGE_EPOCH;

	assert(stream->root_state && stream->config->root == stream->env->self);
	assert(lease_valid(stream->leases));
	assert(!stream->root_state->successor);
	assert(stream->root_state->active != begins_epoch);
	assert(begins_epoch ? epoch_of(stream->applied) < stream->epoch
			    : epoch_of(stream->applied) == stream->epoch);
	assert(stream->next_to_apply == stream->log.end && stream->window.top == stream->next_to_apply);
	assert(!request_id_used(stream->replica, stream->id, &draft->request));
}

void stream_order_record(struct stream *stream, const struct record *draft, bool own)
{
	assert_may_order(stream, draft);
	struct message message = {.kind = MESSAGE_RECORD, .record = *draft};
	struct record *record = &message.record;
	/* An epoch's first record needs nothing, so that two failovers never wait for each other. */
	struct buffer *needs = record->change.kind == CHANGE_EPOCH ? NULL : declare_needs(stream);

	record->stamp = (struct stamp){stream->id, needs ? stream->applied + 1 : epoch_start(stream->epoch)};
	record->previous = stream->applied;
	record->time = walltime_set(draft->change.time) ? draft->change.time
							: stream->env->world->wall(stream->env->world);
	if (needs)
		record->needs = buffer_slice(needs);
	struct buffer *encoded = message_encode(&message);

	/* The draft's slices may point into cells that applying it changes. */
	if (!message_decode(buffer_slice(encoded), &message))
		abort();
	log_append(&stream->log, record, encoded, stream->env->now);
	apply(stream, record, own);
	if (stream->replica->observer && stream->replica->observer->ordered)
		stream->replica->observer->ordered(stream->replica->observer, record);
	window_admit(&stream->window, &stream->log);
	feed_slide(stream);
	buffer_unref(encoded);
	buffer_unref(needs);
}

int stream_receive_record(struct stream *stream, peer_id from, const struct record *record,
			  struct buffer *message)
{
	if ((from != stream->tree.parent && from != stream->pull.source) || root_active(stream) ||
	    record->previous != stream_received(stream) || epoch_of(record->stamp.at) > stream->epoch)
		return 0;
	if (stream->log.end_offset - log_offset(&stream->log, stream->next_to_apply) > UNAPPLIED_MAX)
		return -EPROTO;
	if (stream->takes_data && change_is_metadata_only(&record->change)) {
		/* The sender has yet to learn that this peer takes all data. */
		if (from == stream->tree.parent)
			tree_rewind(stream);
		return 0;
	}
	log_append(&stream->log, record, message, stream->env->now);
	stream->pull.asked = stream->env->now;
	if (from == stream->tree.parent)
		stream->pull.behind_since = 0;
	return 0;
}

/* Ask for a catch-up from the root, since the log cannot be applied. This waits until the replica is cut off
 * from the tree, if it is in it. */
static void request_catchup(struct stream *stream)
{
	if (!stream->tree.place.bounded && stream->config->root != stream->env->self &&
	    contacts_hear(stream->contacts, stream->config->root))
		stream->catchup_source = stream->config->root;
}

/* Two logs can wait for each other. A needed record may have been left out by an epoch that this replica can
 * tell to be stable only from a later epoch. The records that lead there may in turn need the record that
 * waits. A catch-up resolves that. */
static void avoid_deadlock(struct stream *waiting, struct slice needs)
{
	struct stamp stamp;

	while (stamps_next(&needs, &stamp)) {
		struct stream *needed = streams_get(waiting->streams, stamp.stream);

		if (needed && stamp.at <= needed->applied && !stamp_reached(waiting->streams, stamp) &&
		    epoch_of(needed->reported_stable) > epoch_of(needed->applied)) {
			request_catchup(waiting);
			request_catchup(needed);
		}
	}
}

/* Returns the record's cost against APPLY_BUDGET, or 0 if the next record is not here or must wait. */
static size_t apply_next(struct stream *stream)
{
	struct message message;

	if (stream->next_to_apply == stream->log.end)
		return 0;
	const struct log_entry *entry = log_at(&stream->log, stream->next_to_apply);
	struct buffer *encoded = entry->message;
	size_t size = encoded->size;

	if (!message_decode(buffer_slice(encoded), &message))
		return 0;
	if (!stamps_reached(stream->streams, message.record.needs)) {
		stream->awaits_other |=
			stream->env->now - entry->added >
			LAG_NOTICED +
				2 * contact_of(stream->contacts, stream->config->root)->least_round_trip;
		avoid_deadlock(stream, message.record.needs);
		return 0;
	}
	/* A replica whose disk is nearly full stops applying writes, until the council has it as full and it
	 * can leave their data out. Below level 2 it tries a catch-up, which leaves out what has been removed
	 * since. */
	if (message.record.change.kind == CHANGE_WRITE && stream->takes_data &&
	    !room_for_copies(stream->env)) {
		if (stream->env->view->level < LEVEL_2)
			request_catchup(stream);
		return 0;
	}
	stream->awaits_other &= stream->next_to_apply + 1 < stream->log.end;
	bool own = stream->streams->hooks->prepare(stream, &message.record);

	apply(stream, &message.record, own);
	if (own)
		stream->streams->hooks->answered(stream, &message.record);
	return size + APPLY_COST;
}

void streams_apply(struct streams *streams)
{
	usec start = streams->env->now;
	size_t spent = 0, before;

	do {
		before = spent;
		EACH_BUSY_STREAM (streams, stream)
			if (stream->next_to_apply < stream->log.end && replica_readable(streams->replica) &&
			    !streams->env->disk->busy(streams->env->disk))
				spent += apply_next(stream);
	} while (spent > before && spent < APPLY_BUDGET &&
		 streams->env->world->now(streams->env->world) < start + TICK);
	if (spent > before)
		env_wake(streams->env, streams->env->now);
}
