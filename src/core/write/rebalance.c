/* Finds the streams whose keepers are too full, and moves their files. */
#include "core/write/rebalance.h"

#include "core/replica/inodes.h"
#include "core/stream/shadow_plan.h"

#include <stdlib.h>
#include <sys/stat.h>

#define CHECK_INTERVAL MILLISECONDS(250)
#define SCAN_BUDGET 2048 /* Inodes in one run. */
#define BATCH_FILES 48
#define BATCH_BYTES                                                                                          \
	(32 * MIB) /* Other roots may choose the same peers meanwhile, so this bounds the excess. */
/* After a pass that has found nothing to move, the next waits this many microseconds for each file. */
#define PAUSE_PER_FILE 200
#define STRANDED_AFTER SECONDS(3) /* By then a shadow that is merely unheard is back or down. */
#define GAIN_MIN 10               /* Thousandths of a disk, for peers that are nearly full. */

void rebalance_close(struct rebalancer *rebalancer)
{
	free(rebalancer->loads.bytes);
}

static bool has_draining_keeper(const struct stream *stream)
{
	bool draining = view_member(stream->env->view, stream->env->self)->draining;

	for (uint32_t i = 0; i < stream->config->shadow_count; i++)
		draining |= view_member(stream->env->view, stream->config->shadows[i])->draining;
	return draining;
}

/* Whether the stream needs a new keeper, and no peer has room for all of it. */
static bool is_stranded(const struct stream *stream)
{
	return stream->env->now - stream->root_state->plan_complete_at > STRANDED_AFTER &&
	       (has_draining_keeper(stream) ||
		stream->config->shadow_count + 1 <
			space_copies_possible(stream->streams->space, &stream->config->policy));
}

/* A way to relieve a stream: what to ask of a destination, and the fill that this must stay below. */
struct relief {
	struct destination_query query;
	uint32_t fill_limit;
};

/* A file leaves its home only for lack of room. While all have plenty, it goes to no peer that is further
 * away. */
static struct relief plan_relief(struct rebalancer *rebalancer, const struct stream *stream, bool root_pinned)
{
	const struct space *space = rebalancer->streams->space;
	const struct stream_config *config = stream->config;
	struct holders holders = space_holders(stream->env->view, config);
	struct relief relief = {{.loads = &rebalancer->loads,
				 .policy = &config->policy,
				 .from = config,
				 .home = config->home,
				 .home_fixed = root_pinned,
				 .distance_max = UINT32_MAX},
				FILL_FULL};
	uint32_t worst = 0;

	if (destination_home_full(stream->env->view, config) && !root_pinned &&
	    !config_has_keeper(config, config->home)) {
		relief.query.home = config->root;
		return relief;
	}
	if (is_stranded(stream)) {
		relief.fill_limit = has_draining_keeper(stream) ? FILL_FULL : FILL_RESTORED;
		return relief;
	}
	relief.query.home_fixed |= view_is_fit(stream->env->view, config->home) &&
				   space_fill(space, &rebalancer->loads, config->home, 0) < FILL_HIGH;
	for (uint32_t i = 0; i < holders.count; i++) {
		peer_id holder = holders.peers[i];
		uint32_t fill = space_fill(space, &rebalancer->loads, holder, 0);

		if (fill > worst && view_may_keep(stream->env->view, holder) &&
		    !(relief.query.home_fixed && holder == config->home)) {
			worst = fill;
			relief.query.avoided = holder;
		}
	}
	/* A stream that is changing its shadows is left to that, unless it fills one. */
	if (config->learner_count && worst < FILL_FULL)
		worst = 0;
	if (worst && worst < FILL_HIGH)
		relief.query.distance_max =
			shadow_distance(contact_of(stream->contacts, relief.query.avoided)) + 1;
	worst = LESSER(worst, FILL_FULL);
	relief.fill_limit = worst - LESSER(worst, LESSER(FILL_TOLERANCE, GAIN_MIN + (FILL_FULL - worst) / 2));
	return relief;
}

/* Returns the stream to move to, or 0. If there is none yet, `*opening` says that one has been asked for. */
static stream_id find_relief(struct rebalancer *rebalancer, const struct relief *relief, bool *opening)
{
	stream_id found =
		relief->fill_limit
			? destination_find(rebalancer->streams, &relief->query, relief->fill_limit).stream
			: 0;

	*opening = !found && relief->fill_limit &&
		   destination_open(rebalancer->streams, &relief->query, relief->fill_limit,
				    &rebalancer->placement->open_due);
	return found;
}

