/* Retires empty streams, starts them again, and gives a root to those that have none. */
#include "core/stream/retirement.h"

#define IDLE_TIME SECONDS(10) /* An empty stream is retired after this long with no record. */
#define ROUND_TIME SECONDS(1) /* At least. */
/* A stream with no root must have been empty at the end of this many rounds. Between the first and the last,
 * all that was done to put a file in it has come here, and the removal of its last file has become stable. */
#define EMPTY_ROUNDS 3
#define PROPOSALS_MAX 64 /* At one time. */

void retirement_close(struct retirement *retirement)
{
	vector_clear(&retirement->round_positions);
}

static void propose_start(const struct stream *stream)
{
	const struct stream_config *config = stream->config;

	council_propose(stream->council, &(struct command){.kind = COMMAND_OPEN_STREAM,
							   .peer = config->home,
							   .policy = config->policy,
							   .group = config->group});
}

void stream_revive(const struct stream *stream, struct retry *retry)
{
	if (council_retry_due(stream->council, retry))
		propose_start(stream);
}

/* In a small volume, each member's own stream is kept ready for its first file. */
static bool is_kept_ready(const struct stream *stream)
{
	const struct view *view = stream->env->view;
	const struct stream_config *config = stream->config;

	return !stream->contacts->large && config->group == 0 &&
	       policy_equal(&config->policy, &view->volume.policy) &&
	       view_member(view, config->home)->state != MEMBER_REMOVED;
}

/* Returns whether the root has begun to retire the stream. */
static bool retire_if_idle(struct stream *stream)
{
	struct root_state *root_state = stream->root_state;

	if (usage_of(stream->streams->usage, stream->id).inodes || root_state->in_use_to != stream->applied) {
		root_state->in_use_at = stream->env->now;
		root_state->in_use_to = stream->applied;
	}
	if (stream->env->now - root_state->in_use_at < IDLE_TIME || is_kept_ready(stream) ||
	    root_state->proposing || stream->stable < stream->applied ||
	    !contacts_all_have(stream->contacts, (struct stamp){stream->id, stream->applied}))
		return false;
	root_state->retiring = true;
	root_state->successor = stream->env->self;
	root_state->handover_revision = root_state->revision;
	root_state->retry = (struct retry){0};
	return true;
}

static bool is_rootless(const struct stream *stream)
{
	return !stream->config->retired && !view_root_present(stream->env->view, stream->config);
}

static bool has_files(const struct stream *stream)
{
	return usage_of(stream->streams->usage, stream->id).files > 0;
}

/* A stream that has files and no root may have put files into others, unseen. No round ends until it is
 * back. */
static bool round_is_over(const struct retirement *retirement)
{
	EACH_LIVE_STREAM (retirement->streams, stream) {
		if (is_rootless(stream)
			    ? has_files(stream)
			    : stream->config->retired || stream->freshness.at <= retirement->round_began ||
				      stream->stable < vector_get(&retirement->round_positions, stream->id))
			return false;
	}
	return quorum_ended_sessions_fenced(retirement->streams->quorum);
}

static void end_round(struct retirement *retirement)
{
	int budget = PROPOSALS_MAX;

	EACH_STREAM (retirement->streams, stream) {
		stream->empty_rounds = is_rootless(stream) ? stream->empty_rounds + 1 : 0;
		if (stream->config->retired && has_files(stream) && budget-- > 0)
			propose_start(stream);
		else if (stream->empty_rounds >= EMPTY_ROUNDS && budget-- > 0)
			council_propose(stream->council,
					&(struct command){.kind = COMMAND_REPLACE_ROOT,
							  .stream = stream->id,
							  .revision = stream->config->revision,
							  .peer = retirement->env->self});
	}
	retirement->round_began = retirement->env->now;
	vector_copy(&retirement->round_positions, &retirement->streams->applied);
}

static bool may_judge(const struct retirement *retirement)
{
	const struct streams *streams = retirement->streams;

	return retirement->env->view->level >= LEVEL_2 &&
	       view_may_keep(retirement->env->view, retirement->env->self) && usage_known(streams->usage) &&
	       replica_readable(streams->replica) && lease_valid(streams->leases);
}

void retirement_tick(struct retirement *retirement)
{
	struct streams *streams = retirement->streams;
	bool judging = may_judge(retirement);
	int budget = PROPOSALS_MAX;

	/* Rounds count only in a row, under one config: the root may have been back in between, unseen. */
	EACH_LIVE_STREAM (streams, stream) {
		if (!judging || !is_rootless(stream) || has_files(stream) ||
		    stream->empty_revision != stream->config->revision)
			stream->empty_rounds = 0;
		stream->empty_revision = stream->config->revision;
		budget -= stream->root_state && stream->root_state->retiring;
	}
	if (!judging) {
		retirement->round_began = retirement->env->now;
		return;
	}
	EACH_LIVE_STREAM (streams, stream)
		if (stream->root_state && root_may_write(stream) && budget > 0)
			budget -= retire_if_idle(stream);
	if (retirement->env->now - retirement->round_began >= ROUND_TIME && round_is_over(retirement))
		end_round(retirement);
}
