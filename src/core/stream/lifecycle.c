/* Drives the streams through views, ticks and runs. */
#include "core/stream/lifecycle.h"

#include "core/cache/holding.h"
#include "core/cluster/leases.h"
#include "core/runtime/budget.h"
#include "core/stream/apply.h"
#include "core/stream/failover.h"
#include "core/stream/handover.h"
#include "core/stream/stability.h"

#include <stdlib.h>

#define LOG_AGE SECONDS(5) /* Outlasts a failover and a restart. */
#define LOG_ENTRIES_MAX 32768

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

void stream_erase(struct peer *peer, struct stream *stream)
{
	struct key key;

	stream_roll_back(peer, stream, 0);
	key_start(&key, TAG_STREAM, stream->id);
	cells_remove(&peer->replica.cells, &key);
	stream_close(stream);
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
		stream_save(peer, stream);
}

void root_run(struct peer *peer, struct stream *stream)
{
	if (stream->root_state && !stream->root_state->active)
		failover_run(peer, stream);
	if (!root_active(stream))
		return;
	struct shadow_list roster = shadows_choose(peer, stream);

	stability_run(peer, stream, &roster);
	if (!lease_valid(peer))
		return;
	if (!stream->root_state->successor)
		shadows_revise(peer, stream, &roster);
	handover_run(peer, stream);
	shadows_move_up(peer, stream);
}