static bool has_files_to_move(const struct stream *stream)
{
	struct usage usage = usage_of(stream->streams->usage, stream->id);

	return usage.bytes || (usage.files && stream->root_state->no_room_since);
}

/* Sets the streams that could be relieved to 1, and returns whether there are any. */
static bool list_overloaded(struct rebalancer *rebalancer, struct vector *overloaded)
{
	usec never = NEVER;

	EACH_LIVE_STREAM (rebalancer->streams, stream) {
		if (!root_may_write(stream) || !has_files_to_move(stream))
			continue;
		struct relief relief = plan_relief(rebalancer, stream, false);

		if (relief.fill_limit &&
		    destination_open(rebalancer->streams, &relief.query, relief.fill_limit, &never))
			vector_set(overloaded, stream->id, 1);
	}
	return overloaded->count > 0;
}

static void count_move(struct rebalancer *rebalancer, const struct stream_config *config, uint64_t bytes,
		       bool arrives)
{
	struct holders holders = space_holders(rebalancer->env->view, config);

	for (uint32_t i = 0; i < holders.count; i++) {
		uint64_t *load = &rebalancer->loads.bytes[holders.peers[i] - 1];

		*load = arrives ? *load + bytes : *load - LESSER(*load, bytes);
	}
}

/* A file that is being written, or is empty, is moved only if writes wait for room. */
static bool may_move(const struct stream *stream, const struct inode *file)
{
	bool in_use = file->edited.stream == stream->id && file->edited.at > stream->log.base;

	return S_ISREG(file->mode) && file->names && !file->missing &&
	       ((file->allocated && !in_use) || stream->root_state->no_room_since);
}

/* Returns the bytes that it has begun to move. */
static uint64_t move_file(struct rebalancer *rebalancer, const struct stream *stream,
			  const struct inode *file)
{
	struct relief relief =
		plan_relief(rebalancer, stream,
			    policy_in_force(rebalancer->replica, rebalancer->env->view, file->id).root);
	bool opening;

	relief.query.bytes = space_cost(1, file->allocated);
	stream_id target = find_relief(rebalancer, &relief, &opening);

	rebalancer->found_work |= target || opening;
	if (!target)
		return 0;
	count_move(rebalancer, stream->config, relief.query.bytes, false);
	count_move(rebalancer, view_stream_config(rebalancer->env->view, target), relief.query.bytes, true);
	requests_move(rebalancer->requests, file->id, target, 0);
	return relief.query.bytes;
}

static void end_pass(struct rebalancer *rebalancer)
{
	rebalancer->active = rebalancer->found_work;
	rebalancer->due = rebalancer->env->now + CHECK_INTERVAL +
			  (rebalancer->found_work ? 0 : PAUSE_PER_FILE * (usec)rebalancer->passed);
	rebalancer->scanned = rebalancer->passed = 0;
	rebalancer->found_work = false;
}

static void start_batch(struct rebalancer *rebalancer, const struct vector *overloaded)
{
	uint64_t bytes = 0;
	struct inode file;

	for (int budget = SCAN_BUDGET;
	     budget > 0 && bytes < BATCH_BYTES && rebalancer->requests->moves < BATCH_FILES; budget--) {
		if (!inode_next(rebalancer->replica, rebalancer->scanned, &file)) {
			end_pass(rebalancer);
			return;
		}
		const struct stream *stream = streams_get(rebalancer->streams, file.stream);

		rebalancer->scanned = file.id;
		rebalancer->passed++;
		if (vector_get(overloaded, file.stream) && may_move(stream, &file))
			bytes += move_file(rebalancer, stream, &file);
	}
	rebalancer->active |= rebalancer->found_work;
	env_wake(rebalancer->env, rebalancer->env->now);
}

void rebalance_run(struct rebalancer *rebalancer)
{
	struct env *env = rebalancer->env;
	struct vector overloaded = {0};

	if (!rebalancer->streams->has_learners || env->view->level < LEVEL_2 || env->now < rebalancer->due ||
	    rebalancer->requests->moves || !usage_known(rebalancer->streams->usage) ||
	    env->disk->busy(env->disk))
		return;
	space_measure(rebalancer->streams->space, &rebalancer->loads);
	if (list_overloaded(rebalancer, &overloaded)) {
		start_batch(rebalancer, &overloaded);
	} else {
		rebalancer->active = rebalancer->found_work = false;
		rebalancer->due = env->now + CHECK_INTERVAL;
	}
	vector_clear(&overloaded);
}
