/* Implements the experiment `degrees` on the tree harness. */
#include "sim/experiments/exp_degrees.h"

#include "sim/harness/tree_harness.h"

#include <math.h>

#define ROOT 1
#define INTERVAL MILLISECONDS(400) /* The time between updates. */
#define WARM_UP SECONDS(40)
#define LENGTH SECONDS(10)

struct degree_setting {
	const char *name;
	usec min_latency, max_latency;
	uint64_t uplink;
	size_t update_size;
};

static void work(struct tree_harness *trees, usec length)
{
	for (usec time = 0; time < length; time += INTERVAL) {
		tree_harness_update(trees->files, ROOT);
		clock_run(&trees->net->clock, INTERVAL);
	}
}

static double delay_of(const struct experiment_run *run, const struct degree_setting *setting,
		       uint32_t degree)
{
	uint32_t replicas = run->small ? 70 : 500;
	struct net_model net;
	struct tree_harness trees = {.net = &net,
				     .policy = {.degree = degree, .window = POLICY_AUTO},
				     .update_size = setting->update_size};

	net_model_open(
		&net, run,
		(struct net_params){replicas, setting->min_latency, setting->max_latency, setting->uplink});
	tree_harness_open(&trees, 1);
	for (peer_id peer = ROOT; peer <= replicas; peer++) {
		tree_harness_add_replica(trees.files, peer, ROOT, false);
		clock_run(&net.clock, MILLISECONDS(20));
	}
	clock_run(&net.clock, SECONDS(10));
	trees.measures_load = true;
	work(&trees, degree == POLICY_AUTO ? WARM_UP : SECONDS(2));
	usec start = net.clock.now;

	work(&trees, LENGTH);
	if (degree == POLICY_AUTO)
		report(run, "degree chosen", setting->name, 0, tree_harness_tree(trees.files)->place.degree);
	trees.measures_load = false;
	clock_run(&net.clock, SECONDS(60));
	double delay = in_milliseconds(timeline_delays(&trees.files->timeline, start, NEVER).to_last);

	tree_harness_close(&trees);
	net_model_close(&net);
	return delay;
}

void exp_degrees(struct experiment_run *run)
{
	static const struct degree_setting settings[] = {
		{"small updates far apart", MILLISECONDS(10), MILLISECONDS(50), 10 * MIB, KIB},
		{"large updates close by", MILLISECONDS(1), MILLISECONDS(2), 10 * MIB, 256 * KIB},
	};
	static const uint32_t degrees[] = {2, 3, 4, 8, 16};

	EACH (struct degree_setting, setting, settings) {
		double automatic = delay_of(run, setting, POLICY_AUTO), best = INFINITY, worst = 0;

		report(run, "delay at the automatic degree (ms)", setting->name, 0, automatic);
		EACH (uint32_t, degree, degrees) {
			double delay = delay_of(run, setting, *degree);

			report(run, "delay (ms) by degree", setting->name, *degree, delay);
			best = fmin(best, delay);
			worst = fmax(worst, delay);
		}
		claim(run, automatic < (best + worst) / 2,
		      "the automatic degree is nearer to the best fixed one than to the worst");
	}
}
