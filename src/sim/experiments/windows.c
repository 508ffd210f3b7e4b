/* Section 4 of Hu, Bhuyan and Feng. Their time slot is taken for a millisecond. */
#include "core/stream/tree.h"
#include "core/util/queueing_model.h"
#include "sim/experiments/grove.h"
#include "sim/experiments/rival_scope.h"

#include <math.h>

#define PEERS 1000
#define DEGREE 5
#define WINDOW 20
#define CYCLE SECONDS(7200)
#define UPDATES_EACH 200 /* In a cycle. */
#define UPDATE_SIZE KIB
#define CAPACITY_MOST 900        /* Times the least. */
#define COPY MILLISECONDS(5)     /* What the least capable peer takes to send an update once. */
#define NOTICE MILLISECONDS(100) /* A peer that leaves closes its links. */
#define NEWCOMERS 2000
#define ROOT 1

struct setting {
	uint32_t replicas, window;
	double interval; /* Between updates, on average. */
	usec copy;
	usec warm_up, length;
	double lifetime; /* In cycles; 0 for no churn. */
	bool gauging, via_ancestor;
};

struct outcome {
	double discarded; /* Percent. */
	double latency;   /* From the writer, in milliseconds. */
	double lag, height;
	double lag_most,
		unbounded; /* Of the replicas that the window bounds; and the percent that it does not. */
	double idle_latency, queueing; /* The second is the model's. */
	double scope_discarded, scope_latency;
};

struct bench {
	struct setting setting;
	struct fabric fabric;
	struct grove grove;
	struct random random;
	peer_id last;
	double made, lag_sum, lag_most, height_sum, service_sum, unbounded;
};

static struct setting usual(const struct study *study)
{
	return (struct setting){.replicas = study->small ? 100 : PEERS,
				.window = WINDOW,
				.interval = (double)CYCLE / (PEERS * UPDATES_EACH),
				.copy = COPY,
				.warm_up = SECONDS(3),
				.length = SECONDS(10),
				.gauging = true};
}

static void mourn(void *grove, uint64_t unused)
{
	(void)unused;
	grove_mourn(grove);
}

static void replace_peer(struct bench *bench)
{
	struct grove_file *file = bench->grove.files;
	peer_id leaver = roster_draw(&file->twigs, &bench->fabric, &bench->random);

	if (leaver == ROOT || bench->last == bench->fabric.terrain.hosts)
		return;
	fabric_kill(&bench->fabric, leaver, NOTICE);
	clock_schedule(&bench->fabric.clock, bench->fabric.hosts[leaver].missed_at, mourn, &bench->grove, 0);
	grove_plant(file, ++bench->last, ROOT, false);
}

static void sample(struct bench *bench)
{
	const struct grove_file *file = bench->grove.files;
	double sum = 0;

	for (uint32_t i = 0; i < file->twigs.count; i++) {
		const struct twig *twig = file->twigs.items[i];
		double lag = bench->fabric.hosts[twig->self].dead
				     ? 0
				     : (double)(file->timeline.count - twig->stream->applied);

		sum += lag;
		if (grove_bounds(twig))
			bench->lag_most = fmax(bench->lag_most, lag);
		else
			bench->unbounded++;
	}
	bench->made++;
	bench->lag_sum += sum / bench->setting.replicas;
	bench->height_sum += tree_height(grove_tree(file));
	bench->service_sum += (double)grove_tree(file)->meter.load.service;
}

static void work(struct bench *bench, usec length)
{
	const struct setting *setting = &bench->setting;
	struct clock *clock = &bench->fabric.clock;
	double churn = setting->lifetime > 0 ? setting->replicas / (setting->lifetime * CYCLE) : 0;
	double rate = 1 / setting->interval + churn;

	bench->made = bench->lag_sum = bench->height_sum = bench->service_sum = bench->lag_most =
		bench->unbounded = 0;
	for (usec end = clock->now + length; clock->now < end;) {
		clock_run(clock, (usec)draw_exponential(&bench->random, 1 / rate));
		if (draw_fraction(&bench->random) * rate < churn) {
			replace_peer(bench);
		} else {
			sample(bench);
			grove_update(bench->grove.files, ROOT);
		}
	}
}

