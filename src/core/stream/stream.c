#include "core/peer/state.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <stdlib.h>

#define UNAPPLIED_MAX (64 * MIB) /* No honest parent sends as much ahead. */
#define APPLY_BUDGET (4 * MIB)   /* In one run, so that reads and heartbeats get their turn. */
#define APPLY_COST (8 * KIB)     /* What a record counts for besides its bytes. */
#define LOG_AGE SECONDS(5)       /* Outlasts a failover and a restart. */
#define LOG_ENTRIES_MAX 32768
#define SYNC_RETRY MILLISECONDS(200)

static void wire_progress(struct wire *wire, struct stream *stream)
{
	wire_position(wire, &stream->applied);
	wire_position(wire, &stream->stable);
}

static void save(struct peer *peer, struct stream *stream)
{
	struct wire wire = wire_writer();
	struct key key;

	wire_progress(&wire, stream);
	key_start(&key, TAG_STREAM, stream->id);
	cells_put_wire(&peer->replica.cells, &key, &wire);
	stream->stored_stable = stream->stable;
}

static void restart_log(struct stream *stream)
{
	log_reset(&stream->log, stream->applied);
	stream->next = stream->next_to_strip = stream->log.end;
	window_reset(&stream->window, &stream->log);
}

struct stream *stream_open(struct peer *peer, stream_id id)
{
	struct stream *stream = allocate(sizeof(*stream));
	struct key key;
	struct slice value;

	stream->id = id;
	stream->epoch = UINT32_MAX;
	key_start(&key, TAG_STREAM, id);
	if (cells_get(&peer->replica.cells, &key, &value)) {
		struct wire wire = wire_reader(value);

		wire_progress(&wire, stream);
	}
	stream->durable = stream->applied;
	stream->stored_stable = stream->stable;
	restart_log(stream);
	return stream;
}

void stream_close(struct stream *stream)
{
	root_resign(stream);
	log_reset(&stream->log, 0);
	buffer_unref(stream->freshness.head_versions);
	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		id_map_clear(&stream->tree.children[i].follows);
	id_map_clear(&stream->tree.follows);
	buffer_unref(stream->tree.follow_changes.out);
	vector_clear(&stream->confirmed_moves);
	free(stream->tree.children);
	free(stream);
}

position stream_received(const struct stream *stream)
{
	return log_before(&stream->log, stream->log.end);
}

void stream_drop_unapplied(struct stream *stream)
{
	while (stream->log.end > stream->next)
		log_drop_last(&stream->log);
	stream->pull = (struct pull){0};
}

void stream_follow_view(struct peer *peer, struct stream *stream)
{
	stream->config = view_stream_config(peer->view, stream->id);
	if (stream->epoch != stream->config->epoch) {
		/* From here on this peer takes nothing from the old root's tree, so the position in its
		 * next heartbeat is all that the new root needs to know. */
		stream->epoch = stream->config->epoch;
		stream_drop_unapplied(stream);
		root_resign(stream);
		tree_reset(peer, stream);
		stream->gap_at = 0;
		stream->sync_due = 0;
	}
	holding_follow_view(peer, stream);
	root_follow_view(peer, stream);
}

static void turn_key(struct key *key, stream_id stream, uint64_t epoch)
{
	key_start(key, TAG_EPOCH, stream);
	key_add(key, epoch);
}

void stream_note_epoch(struct peer *peer, const struct stream *stream, uint32_t epoch, position previous)
{
	struct key key;

	turn_key(&key, stream->id, epoch);
	cells_put_number(&peer->replica.cells, &key, previous);
}

bool stream_next_epoch(struct peer *peer, stream_id stream, uint32_t after, struct epoch_begin *turn)
{
	struct key key;
	struct cell cell;

	turn_key(&key, stream, (uint64_t)after + 1);
	if (!cells_seek(&peer->replica.cells, &key, KEY_HEAD, &cell))
		return false;
	*turn = (struct epoch_begin){(uint32_t)key_number(cell.key, 1), cell_number(&cell)};
	return true;
}

void stream_jump(struct peer *peer, struct stream *stream, position applied)
{
	struct epoch_begin turn;
	struct key key;

	while (stream_next_epoch(peer, stream->id, epoch_of(applied), &turn)) {
		turn_key(&key, stream->id, turn.epoch);
		cells_remove(&peer->replica.cells, &key);
	}
	stream->applied = applied;
	stream->jumps++;
	stream->durable = LESSER(stream->durable, applied);
	stream->flushing = LESSER(stream->flushing, applied);
	stream->intact = stream->flushing_intact = 0;
	stream_learn_stable(peer, stream, 0);
	stream->touched = LESSER(stream->touched, applied);
	restart_log(stream);
	save(peer, stream);
	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		stream->tree.children[i].paced = stream->tree.children[i].throttling = false;
	tree_rewind(peer, stream);
}

