/* Chooses a successor and hands the stream over to it. */
#include "core/stream/handover.h"

#include "core/stream/shadows.h"

#include <assert.h>

#define RECENT_POSITIONS_AGE SECONDS(1)
#define DRAIN_TIME MILLISECONDS(300) /* The longest that writes pause for a stream to go home. */
#define UNWELL_DRAIN_TIME SECONDS(3) /* The same for it to leave a root that is not fit. */
#define HANDOVER_RETRY SECONDS(3)

/* Whether the peer is about as far as this one in all streams, as a root must be to serve others. */
static bool is_caught_up(struct streams *streams, struct root_state *root_state, peer_id other)
{
	bool refresh = streams->env->now >= root_state->recent_positions_due, covered = true;

	if (refresh)
		root_state->recent_positions_due = streams->env->now + RECENT_POSITIONS_AGE +
						   2 * contact_of(streams->contacts, other)->round_trip;
	EACH_LIVE_STREAM (streams, stream) {
		if (refresh)
			vector_set(&root_state->recent_positions, stream->id, stream->applied);
		covered &= vector_get(&contact_of(streams->contacts, other)->applied, stream->id) >=
			   vector_get(&root_state->recent_positions, stream->id);
	}
	return covered;
}

/* See stability_run() for the second cause. */
static bool needs_new_epoch(const struct stream *stream)
{
	return root_epoch_full(stream) ||
	       (stream->stable < epoch_start(stream->epoch) && stream->root_state->had_min_copies &&
		!view_has_min_copies(stream->env->view, stream->config));
}

/* Before this root is active, its successor takes over as after a crash, which any shadow can. */
static bool can_succeed(const struct stream *stream, peer_id shadow)
{
	return (root_active(stream) ? shadow_ready(stream, tree_child(&stream->tree, shadow))
				    : contacts_hear(stream->contacts, shadow)) &&
	       contact_of(stream->contacts, shadow)->root_ready;
}

/* A root that leaves takes any shadow, and best one that is fit. Any other takes only one that is fit. */
static peer_id choose_successor(struct stream *stream, const struct view *view)
{
	const struct stream_config *config = view_stream_config(view, stream->id);
	peer_id chosen = 0;

	for (uint32_t i = 0; i < config->shadow_count; i++) {
		peer_id shadow = config->shadows[i];

		if (!can_succeed(stream, shadow))
			continue;
		bool fit = view_is_fit(view, shadow) &&
			   !(root_yields(stream) && space_is_full(stream->streams->space, shadow));

		if (fit && shadow == config->home &&
		    is_caught_up(stream->streams, stream->root_state, shadow))
			return shadow;
		if (fit ? root_yields(stream) && !view_is_fit(view, chosen)
			: root_leaving(stream->env) && !chosen)
			chosen = shadow;
	}
	return !chosen && root_active(stream) && needs_new_epoch(stream) ? stream->env->self : chosen;
}

static bool drain_is_overdue(const struct stream *stream)
{
	const struct root_state *root_state = stream->root_state;

	return !root_leaving(stream->env) &&
	       stream->env->now - root_state->handover_since >
		       (root_yields(stream) ? UNWELL_DRAIN_TIME : DRAIN_TIME) +
			       2 * contact_of(stream->contacts, root_state->successor)->round_trip;
}

void handover_run(struct stream *stream)
{
	struct root_state *root_state = stream->root_state;
	const struct view *view = root_handover_view(stream);
	const struct stream_config *config = view_stream_config(view, stream->id);

	if (config->epoch != stream->epoch || config->root_session != stream->session->id)
		return;
	root_note_revision(root_state, config->revision);
	if (!root_state->successor && (!root_state->proposing || config->revision > root_state->revision) &&
	    (root_leaving(stream->env) || stream->env->now >= root_state->handover_due)) {
		root_state->successor = choose_successor(stream, view);
		root_state->handover_revision = config->revision;
		root_state->handover_since = stream->env->now;
		root_state->retry = (struct retry){0};
	}
	if (!root_state->successor)
		return;
	assert(!root_may_write(stream));
	struct child *child = tree_child(&stream->tree, root_state->successor);

	root_state->handover_proposed |= !root_state->active || root_state->successor == stream->env->self ||
					 (child && child->applied == stream->applied);
	if (!root_state->handover_proposed && (!child || drain_is_overdue(stream))) {
		root_state->successor = 0;
		root_state->handover_due = stream->env->now + HANDOVER_RETRY;
		stream->env->progress++;
	} else if (root_state->handover_proposed && council_retry_due(stream->council, &root_state->retry)) {
		council_propose(stream->council,
				&(struct command){.kind = root_state->retiring ? COMMAND_RETIRE_STREAM
									       : COMMAND_HANDOVER,
						  .index = stream->applied,
						  .stream = stream->id,
						  .revision = root_state->handover_revision,
						  .peer = root_state->successor});
	}
}

bool handover_declines(struct stream *stream)
{
	if (stream->root_state->successor ||
	    view_member(root_handover_view(stream), stream->env->self)->condition != CONDITION_WELL)
		handover_run(stream);
	return stream->root_state->successor;
}