static void race_scope(struct bench *bench, struct outcome *outcome)
{
	const struct setting *setting = &bench->setting;
	struct scope_times times = scope_spread(&bench->fabric, setting->replicas, DEGREE, UPDATE_SIZE);
	uint32_t made = 0, discarded = 0;

	for (usec now = 0, free_at = 0; now < CYCLE; made++) {
		now += (usec)draw_exponential(&bench->random, setting->interval);
		if (now < free_at)
			discarded++;
		else
			free_at = now + times.busy;
	}
	outcome->scope_discarded = percent(discarded, made);
	outcome->scope_latency = in_milliseconds(times.to_each);
}

/* The root cannot migrate, so it is the most capable. */
static void build(struct bench *bench, const struct study *study)
{
	const struct setting *setting = &bench->setting;
	struct fabric *fabric = &bench->fabric;
	uint32_t hosts = setting->replicas + (setting->lifetime > 0 ? NEWCOMERS : 0);

	fabric_open(fabric, study, (struct terrain){hosts, MILLISECONDS(10), MILLISECONDS(100), 0});
	for (peer_id peer = 1; peer <= hosts; peer++) {
		double capacity =
			peer == ROOT ? CAPACITY_MOST : fmin(1 / draw_fraction(&bench->random), CAPACITY_MOST);

		fabric->hosts[peer].uplink =
			(uint64_t)(capacity * UPDATE_SIZE * SECONDS(1) / (double)setting->copy);
	}
	bench->grove = (struct grove){.fabric = fabric,
				      .policy = {.degree = DEGREE, .window = setting->window},
				      .update_size = UPDATE_SIZE,
				      .via_ancestor = setting->via_ancestor};
	grove_open(&bench->grove, 1);
	while (bench->last < setting->replicas) {
		grove_plant(bench->grove.files, ++bench->last, ROOT, false);
		clock_run(&fabric->clock, MILLISECONDS(20));
	}
	clock_run(&fabric->clock, SECONDS(10));
}

static struct outcome measure(const struct study *study, struct setting setting)
{
	struct bench bench = {.setting = setting, .random = study_random(study, 1)};
	struct clock *clock = &bench.fabric.clock;
	struct outcome outcome = {0};

	build(&bench, study);
	struct grove_file *file = bench.grove.files;

	grove_update(file, ROOT);
	clock_run(clock, SECONDS(5));
	outcome.idle_latency = in_milliseconds(timeline_delays(&file->timeline, 0, NEVER).to_each);
	bench.grove.gauging = setting.gauging;
	work(&bench, setting.warm_up);
	usec start = clock->now;

	file->refused = 0;
	work(&bench, setting.length);
	bench.grove.gauging = false;
	clock_run(clock, SECONDS(60));
	outcome.discarded = percent((double)file->refused, bench.made);
	outcome.latency = in_milliseconds(timeline_delays(&file->timeline, start, NEVER).to_each);
	outcome.lag = bench.lag_sum / bench.made;
	outcome.lag_most = bench.lag_most;
	outcome.height = bench.height_sum / bench.made;
	outcome.unbounded = percent(bench.unbounded, bench.made * setting.replicas);

	double service = bench.service_sum / bench.made, load = service / setting.interval;
	uint32_t room = (uint32_t)round(outcome.height) * grove_tree(file)->place.limit;

	outcome.queueing = in_milliseconds(service * queue_delay(load, queue_forecast(load, room)));
	race_scope(&bench, &outcome);
	grove_close(&bench.grove);
	fabric_close(&bench.fabric);
	return outcome;
}

