/* Drives the streams through views, ticks and runs. */
#include "core/stream/lifecycle.h"

#include "core/runtime/budget.h"
#include "core/stream/apply.h"
#include "core/stream/failover.h"
#include "core/stream/feed.h"
#include "core/stream/handover.h"
#include "core/stream/shadow_plan.h"
#include "core/stream/stability.h"
#include "core/stream/tree_join.h"

#include <assert.h>
#include <stdlib.h>

#define LOG_AGE SECONDS(5) /* Records are kept this long, which outlasts a failover and a restart. */
#define LOG_ENTRIES_MAX 32768
#define BUSY_TIME SECONDS(1) /* A stream counts as busy for this long after it was touched. */
/* The other streams take turns at the ticks, about this many at each, but each has its turn within so many
 * ticks. */
#define IDLE_STREAMS_PER_TICK 8
#define IDLE_TICKS_MAX 20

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

static void update_whole(struct stream *stream)
{
	const struct view *view = stream->env->view;
	bool whole = view_holds_whole(view, stream->config, stream->env->self);
	bool takes_data = view_takes_data(view, stream->config, stream->env->self);

	if (whole == stream->whole && takes_data == stream->takes_data)
		return;
	bool whole_changed = whole != stream->whole;

	stream->whole = whole;
	stream->takes_data = takes_data;
	stream->intact = stream->flushing_intact = 0;
	if (whole_changed)
		stream->streams->hooks->whole_changed(stream);
	if (takes_data && stream->applied != stream_received(stream)) {
		stream_drop_unapplied(stream); /* Those records may have come without their data. */
		tree_rewind(stream);
	}
}

static void stream_on_view(struct stream *stream)
{
	if (stream->epoch != stream->config->epoch) {
		/* From here on this peer takes nothing from the old root's tree, so the position in its
		 * next heartbeat is all that the new root needs to know. */
		assert(stream->epoch == UINT32_MAX || stream->epoch < stream->config->epoch);
		stream->epoch = stream->config->epoch;
		stream_drop_unapplied(stream);
		root_resign(stream);
		tree_reset(stream);
		stream->catchup_source = 0;
		stream->sync_due = 0;
	}
	update_whole(stream);
	assert(stream->takes_data || !config_has_keeper(stream->config, stream->env->self));
	root_on_view(stream);
	if (stream->root_state)
		shadow_plan_review(stream);
	if (stream->config->retired && !stream->dormant)
		tree_reset(stream);
	stream_learn_stable(stream, stream->config->last_retired_at);
}

static bool may_be_dormant(const struct stream *stream)
{
	return stream->config->retired && stream->stable >= stream->config->last_retired_at &&
	       stream->applied >= stream->config->last_retired_at;
}

/* A retired stream stays live until this replica has pulled its last records. */
static void list_live_streams(struct streams *streams)
{
	struct stream **link = &streams->first_live;

	streams->first_busy = NULL;
	EACH_STREAM (streams, stream) {
		if (may_be_dormant(stream) && !stream->dormant) {
			stream_restart_log(stream);
			stream->catchup_source = 0;
			if (stream->stored_stable != stream->stable)
				stream_save_positions(stream);
		}
		stream->dormant = may_be_dormant(stream);
		stream->busy = false;
		stream_touch(stream);
		if (stream->dormant)
			continue;
		*link = stream;
		link = &stream->next_live;
	}
	*link = NULL;
}

/* Close a stream that a recovery has undone, and remove its positions from the store. */
static void stream_erase(struct stream *stream)
{
	struct key key;

	stream_roll_back(stream, 0);
	key_start(&key, TAG_STREAM, stream->id);
	cells_remove(&stream->replica->cells, &key);
	stream_close(stream);
}

static bool may_drop_first(const struct stream *stream)
{
	const struct record_log *log = &stream->log;
	const struct log_entry *entry = log_at(log, log->first);

	if (log->end - log->first > LOG_ENTRIES_MAX || log->memory > budget_log(stream->env))
		return true;
	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		if (stream->tree.children[i].applied < entry->at)
			return false;
	/* A peer that is taking a catch-up will want what follows it, child or not. */
	return stream->env->now - GREATER(entry->added, stream->streams->logs_wanted_at) > LOG_AGE;
}

void stream_trim_log(struct stream *stream)
{
	while (stream->log.first < stream->window.floor && may_drop_first(stream))
		log_drop_first(&stream->log);
	stream->next_to_strip = GREATER(stream->next_to_strip, stream->log.first);
	if (stream->stable != stream->stored_stable && stream->stable >= stream->applied)
		stream_save_positions(stream);
}