void stream_roll_back(struct peer *peer, struct stream *stream, position end)
{
	peer_log(peer, SEVERITY_WARNING,
		 "a failover lost the last changes to the files of %s that this peer had seen",
		 view_name(peer->view, stream->config->home));
	peer->losses += stream->edited > end;
	stream->edited = LESSER(stream->edited, end);
	fsyncs_fail_after(peer, (struct stamp){stream->id, end});
	stream_jump(peer, stream, end);
}

void stream_erase(struct peer *peer, struct stream *stream)
{
	struct key key;

	stream_roll_back(peer, stream, 0);
	key_start(&key, TAG_STREAM, stream->id);
	cells_remove(&peer->replica.cells, &key);
	stream_close(stream);
}

void stream_learn_stable(struct peer *peer, struct stream *stream, position stable)
{
	stable = stream->claimed = GREATER(stream->claimed, stable);
	/* Until this replica is in that epoch, some of what it holds may be what the epoch left out. */
	if (stable > stream->stable && epoch_of(stable) <= epoch_of(stream->applied)) {
		stream->stable = stable;
		peer->progress++;
	}
}

void stream_hear_stable(struct peer *peer, struct stream *stream, position stable)
{
	if (epoch_of(stable) < stream->epoch + !stream->root_state)
		stream_learn_stable(peer, stream, stable);
}

static bool in_history(struct peer *peer, struct stamp stamp)
{
	struct epoch_begin next;

	return stream_next_epoch(peer, stamp.stream, epoch_of(stamp.at), &next) &&
	       epoch_of(next.previous) == epoch_of(stamp.at) && stamp.at <= next.previous;
}

bool stamp_reached(struct peer *peer, struct stamp stamp)
{
	const struct stream *stream = peer_stream(peer, stamp.stream);

	if (!stream || stream->applied < stamp.at)
		return stamp.at == 0;
	/* An epoch that left the record out may itself be lost, until it is stable. */
	return epoch_of(stream->applied) == epoch_of(stamp.at) || stamp.at <= stream->stable ||
	       in_history(peer, stamp);
}

bool stamps_reached(struct peer *peer, struct slice stamps)
{
	struct stamp stamp;

	while (stamps_next(&stamps, &stamp))
		if (!stamp_reached(peer, stamp))
			return false;
	return true;
}

bool stamp_make_stable(struct peer *peer, struct stamp stamp)
{
	struct stream *stream = peer_stream(peer, stamp.stream);

	if (!stream || stamp.at <= stream->stable)
		return stream || stamp.at == 0;
	if (stream->root_state) {
		root_want_stable(peer, stream, stamp.at, 0);
	} else if (stamp.at > stream->sync_asked || peer->now >= stream->sync_due) {
		stream->sync_asked = stamp.at;
		stream->sync_due = peer->now + SYNC_RETRY;
		route_send(peer, stream->config->root,
			   &(struct message){.kind = MESSAGE_SYNC, .stream = stream->id, .up_to = stamp.at});
		/* The root is about to ask the same of its shadows. */
		if (config_has_shadow(stream->config, peer->self))
			stream->flush_wanted = GREATER(stream->flush_wanted, stamp.at);
	}
	return false;
}

struct path_stamps {
	struct peer *peer;
	struct vector *unstable;
};

static bool note_if_unstable(const struct path_stamps *path, struct stamp stamp)
{
	const struct stream *stream = peer_stream(path->peer, stamp.stream);
	bool unstable = stamp.at > (stream ? stream->stable : 0);

	if (unstable)
		vector_raise(path->unstable, stamp);
	return unstable;
}

/* Only a path that is stable all the way up is cached, and it stays so until one of its names changes. */
static bool apply_stability(const struct inheritance *inheritance, file_id directory)
{
	const struct path_stamps *path = inheritance->context;
	struct inode inode;

	if (replica_stat(&path->peer->replica, directory, &inode) != 0)
		return false;
	bool made = !note_if_unstable(path, inode.created),
	     named = !note_if_unstable(path, inode.named.stamp);

	return made && named;
}

void stamps_of_path(struct peer *peer, file_id directory, struct vector *stamps)
{
	struct path_stamps path = {peer, stamps};

	inheritance_apply(&peer->replica, directory,
			  &(struct inheritance){.kind = INHERITED_STABILITY,
						.value = &path,
						.apply = apply_stability,
						.context = &path});
}

