/* Implements the experiments `window`, `window-churn` and `migration` on the tree harness. */
#include "sim/experiments/exp_window.h"

#include "core/stream/tree.h"
#include "core/util/queueing_model.h"
#include "sim/experiments/rival_scope.h"
#include "sim/harness/distributions.h"
#include "sim/harness/tree_harness.h"

#include <math.h>

#define PEERS 1000
#define DEGREE 5
#define WINDOW 20
#define CYCLE SECONDS(7200)
#define UPDATES_EACH 200 /* The updates of each peer in a cycle. */
#define UPDATE_SIZE KIB
#define CAPACITY_MOST 900         /* The greatest capacity, as a multiple of the least. */
#define COPY_TIME MILLISECONDS(5) /* The time that the least capable peer takes to send an update once. */
#define DETECTION_TIME MILLISECONDS(100) /* This is short, since a peer that leaves closes its links. */
#define NEWCOMERS 2000
#define ROOT 1

struct window_setting {
	uint32_t replicas, window;
	double interval; /* The mean time between updates. */
	usec copy;
	usec warm_up, length;
	double lifetime; /* A peer's mean lifetime in cycles, or 0 for no churn. */
	bool measures_load, via_ancestor;
};

struct window_result {
	double discarded; /* The percentage of updates that found the window full. */
	double latency;   /* The mean time from the writer to a replica, in milliseconds. */
	double lag, height;
	/* The greatest lag of the replicas that the window bounds, and the percentage that it does not
	 * bound. */
	double lag_most, unbounded;
	/* The latency of an idle tree, and the delay that the queueing model predicts. */
	double idle_latency, queueing;
	double scope_discarded, scope_latency;
};

struct window_bench {
	struct window_setting setting;
	struct net_model net;
	struct tree_harness trees;
	struct random random;
	peer_id last;
	double made, lag_sum, lag_most, height_sum, service_sum, unbounded;
};

static struct window_setting default_setting(const struct experiment_run *run)
{
	return (struct window_setting){.replicas = run->small ? 100 : PEERS,
				       .window = WINDOW,
				       .interval = (double)CYCLE / (PEERS * UPDATES_EACH),
				       .copy = COPY_TIME,
				       .warm_up = SECONDS(3),
				       .length = SECONDS(10),
				       .measures_load = true};
}

static void handle_failures(void *trees, uint64_t unused)
{
	(void)unused;
	tree_harness_handle_failures(trees);
}

static void replace_peer(struct window_bench *bench)
{
	struct tree_file *file = bench->trees.files;
	peer_id leaver = peer_map_draw_live(&file->replicas, &bench->net, &bench->random);

	if (leaver == ROOT || bench->last == bench->net.params.peer_count)
		return;
	net_model_kill(&bench->net, leaver, DETECTION_TIME);
	clock_schedule(&bench->net.clock, bench->net.peers[leaver].missed_at, handle_failures, &bench->trees,
		       0);
	tree_harness_add_replica(file, ++bench->last, ROOT, false);
}

static void sample(struct window_bench *bench)
{
	const struct tree_file *file = bench->trees.files;
	double sum = 0;

	for (uint32_t i = 0; i < file->replicas.count; i++) {
		const struct tree_replica *replica = file->replicas.items[i];
		double lag = bench->net.peers[replica->self].dead
				     ? 0
				     : (double)(file->timeline.count - replica->stream->applied);

		sum += lag;
		if (tree_harness_is_bounded(replica))
			bench->lag_most = fmax(bench->lag_most, lag);
		else
			bench->unbounded++;
	}
	bench->made++;
	bench->lag_sum += sum / bench->setting.replicas;
	bench->height_sum += tree_height(tree_harness_tree(file));
	bench->service_sum += (double)tree_harness_tree(file)->meter.load.service;
}