static void run_as_root(struct stream *stream)
{
	if (stream->root_state && !stream->root_state->active && !handover_declines(stream))
		failover_run(stream);
	if (!root_active(stream))
		return;
	struct shadow_list chosen = shadows_choose(stream);

	stability_run(stream, &chosen);
	if (!lease_valid(stream->leases))
		return;
	if (!stream->root_state->successor)
		shadows_propose(stream, &chosen);
	handover_run(stream);
	shadows_move_up(stream);
}

void stream_review_load(struct stream *stream)
{
	if (load_meter_tick(stream)) {
		stream->window.bytes = tuning_window_bytes(&stream->tree.meter);
		if (stream->root_state)
			tuning_review(stream);
		migration_review(stream);
	}
}

void streams_on_view(struct streams *streams)
{
	uint32_t count = streams->env->role->has_files ? streams->env->view->stream_count : 0;

	for (peer_id member = 1; member <= streams->env->view->member_count; member++)
		streams->has_learners |= view_role(streams->env->view, member)->learns_streams;
	streams->env->live_streams = 0;
	for (uint32_t i = 0; i < streams->env->view->stream_count; i++)
		streams->env->live_streams += !streams->env->view->streams[i].retired;
	streams->env->live_streams = GREATER(streams->env->live_streams, 1);
	streams->all = reallocate(streams->all, count, sizeof(struct stream *));
	for (; streams->count < count; streams->count++)
		streams->all[streams->count] = stream_open(streams, streams->count + 1);
	EACH_STREAM (streams, stream)
		stream->config = view_stream_config(streams->env->view, stream->id);
	EACH_STREAM (streams, stream) {
		if (stream->epoch != stream->config->epoch) {
			streams->epochs_view = view_version_for_edges(streams->env->view);
			contacts_announce(streams->contacts); /* New roots and parents wait to hear of it. */
			streams->place_changes++;
		}
		stream_on_view(stream);
		if (streams->env->role->in_trees)
			tree_tick(stream);
	}
	list_live_streams(streams);
}

void streams_forget(struct streams *streams, uint32_t kept)
{
	for (; streams->count > kept; streams->count--)
		stream_erase(streams->all[streams->count - 1]);
	list_live_streams(streams);
}

void streams_close(struct streams *streams)
{
	for (uint32_t i = 0; i < streams->count; i++)
		stream_close(streams->all[i]);
	free(streams->all);
	vector_clear(&streams->applied);
}

void streams_lose_route(struct streams *streams, peer_id other)
{
	EACH_LIVE_STREAM (streams, stream) {
		stream_touch(stream);
		tree_cut(stream, other);
		if (streams->env->role->in_trees)
			pull_tick(stream);
	}
}

static bool is_idle(const struct stream *stream)
{
	const struct root_state *root_state = stream->root_state;

	if (stream->env->now - stream->touched_at < BUSY_TIME || stream->applied != stream_received(stream) ||
	    stream->stable < stream->applied || (stream->whole && !stream_has_all_content(stream)))
		return false;
	return !stream->env->role->in_trees ||
	       (!stream->flush_running && !stream->catchup_source && stream->tree.place.bounded &&
		stream->applied >= stream->freshness.newest.head &&
		(root_state ? root_state->active && !root_state->proposing && !root_state->successor
			    : stream->tree.parent));
}

/* An idle stream is busy from its turn until the next tick. In a volume of few streams, that is always. */
static void list_busy_streams(struct streams *streams)
{
	uint32_t period = LESSER(streams->env->live_streams / IDLE_STREAMS_PER_TICK + 1, IDLE_TICKS_MAX);
	struct stream **link = &streams->first_busy;

	streams->ticks++;
	EACH_LIVE_STREAM (streams, stream) {
		freshness_update(stream);
		stream->busy = (streams->ticks + stream->id) % period == 0 || !is_idle(stream);
		if (!stream->busy)
			continue;
		*link = stream;
		link = &stream->next_busy;
	}
	*link = NULL;
}

void streams_tick(struct streams *streams)
{
	bool some_ended = false;

	list_busy_streams(streams);
	freshness_tick(streams);
	EACH_BUSY_STREAM (streams, stream) {
		if (stream->root_state) {
			root_tick(stream);
			shadow_plan_review(stream);
		}
		if (streams->env->role->in_trees) {
			tree_tick(stream);
			stream_review_load(stream);
			feed_tick(stream);
			pull_tick(stream);
		}
		stream_trim_log(stream);
		some_ended |= may_be_dormant(stream);
	}
	if (some_ended)
		list_live_streams(streams);
}

void streams_run(struct streams *streams)
{
	EACH_BUSY_STREAM (streams, stream) {
		if (streams->env->role->in_trees) {
			tree_run(stream);
			feed_run(stream);
			run_as_root(stream);
			stream_flush(stream);
		}
		freshness_update(stream);
	}
}