struct buffer *stamps_unknown_to(struct peer *peer, peer_id other)
{
	const struct vector *has = &contact_of(peer, other)->has;
	struct wire list = wire_writer();

	EACH_STREAM (peer, stream) {
		struct stamp stamp = {stream->id, stream->applied};

		if (!vector_covers(has, stamp))
			wire_stamp(&list, &stamp);
	}
	return wire_finish(&list);
}

uint64_t file_epoch(const struct peer *peer, const struct inode *inode)
{
	const struct stream *stream = peer_stream(peer, inode->stream);
	uint64_t epoch = GREATER(stream ? epoch_of(stream->applied) : 0, 1);

	/* A failover adds two and a move adds one, so a move that is lost in a failover shows an epoch
	 * that the failover does not. */
	return (uint64_t)inode->epoch_base + 2 * epoch - 1;
}

static void apply(struct peer *peer, struct stream *stream, const struct record *record, bool own)
{
	struct effect effect;

	struct entry displaced = {0};

	if (change_in_directory(&record->change) && peer->hosting.count)
		replica_lookup(&peer->replica, record->change.file, record->change.name, &displaced);
	peer->replica.own = own;
	record_apply(&peer->replica, record, &effect);
	peer->replica.own = false;
	log_note_effect(log_at(&stream->log, stream->next++), &effect);
	stream->applied = record->stamp.at;
	if (own)
		stream->touched = stream->applied;
	if (record->change.kind == CHANGE_EPOCH) {
		stream_note_epoch(peer, stream, epoch_of(stream->applied), record->previous);
		stream_learn_stable(peer, stream, 0);
	}
	save(peer, stream);
	holding_note_record(peer, stream, record);
	hosting_note_record(peer, stream, record, displaced.file);
	peer->progress++;
}

/* The stamps that this peer has applied since the root's last record named any. */
static struct buffer *declare_needs(struct peer *peer, struct stream *own)
{
	struct vector *declared = &own->root_state->declared;
	struct wire list = wire_writer();

	EACH_STREAM (peer, stream) {
		struct stamp stamp = {stream->id, stream->applied};

		if (stream != own && stamp.at != vector_get(declared, stream->id)) {
			vector_set(declared, stream->id, stamp.at);
			wire_stamp(&list, &stamp);
		}
	}
	return wire_finish(&list);
}

void stream_order(struct peer *peer, struct stream *stream, const struct record *draft, bool own)
{
	struct message message = {.kind = MESSAGE_RECORD, .record = *draft};
	struct record *record = &message.record;
	/* An epoch's first record needs nothing, so that two failovers never wait for each other. */
	struct buffer *needs = record->change.kind == CHANGE_EPOCH ? NULL : declare_needs(peer, stream);

	record->stamp = (struct stamp){stream->id, needs ? stream->applied + 1 : epoch_start(stream->epoch)};
	record->previous = stream->applied;
	record->time = walltime_set(draft->change.time) ? draft->change.time : peer->world->wall(peer->world);
	if (needs)
		record->needs = buffer_slice(needs);
	struct buffer *encoded = message_encode(&message);

	/* The draft's slices may point into cells that applying it changes. */
	if (!message_decode(buffer_slice(encoded), &message))
		abort();
	log_append(&stream->log, record, encoded, peer->now);
	apply(peer, stream, record, own);
	if (peer->replica.observer && peer->replica.observer->ordered)
		peer->replica.observer->ordered(peer->replica.observer, record);
	window_admit(&stream->window, &stream->log);
	feed_slide(stream);
	buffer_unref(encoded);
	buffer_unref(needs);
}

int stream_receive_record(struct peer *peer, struct stream *stream, peer_id from, const struct record *record,
			  struct buffer *message)
{
	if ((from != stream->tree.parent && from != stream->pull.source) || root_active(stream) ||
	    record->previous != stream_received(stream) || epoch_of(record->stamp.at) > stream->epoch)
		return 0;
	if (stream->log.end_offset - log_offset(&stream->log, stream->next) > UNAPPLIED_MAX)
		return -EPROTO;
	if (stream->whole && change_is_metadata_only(&record->change)) {
		/* The sender has yet to learn that this peer holds the stream whole. */
		if (from == stream->tree.parent)
			tree_rewind(peer, stream);
		return 0;
	}
	log_append(&stream->log, record, message, peer->now);
	stream->pull.asked = peer->now;
	if (from == stream->tree.parent)
		stream->pull.behind_since = 0;
	return 0;
}