static void work(struct window_bench *bench, usec length)
{
	const struct window_setting *setting = &bench->setting;
	struct clock *clock = &bench->net.clock;
	double churn = setting->lifetime > 0 ? setting->replicas / (setting->lifetime * CYCLE) : 0;
	double rate = 1 / setting->interval + churn;

	bench->made = bench->lag_sum = bench->height_sum = bench->service_sum = bench->lag_most =
		bench->unbounded = 0;
	for (usec end = clock->now + length; clock->now < end;) {
		clock_run(clock, (usec)random_exponential(&bench->random, 1 / rate));
		if (random_fraction(&bench->random) * rate < churn) {
			replace_peer(bench);
		} else {
			sample(bench);
			tree_harness_update(bench->trees.files, ROOT);
		}
	}
}

static void measure_scope(struct window_bench *bench, struct window_result *result)
{
	const struct window_setting *setting = &bench->setting;
	struct scope_times times = scope_spread(&bench->net, setting->replicas, DEGREE, UPDATE_SIZE);
	uint32_t made = 0, discarded = 0;

	for (usec now = 0, free_at = 0; now < CYCLE; made++) {
		now += (usec)random_exponential(&bench->random, setting->interval);
		if (now < free_at)
			discarded++;
		else
			free_at = now + times.busy;
	}
	result->scope_discarded = percent(discarded, made);
	result->scope_latency = in_milliseconds(times.to_each);
}

/* The root cannot migrate, so it is made the most capable peer. */
static void build(struct window_bench *bench, const struct experiment_run *run)
{
	const struct window_setting *setting = &bench->setting;
	struct net_model *net = &bench->net;
	uint32_t hosts = setting->replicas + (setting->lifetime > 0 ? NEWCOMERS : 0);

	net_model_open(net, run, (struct net_params){hosts, MILLISECONDS(10), MILLISECONDS(100), 0});
	for (peer_id peer = 1; peer <= hosts; peer++) {
		double capacity = peer == ROOT ? CAPACITY_MOST
					       : fmin(1 / random_fraction(&bench->random), CAPACITY_MOST);

		net->peers[peer].uplink =
			(uint64_t)(capacity * UPDATE_SIZE * SECONDS(1) / (double)setting->copy);
	}
	bench->trees = (struct tree_harness){.net = net,
					     .policy = {.degree = DEGREE, .window = setting->window},
					     .update_size = UPDATE_SIZE,
					     .via_ancestor = setting->via_ancestor};
	tree_harness_open(&bench->trees, 1);
	while (bench->last < setting->replicas) {
		tree_harness_add_replica(bench->trees.files, ++bench->last, ROOT, false);
		clock_run(&net->clock, MILLISECONDS(20));
	}
	clock_run(&net->clock, SECONDS(10));
}

static struct window_result measure(const struct experiment_run *run, struct window_setting setting)
{
	struct window_bench bench = {.setting = setting, .random = experiment_random(run, 1)};
	struct clock *clock = &bench.net.clock;
	struct window_result result = {0};

	build(&bench, run);
	struct tree_file *file = bench.trees.files;

	tree_harness_update(file, ROOT);
	clock_run(clock, SECONDS(5));
	result.idle_latency = in_milliseconds(timeline_delays(&file->timeline, 0, NEVER).to_each);
	bench.trees.measures_load = setting.measures_load;
	work(&bench, setting.warm_up);
	usec start = clock->now;

	file->refused = 0;
	work(&bench, setting.length);
	bench.trees.measures_load = false;
	clock_run(clock, SECONDS(60));
	result.discarded = percent((double)file->refused, bench.made);
	result.latency = in_milliseconds(timeline_delays(&file->timeline, start, NEVER).to_each);
	result.lag = bench.lag_sum / bench.made;
	result.lag_most = bench.lag_most;
	result.height = bench.height_sum / bench.made;
	result.unbounded = percent(bench.unbounded, bench.made * setting.replicas);

	double service = bench.service_sum / bench.made, load = service / setting.interval;
	uint32_t room = (uint32_t)round(result.height) * tree_harness_tree(file)->place.limit;

	result.queueing = in_milliseconds(service * queue_delay(load, queue_forecast(load, room)));
	measure_scope(&bench, &result);
	tree_harness_close(&bench.trees);
	net_model_close(&bench.net);
	return result;
}

