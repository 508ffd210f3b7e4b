/* Chooses a successor and hands the stream over to it. */
#include "core/stream/handover.h"

#include "core/stream/shadows.h"

#include <assert.h>

#define RECENT_POSITIONS_AGE SECONDS(1)
#define DRAIN_TIME MILLISECONDS(300) /* The longest that writes pause for a stream to go home. */
#define HANDOVER_RETRY SECONDS(3)

/* Whether the peer is about as far as this one in all streams, as a root must be to serve others. */
static bool is_caught_up(struct streams *streams, struct root_state *root_state, peer_id other)
{
	bool refresh = streams->env->now >= root_state->recent_positions_due, covered = true;

	if (refresh)
		root_state->recent_positions_due = streams->env->now + RECENT_POSITIONS_AGE +
						   2 * contact_of(streams->contacts, other)->round_trip;
	EACH_STREAM (streams, stream) {
		if (refresh)
			vector_set(&root_state->recent_positions, stream->id, stream->applied);
		covered &= vector_get(&contact_of(streams->contacts, other)->applied, stream->id) >=
			   vector_get(&root_state->recent_positions, stream->id);
	}
	return covered;
}

static peer_id choose_successor(struct stream *stream)
{
	const struct stream_config *config = stream->config;
	peer_id chosen = 0;

	for (uint32_t i = 0; i < config->shadow_count; i++) {
		peer_id shadow = config->shadows[i];

		if (!shadow_eligible(stream, tree_child(&stream->tree, shadow)) ||
		    !contact_of(stream->contacts, shadow)->root_ready)
			continue;
		if (shadow == config->home && is_caught_up(stream->streams, stream->root_state, shadow))
			return shadow;
		if (root_leaving(stream->env) && !chosen)
			chosen = shadow;
	}
	return !chosen && root_epoch_full(stream) ? stream->env->self : chosen;
}

void handover_run(struct stream *stream)
{
	struct root_state *root_state = stream->root_state;

	if (!root_state->successor && !root_state->proposing &&
	    (root_leaving(stream->env) || stream->env->now >= root_state->handover_due)) {
		root_state->successor = choose_successor(stream);
		root_state->handover_since = stream->env->now;
		root_state->retry = (struct retry){0};
	}
	if (!root_state->successor)
		return;
	assert(!root_may_write(stream));
	struct child *child = tree_child(&stream->tree, root_state->successor);

	root_state->handover_proposed |=
		root_state->successor == stream->env->self || (child && child->applied == stream->applied);
	if (!root_state->handover_proposed &&
	    (!child || (!root_leaving(stream->env) &&
			stream->env->now - root_state->handover_since >
				DRAIN_TIME + 2 * contact_of(stream->contacts, child->peer)->round_trip))) {
		root_state->successor = 0;
		root_state->handover_due = stream->env->now + HANDOVER_RETRY;
		stream->env->progress++;
	} else if (root_state->handover_proposed && council_retry_due(stream->council, &root_state->retry)) {
		council_propose(stream->council, &(struct command){.kind = COMMAND_HANDOVER,
								   .stream = stream->id,
								   .revision = root_state->revision,
								   .peer = root_state->successor});
	}
}
