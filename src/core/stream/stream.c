/* Keeps a stream's positions and epochs, and tells whether a record has been reached. */
#include "core/stream/stream.h"

#include <assert.h>

static void wire_positions(struct wire *wire, struct stream *stream)
{
	wire_position(wire, &stream->applied);
	wire_position(wire, &stream->stable);
}

void stream_save_positions(struct stream *stream)
{
	struct wire wire = wire_writer();
	struct key key;

	wire_positions(&wire, stream);
	key_start(&key, TAG_STREAM, stream->id);
	cells_put_wire(&stream->replica->cells, &key, &wire);
	stream->stored_stable = stream->stable;
	vector_set(&stream->streams->applied, stream->id, stream->applied);
}

void stream_restart_log(struct stream *stream)
{
	log_reset(&stream->log, stream->applied);
	stream->next_to_apply = stream->next_to_strip = stream->log.end;
	window_reset(&stream->window, &stream->log);
}

struct stream *stream_new(struct streams *streams, stream_id id)
{
	struct stream *stream = allocate(sizeof(*stream));

	*stream = (struct stream){.env = streams->env,
				  .replica = streams->replica,
				  .session = streams->session,
				  .contacts = streams->contacts,
				  .neighbours = streams->neighbours,
				  .leases = streams->leases,
				  .routes = streams->routes,
				  .quorum = streams->quorum,
				  .council = streams->council,
				  .streams = streams,
				  .id = id};
	return stream;
}

struct stream *stream_open(struct streams *streams, stream_id id)
{
	struct stream *stream = stream_new(streams, id);
	struct key key;
	struct slice value;

	stream->epoch = UINT32_MAX;
	key_start(&key, TAG_STREAM, id);
	if (cells_get(&streams->replica->cells, &key, &value)) {
		struct wire wire = wire_reader(value);

		wire_positions(&wire, stream);
	}
	vector_set(&streams->applied, id, stream->applied);
	stream->durable = stream->applied;
	stream->stored_stable = stream->stable;
	stream_restart_log(stream);
	return stream;
}

void stream_touch(struct stream *stream)
{
	stream->touched_at = stream->env->now;
	if (stream->busy || stream->dormant)
		return;
	stream->busy = true;
	stream->next_busy = stream->streams->first_busy;
	stream->streams->first_busy = stream;
}

position stream_received(const struct stream *stream)
{
	return log_before(&stream->log, stream->log.end);
}

void stream_drop_unapplied(struct stream *stream)
{
	assert(stream->window.top <= stream->next_to_apply);
	while (stream->log.end > stream->next_to_apply)
		log_drop_last(&stream->log);
	stream->pull = (struct pull){0};
}

void stream_epoch_begin_key(struct key *key, stream_id stream, uint64_t epoch)
{
	key_start(key, TAG_EPOCH, stream);
	key_add(key, epoch);
}

void stream_save_epoch_begin(const struct stream *stream, uint32_t epoch, position previous)
{
	struct key key;

	stream_epoch_begin_key(&key, stream->id, epoch);
	cells_put_number(&stream->replica->cells, &key, previous);
}

bool stream_next_epoch(struct replica *replica, stream_id stream, uint32_t after, struct epoch_begin *begin)
{
	struct key key;
	struct cell cell;

	stream_epoch_begin_key(&key, stream, (uint64_t)after + 1);
	if (!cells_seek(&replica->cells, &key, KEY_HEAD, &cell))
		return false;
	*begin = (struct epoch_begin){(uint32_t)key_number(cell.key, 1), cell_number(&cell)};
	return true;
}

void stream_learn_stable(struct stream *stream, position stable)
{
	stable = stream->reported_stable = GREATER(stream->reported_stable, stable);
	/* Until this replica is in that position's epoch, it may have records that the epoch left out. */
	if (stable > stream->stable && epoch_of(stable) <= epoch_of(stream->applied)) {
		stream->stable = stable;
		stream->env->progress++;
	}
}