/* Once this replica is cut off, or was never in the tree, it tries a catch-up in the place of the log. */
static void give_up_log(struct peer *peer, struct stream *stream)
{
	if (!stream->tree.place.bounded && stream->config->root != peer->self &&
	    peer_hears(peer, stream->config->root))
		stream->gap_at = stream->config->root;
}

/* A needed record may have been left out by an epoch that this replica can tell to be stable only from a
 * later one. The records that lead there may in turn need the one that waits, and then neither log gets on.
 */
static void avoid_deadlock(struct peer *peer, struct stream *waiting, struct slice needs)
{
	struct stamp stamp;

	while (stamps_next(&needs, &stamp)) {
		struct stream *needed = peer_stream(peer, stamp.stream);

		if (needed && stamp.at <= needed->applied && !stamp_reached(peer, stamp) &&
		    epoch_of(needed->claimed) > epoch_of(needed->applied)) {
			give_up_log(peer, waiting);
			give_up_log(peer, needed);
		}
	}
}

/* Returns what it cost, or 0 if the next record is not here or must wait. */
static size_t apply_next(struct peer *peer, struct stream *stream)
{
	struct message message;

	if (stream->next == stream->log.end)
		return 0;
	struct buffer *encoded = log_at(&stream->log, stream->next)->message;
	size_t size = encoded->size;

	if (!message_decode(buffer_slice(encoded), &message))
		return 0;
	if (!stamps_reached(peer, message.record.needs)) {
		avoid_deadlock(peer, stream, message.record.needs);
		return 0;
	}
	/* A full replica stalls, but later than a root with the same disk refuses writes. A catch-up may yet
	 * fit, as it leaves out what has been removed since. */
	if (message.record.change.data.size && peer->disk->room(peer->disk) < peer->disk->margin / 4 * 3) {
		give_up_log(peer, stream);
		return 0;
	}
	struct pending *caller = requests_find(peer, &message.record.request);

	holding_prepare(peer, stream, &message.record, caller);
	apply(peer, stream, &message.record, caller != NULL);
	if (caller) {
		requests_succeed(peer, caller, message.record.stamp, message.record.change.child,
				 message.record.change.lock.session);
		calls_deliver(peer);
	}
	return size + APPLY_COST;
}

void streams_apply(struct peer *peer)
{
	usec start = peer->now;
	size_t spent = 0, before;

	do {
		before = spent;
		EACH_STREAM (peer, stream)
			if (stream->next < stream->log.end && peer_readable(peer) &&
			    !peer->disk->busy(peer->disk))
				spent += apply_next(peer, stream);
	} while (spent > before && spent < APPLY_BUDGET && peer->world->now(peer->world) < start + TICK);
	if (spent > before)
		peer_wake(peer, peer->now);
}

void stream_flush(struct peer *peer, struct stream *stream)
{
	if (stream->syncing && peer->disk->synced(peer->disk) >= stream->flush_ticket) {
		stream->durable = stream->flushing;
		stream->intact = GREATER(stream->intact, stream->flushing_intact);
		stream->syncing = false;
		peer->progress++;
	}
	/* One sync at a time, for all that is wanted so far; but not before it has all arrived, unless it
	 * keeps arriving for long. Content that has been filled in since the last one also calls for one. */
	bool wanted = stream->flush_wanted > stream->durable && stream->applied > stream->durable;

	if (stream->syncing || !peer_readable(peer) ||
	    !(wanted || (stream_has_all_content(stream) && stream->intact < stream->durable)))
		return;
	if (stream->applied < stream->flush_wanted && peer->now < stream->flush_due)
		return;
	stream->syncing = true;
	stream->flushing = stream->applied;
	stream->flushing_intact = stream_has_all_content(stream) ? stream->applied : 0;
	stream->flush_ticket = peer->disk->sync(peer->disk);
	stream->flush_due = peer->now + TICK;
}

static bool may_forget(const struct peer *peer, const struct stream *stream)
{
	const struct record_log *log = &stream->log;
	const struct log_entry *entry = log_at(log, log->first);

	if (log->end - log->first > LOG_ENTRIES_MAX || log->memory > budget_log(peer))
		return true;
	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		if (stream->tree.children[i].applied < entry->at)
			return false;
	/* A peer that is taking a catch-up will want what follows it, child or not. */
	return peer->now - GREATER(entry->added, peer->supplies.last_active) > LOG_AGE;
}

void stream_tick(struct peer *peer, struct stream *stream)
{
	while (stream->log.first < stream->window.floor && may_forget(peer, stream))
		log_drop_first(&stream->log);
	stream->next_to_strip = GREATER(stream->next_to_strip, stream->log.first);
	if (stream->stable != stream->stored_stable && stream->stable >= stream->applied)
		save(peer, stream);
}