static void sweep_windows(struct experiment_run *run)
{
	static const uint32_t windows[] = {1, 2, 5, 10, WINDOW};
	struct window_result results[COUNT(windows)], *result = results;
	bool bounded = true;

	EACH (uint32_t, window, windows) {
		struct window_setting setting = default_setting(run);

		setting.window = *window;
		*result = measure(run, setting);
		double modelled = result->idle_latency + result->queueing;

		report(run, "discarded (%) by window", "window", *window, result->discarded);
		report(run, "latency (ms) by window", "measured", *window, result->latency);
		report(run, "latency (ms) by window", "model plus an idle tree's", *window, modelled);
		report(run, "error of the model (%) by window", "alone", *window,
		       percent(result->queueing, result->latency) - 100);
		report(run, "error of the model (%) by window", "plus an idle tree's", *window,
		       percent(modelled, result->latency) - 100);
		report(run, "lag by window", "mean", *window, result->lag);
		report(run, "lag by window", "most within the tree", *window, result->lag_most);
		report(run, "replicas between places (%) by window", "mean", *window, result->unbounded);
		report(run, "height by window", "mean", *window, result->height);
		bounded &= result->lag_most <= ceil(result->height) * *window && result->unbounded < 25;
		result++;
	}
	result--;
	claim(run, results[0].discarded > 70 && result->discarded < 10,
	      "a window of 1 discards most updates, and one of 20 few");
	claim(run, result->latency < 1.3 * results[0].latency, "that costs under 30% in latency");
	claim(run, result->scope_discarded > 90, "SCOPE discards nearly all");
	claim(run, bounded, "no replica within the tree lags by more than height times window");
}

void exp_window(struct experiment_run *run)
{
	sweep_windows(run);
	for (uint32_t replicas = 10; replicas <= default_setting(run).replicas; replicas *= 10) {
		struct window_setting setting = default_setting(run);

		setting.replicas = replicas;
		setting.window = POLICY_AUTO;
		setting.interval = (double)CYCLE / (replicas * UPDATES_EACH);
		setting.length = (usec)(300 * setting.interval);
		struct window_result result = measure(run, setting);

		report(run, "discarded (%) by replicas", "automatic window", replicas, result.discarded);
		report(run, "discarded (%) by replicas", "SCOPE", replicas, result.scope_discarded);
		report(run, "latency (ms) by replicas", "automatic window", replicas, result.latency);
		report(run, "latency (ms) by replicas", "SCOPE", replicas, result.scope_latency);
	}
}

void exp_window_churn(struct experiment_run *run)
{
	static const double lifetimes[] = {0.01, 0.1};
	static const char *const ways[] = {"rejoin at the root", "rejoin at an ancestor"};
	bool low = true;

	EACH (double, lifetime, lifetimes)
		for (size_t way = 0; way < COUNT(ways); way++) {
			struct window_setting setting = default_setting(run);

			setting.lifetime = *lifetime;
			setting.via_ancestor = way;
			setting.warm_up = SECONDS(10);
			struct window_result result = measure(run, setting);

			report(run, "height by lifetime", ways[way], *lifetime, result.height);
			report(run, "discarded (%) by lifetime", ways[way], *lifetime, result.discarded);
			report(run, "latency (ms) by lifetime", ways[way], *lifetime, result.latency);
			low &= way || *lifetime < 0.1 ||
			       result.height <= tree_least_height(setting.replicas, DEGREE) + 2;
		}
	claim(run, low, "at a lifetime of 0.1 cycles the tree is within two levels of the least height");
}

/* Here the least capable peers cannot feed five children at the writers' pace. */
void exp_migration(struct experiment_run *run)
{
	static const char *const ways[] = {"no migration", "migration"};
	struct window_result results[COUNT(ways)];

	for (size_t way = 0; way < COUNT(ways); way++) {
		struct window_setting setting = default_setting(run);

		setting.copy = 4 * COPY_TIME;
		setting.measures_load = way;
		setting.warm_up = SECONDS(60);
		results[way] = measure(run, setting);
		report(run, "discarded with slow peers (%)", ways[way], 0, results[way].discarded);
		report(run, "latency with slow peers (ms)", ways[way], 0, results[way].latency);
		report(run, "height with slow peers", ways[way], 0, results[way].height);
	}
	claim(run, results[1].latency < results[0].latency, "migration lowers the latency");
}