void stream_hear_stable(struct stream *stream, position stable)
{
	if (epoch_of(stable) < stream->epoch + !stream->root_state)
		stream_learn_stable(stream, stable);
}

/* Whether a record of a past epoch is one that the next epoch went on from, rather than left out. */
static bool in_history(struct replica *replica, struct stamp stamp)
{
	struct epoch_begin next;

	return stream_next_epoch(replica, stamp.stream, epoch_of(stamp.at), &next) &&
	       epoch_of(next.previous) == epoch_of(stamp.at) && stamp.at <= next.previous;
}

bool stamp_reached(struct streams *streams, struct stamp stamp)
{
	const struct stream *stream = streams_get(streams, stamp.stream);

	if (!stream || stream->applied < stamp.at)
		return stamp.at == 0;
	/* An epoch that left the record out may itself be lost, until it is stable. */
	return epoch_of(stream->applied) == epoch_of(stamp.at) || stamp.at <= stream->stable ||
	       in_history(streams->replica, stamp);
}

bool stamps_reached(struct streams *streams, struct slice stamps)
{
	struct stamp stamp;

	while (stamps_next(&stamps, &stamp))
		if (!stamp_reached(streams, stamp))
			return false;
	return true;
}

struct buffer *stamps_unknown_to(struct streams *streams, peer_id other)
{
	const struct vector *has = &contact_of(streams->contacts, other)->applied;
	struct wire list = wire_writer();

	for (stream_id id = 1; id <= streams->count; id++) {
		struct stamp stamp = {id, vector_get(&streams->applied, id)};

		if (!vector_covers(has, stamp))
			wire_stamp(&list, &stamp);
	}
	return wire_finish(&list);
}

uint64_t file_epoch(const struct streams *streams, const struct inode *inode)
{
	const struct stream *stream = streams_get(streams, inode->stream);
	uint64_t epoch = GREATER(stream ? epoch_of(stream->applied) : 0, 1);

	/* A failover adds two and a move adds one, so a move that is lost in a failover shows an epoch
	 * that the failover does not. */
	return (uint64_t)inode->epoch_base + 2 * epoch - 1;
}

bool stream_has_all_content(const struct stream *stream)
{
	return stream->whole && !stream->streams->hooks->lacks_content(stream);
}

/* From level 2 on any peer may come to lack content, but only after the council has raised the revision. */
uint32_t stream_filled_revision(const struct view *view, stream_id id, peer_id peer)
{
	const struct stream_config *config = view_stream_config(view, id);
	bool for_good =
		view->level < LEVEL_2 && (view_role(view, peer)->holds_everything || peer == config->home);

	return for_good ? FILLED_PERMANENTLY : config->revision;
}

bool streams_weak(const struct streams *streams)
{
	return streams->env->now < streams->weak_until ||
	       session_member(streams->env)->condition == CONDITION_BEHIND ||
	       session_member(streams->env)->condition == CONDITION_SLOW_DISK;
}

void stream_send_now(struct stream *stream)
{
	stream->tree.send_now = true;
	stream_touch(stream);
}

void streams_send_now(struct streams *streams)
{
	EACH_BUSY_STREAM (streams, stream)
		stream->tree.send_now = true;
}

void stream_note_own_record(struct stream *stream, position at)
{
	stream->last_own_record = at;
}

void stream_note_own_edit(struct stream *stream, position at)
{
	stream->last_own_edit = at;
}

void streams_keep_logs(struct streams *streams)
{
	streams->logs_wanted_at = streams->env->now;
}

bool streams_supplying(const struct streams *streams)
{
	return streams->logs_wanted_at && streams->env->now - streams->logs_wanted_at <= 4 * TICK;
}

bool streams_receiving_catchup(const struct streams *streams)
{
	return streams->hooks->receiving_catchup(streams);
}

bool streams_await_host(const struct streams *streams)
{
	return streams->hooks->awaits_host(streams);
}
