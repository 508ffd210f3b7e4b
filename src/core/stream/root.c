/* Begins and ends a peer's time as the root of a stream. */
#include "core/stream/root.h"

#include "core/stream/stream.h"

#include <stdlib.h>

#define EPOCH_RECORDS_MAX (epoch_start(1) - 1)
#define KEEPER_LINK_TIME SECONDS(3) /* It outlasts the time between two ticks of an idle stream. */
#define STARVED_AFTER SECONDS(2)
#define ROOM_WANTED_TIME                                                                                     \
	SECONDS(3) /* With no change tried for this long, none is waiting for room any more. */

void root_resign(struct stream *stream)
{
	if (!stream->root_state)
		return;
	vector_clear(&stream->root_state->declared_needs);
	vector_clear(&stream->root_state->recent_positions);
	vector_clear(&stream->root_state->on_keepers);
	vector_clear(&stream->root_state->mark_covers);
	vector_clear(&stream->root_state->confirm_mark_covers);
	free(stream->root_state->waiters);
	free(stream->root_state);
	stream->root_state = NULL;
}

void root_note_revision(struct root_state *root_state, uint32_t revision)
{
	if (revision <= root_state->handover_revision)
		return;
	root_state->handover_proposed = root_state->retiring = false;
	root_state->successor = 0;
}

void root_on_view(struct stream *stream)
{
	const struct stream_config *config = stream->config;

	if (config->root != stream->env->self || !config->root_session ||
	    config->root_session != stream->session->id) {
		if (stream->root_state)
			tree_reset(stream);
		root_resign(stream);
		return;
	}
	if (!stream->root_state) {
		stream->root_state = allocate(sizeof(*stream->root_state));
		stream->root_state->chosen_at = stream->root_state->plan_complete_at = stream->env->now;
		stream->root_state->chosen_in = view_version_of(stream->env->view);
		stream->root_state->revision = config->revision - 1;
	}
	struct root_state *root_state = stream->root_state;

	root_state->had_min_copies |= view_has_min_copies(stream->env->view, config);
	if (root_state->revision != config->revision) {
		root_state->revision = config->revision;
		root_state->proposal.shadow_count = 0;
		root_state->proposing = false;
		root_note_revision(root_state, config->revision);
		for (uint32_t i = 0; i < SHADOWS_MAX; i++)
			root_state->kept_up_at[i] = stream->env->now;
	}
}

static void keep_links(struct contacts *contacts, const peer_id *peers, uint32_t count)
{
	for (uint32_t i = 0; i < count; i++)
		if (contact_of(contacts, peers[i])->present)
			contacts_want(contacts, peers[i], KEEPER_LINK_TIME);
}

void root_tick(struct stream *stream)
{
	const struct stream_config *config = stream->config;

	keep_links(stream->contacts, &config->home, 1);
	keep_links(stream->contacts, config->shadows, config->shadow_count);
	keep_links(stream->contacts, config->learners, config->learner_count);
	keep_links(stream->contacts, stream->root_state->plan.peers, stream->root_state->plan.count);
	if (stream->env->now - stream->root_state->room_wanted_at > ROOM_WANTED_TIME)
		stream->root_state->no_room_since = 0;
}

bool root_active(const struct stream *stream)
{
	return stream->root_state && stream->root_state->active;
}

bool root_epoch_full(const struct stream *stream)
{
	return stream->applied - epoch_start(stream->epoch) == EPOCH_RECORDS_MAX;
}

bool root_unchallenged(const struct stream *stream)
{
	return root_active(stream) && !stream->root_state->successor && lease_valid(stream->leases);
}

bool roots_all_unchallenged(const struct streams *streams)
{
	EACH_LIVE_STREAM (streams, stream)
		if (root_active(stream) && stream->root_state->successor)
			return false;
	return lease_valid(streams->leases);
}

bool root_in_reach(const struct streams *streams, const struct stream_config *config)
{
	return view_root_present(streams->env->view, config) &&
	       contacts_reach(streams->contacts, config->root);
}

bool root_may_write(const struct stream *stream)
{
	return root_unchallenged(stream) && !root_epoch_full(stream);
}

bool root_starved(const struct stream *stream)
{
	return root_active(stream) && stream->root_state->no_room_since &&
	       stream->env->now - stream->root_state->no_room_since > STARVED_AFTER;
}

const struct view *root_handover_view(const struct stream *stream)
{
	const struct env *env = stream->env;
	const struct view *newest = council_newest_view(stream->council);

	return newest->generation == env->view->generation &&
			       view_member(newest, env->self)->condition != CONDITION_WELL
		       ? newest
		       : env->view;
}

bool root_yields(const struct stream *stream)
{
	return !view_is_fit(root_handover_view(stream), stream->env->self);
}

bool root_leaving(const struct env *env)
{
	return view_member(env->view, env->self)->state == MEMBER_LEAVING;
}
