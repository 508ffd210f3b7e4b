/* Chooses the window and the degree from what the load meter has measured. */
#include "core/stream/tuning.h"

#include "core/stream/feed.h"
#include "core/util/queueing_model.h"

#include <assert.h>

#define AUTO_WINDOW_MIN 4           /* Saving a file makes about this many versions, and should not wait. */
#define JITTER MILLISECONDS(10)     /* Of a round trip between busy peers. */
#define BURST_GAP MILLISECONDS(1)   /* Between the versions of a directory that is being filled. */
#define BULK_TIME MILLISECONDS(250) /* The time for tuning_window_bytes(), plus two round trips. */
#define AUTO_DEGREE_MIN 2
/* A sudden bulk copy is sent once to each child until the next interval lowers the degree, so cap the
 * degree. */
#define AUTO_DEGREE_MAX 8
#define UPLINK_SHARE 0.25 /* A degree is chosen only if it needs at most this share of the uplink. */
/* A tree of degree 1 branches when it has more replicas than this, or the last would lie beyond DEPTH_MAX. */
#define CHAIN_MAX (DEPTH_MAX / 4 * 3)

/* A higher degree must save this much of the time to the last replica, for this long. */
#define GAIN_RATIO 0.8
#define GAIN_MIN MILLISECONDS(5)
#define GAIN_INTERVALS 5
#define GAIN_TIME SECONDS(10)

uint64_t tuning_window_bytes(const struct load_meter *meter)
{
	double bytes =
		meter->rate * meter->size * (double)(BULK_TIME + 2 * meter->load.round_trip) / SECONDS(1);

	return (uint64_t)LESSER(bytes, (double)UINT32_MAX);
}

static uint32_t max_window(const struct env *env, const struct tree *tree)
{
	return LESSER(GREATER(env->view->volume.max_lag / GREATER(tree_height(tree), 1), 1), WINDOW_MAX);
}

/* In the paper a parent waits for each update to be acknowledged, and here it does not. Records in flight are
 * in no queue, so the window has room for them besides what the model asks for. It has room for twice as
 * many, or a writer that the window slows could never speed up. */
static uint32_t choose_window(const struct env *env, const struct tree *tree)
{
	const struct load_meter *meter = &tree->meter;
	uint32_t most = max_window(env, tree);
	double queued = queue_best_window(meter->rate * (double)meter->load.service / SECONDS(1),
					  GREATER(tree_height(tree), 1), most);
	double in_flight = 2 * meter->rate * (double)(meter->load.round_trip + JITTER) / SECONDS(1);

	/* A blocked writer offers more than is measured, so the model must not widen the window. */
	if (meter->blocked)
		queued = LESSER(queued, GREATER(tree->place.limit - in_flight, 1));
	/* A burst is over before it is measured, so there is always room for a round trip's worth of one. */
	usec burst_in_flight = meter->load.round_trip / GREATER(meter->load.service, BURST_GAP);
	uint32_t wanted = (uint32_t)LESSER(
		GREATER(queued + in_flight, (double)(AUTO_WINDOW_MIN + burst_in_flight)), most);

	/* The window shrinks in steps, so that a short burst does not narrow it. */
	return GREATER(wanted, tree->place.limit - tree->place.limit / 4 - 1);
}

static double time_to_spread(const struct tree *tree, uint32_t degree)
{
	const struct load_meter *meter = &tree->meter;

	return tree_spreading_time(tree->place.replicas, degree,
				   meter->size * SECONDS(1) / (double)meter->load.uplink,
				   (double)meter->load.round_trip);
}

static bool affordable(const struct load_meter *meter, uint32_t degree, double share)
{
	return degree * meter->rate * meter->size <= share * (double)meter->load.uplink;
}

static uint32_t fastest_degree(const struct tree *tree, uint32_t least)
{
	uint32_t best = least;

	for (uint32_t degree = least + 1;
	     degree <= AUTO_DEGREE_MAX && affordable(&tree->meter, degree, UPLINK_SHARE); degree++)
		if (time_to_spread(tree, degree) < time_to_spread(tree, best))
			best = degree;
	return best;
}

static bool clearly_faster(const struct tree *tree, uint32_t degree, uint32_t than)
{
	return time_to_spread(tree, degree) < GAIN_RATIO * time_to_spread(tree, than) &&
	       time_to_spread(tree, degree) + GAIN_MIN < time_to_spread(tree, than);
}

/* Lower the degree at once, but raise it only on lasting evidence. */
static void review_degree(const struct env *env, struct tree *tree, uint32_t least)
{
	struct tuning *tuning = &tree->tuning;
	uint32_t degree = tree->place.degree, best = fastest_degree(tree, least);

	if (best < degree &&
	    (!affordable(&tree->meter, degree, 3 * UPLINK_SHARE) || clearly_faster(tree, best, degree)))
		tuning->degree = best;
	if (best <= degree || !clearly_faster(tree, best, degree)) {
		tuning->gain_intervals = 0;
	} else if (tuning->gain_intervals++ == 0) {
		tuning->gain_since = env->now;
	} else if (tuning->gain_intervals >= GAIN_INTERVALS && env->now - tuning->gain_since >= GAIN_TIME) {
		tuning->degree = best;
		tuning->gain_intervals = 0;
	}
}

void tuning_review(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	tree->tuning.window = choose_window(stream->env, tree);
	if (tree->meter.rate > 0 && tree->meter.load.uplink)
		review_degree(stream->env, tree, GREATER(stream->config->policy.shadows, AUTO_DEGREE_MIN));
}

/* Take one step towards the wanted window. No node may let more through than another node takes for the
 * bound. So a wider window is first made known (`window`) and then used (`limit`), and a narrower one is
 * first used and then made known, each in a round of its own. */
static void step_window(const struct stream *stream, uint32_t wanted, struct tree_place *place)
{
	const struct tree_place *old = &stream->tree.place;

	if (stream->tree.child_count == 0)
		place->window = place->limit = wanted;
	else if (feed_window_round(stream) != old->round)
		return;
	else if (wanted > old->window || wanted == old->limit)
		place->window = wanted;
	else
		place->limit = wanted;
	place->round += place->window != old->window || place->limit != old->limit;
}

void tuning_apply(const struct stream *stream, struct tree_place *place)
{
	const struct policy *policy = &stream->config->policy;
	const struct tuning *tuning = &stream->tree.tuning;
	uint32_t most = max_window(stream->env, &stream->tree);

	place->degree = GREATER(policy->degree ? policy->degree : GREATER(tuning->degree, AUTO_DEGREE_MIN),
				policy->shadows);
	if (place->replicas > CHAIN_MAX)
		place->degree = GREATER(place->degree, 2);
	if (policy->window)
		place->window = place->limit = policy->window;
	else
		step_window(stream, tuning->window ? LESSER(tuning->window, most) : most, place);
	assert(place->degree > 0 && place->limit > 0 && place->limit <= place->window);
}