static void sweep_windows(struct study *study)
{
	static const uint32_t windows[] = {1, 2, 5, 10, WINDOW};
	struct outcome outcomes[COUNT(windows)], *outcome = outcomes;
	bool bounded = true;

	EACH (uint32_t, window, windows) {
		struct setting setting = usual(study);

		setting.window = *window;
		*outcome = measure(study, setting);
		double modelled = outcome->idle_latency + outcome->queueing;

		report(study, "discarded (%) by window", "window", *window, outcome->discarded);
		report(study, "latency (ms) by window", "measured", *window, outcome->latency);
		report(study, "latency (ms) by window", "model plus an idle tree's", *window, modelled);
		report(study, "error of the model (%) by window", "alone", *window,
		       percent(outcome->queueing, outcome->latency) - 100);
		report(study, "error of the model (%) by window", "plus an idle tree's", *window,
		       percent(modelled, outcome->latency) - 100);
		report(study, "lag by window", "mean", *window, outcome->lag);
		report(study, "lag by window", "most within the tree", *window, outcome->lag_most);
		report(study, "replicas between places (%) by window", "mean", *window, outcome->unbounded);
		report(study, "height by window", "mean", *window, outcome->height);
		bounded &= outcome->lag_most <= ceil(outcome->height) * *window && outcome->unbounded < 25;
		outcome++;
	}
	outcome--;
	claim(study, outcomes[0].discarded > 70 && outcome->discarded < 10,
	      "a window of 1 discards most updates, and one of 20 few");
	claim(study, outcome->latency < 1.3 * outcomes[0].latency, "that costs under 30% in latency");
	claim(study, outcome->scope_discarded > 90, "SCOPE discards nearly all");
	claim(study, bounded, "no replica within the tree lags by more than height times window");
}

void study_window(struct study *study)
{
	sweep_windows(study);
	for (uint32_t replicas = 10; replicas <= usual(study).replicas; replicas *= 10) {
		struct setting setting = usual(study);

		setting.replicas = replicas;
		setting.window = POLICY_AUTO;
		setting.interval = (double)CYCLE / (replicas * UPDATES_EACH);
		setting.length = (usec)(300 * setting.interval);
		struct outcome outcome = measure(study, setting);

		report(study, "discarded (%) by replicas", "automatic window", replicas, outcome.discarded);
		report(study, "discarded (%) by replicas", "SCOPE", replicas, outcome.scope_discarded);
		report(study, "latency (ms) by replicas", "automatic window", replicas, outcome.latency);
		report(study, "latency (ms) by replicas", "SCOPE", replicas, outcome.scope_latency);
	}
}

void study_window_churn(struct study *study)
{
	static const double lifetimes[] = {0.01, 0.1};
	static const char *const ways[] = {"rejoin at the root", "rejoin at an ancestor"};
	bool low = true;

	EACH (double, lifetime, lifetimes)
		for (size_t way = 0; way < COUNT(ways); way++) {
			struct setting setting = usual(study);

			setting.lifetime = *lifetime;
			setting.via_ancestor = way;
			setting.warm_up = SECONDS(10);
			struct outcome outcome = measure(study, setting);

			report(study, "height by lifetime", ways[way], *lifetime, outcome.height);
			report(study, "discarded (%) by lifetime", ways[way], *lifetime, outcome.discarded);
			report(study, "latency (ms) by lifetime", ways[way], *lifetime, outcome.latency);
			low &= way || *lifetime < 0.1 ||
			       outcome.height <= least_height(setting.replicas, DEGREE) + 2;
		}
	claim(study, low, "at a lifetime of 0.1 cycles the tree is within two levels of the least height");
}

/* Here the least capable peers cannot feed five children at the writers' pace. */
void study_migration(struct study *study)
{
	static const char *const ways[] = {"no migration", "migration"};
	struct outcome outcomes[COUNT(ways)];

	for (size_t way = 0; way < COUNT(ways); way++) {
		struct setting setting = usual(study);

		setting.copy = 4 * COPY;
		setting.gauging = way;
		setting.warm_up = SECONDS(60);
		outcomes[way] = measure(study, setting);
		report(study, "discarded with slow peers (%)", ways[way], 0, outcomes[way].discarded);
		report(study, "latency with slow peers (ms)", ways[way], 0, outcomes[way].latency);
		report(study, "height with slow peers", ways[way], 0, outcomes[way].height);
	}
	claim(study, outcomes[1].latency < outcomes[0].latency, "migration lowers the latency");
}
