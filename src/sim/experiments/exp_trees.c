/* Implements the experiments `trees`, `tree-shapes` and `tree-churn` on the file sharing system of
 * sharing.h. */
#include "sim/experiments/exp_trees.h"

#include "core/proto/message.h"
#include "sim/experiments/sharing.h"
#include "sim/harness/distributions.h"

#include <stdlib.h>
#include <string.h>

#define PEERS 5000
#define DEGREE 16
#define TO_ROOT 0.5
#define UPDATE_INTERVAL SECONDS(20) /* The mean time between updates of one file. */
#define ARRIVAL_INTERVAL SECONDS(10)
/* The time between rounds of upkeep. The paper's Table 2 shows about 20 pings from each peer. */
#define ROUND SECONDS(50)
#define NEWCOMERS 200 /* Twice as many as are expected to arrive. */
/* How long a mass leave is observed, and how long the last updates get to arrive. */
#define OBSERVATION_TIME SECONDS(10)
#define PROBE_INTERVAL MILLISECONDS(200)

enum traffic { UPDATES, ACKNOWLEDGEMENTS, RING_UPKEEP, PLACES, TREE_UPKEEP, PINGS, TOTAL, TRAFFICS };

struct traffic_result {
	double messages[TRAFFICS];
	double delay; /* The mean delay over the files that have a second replica. */
	double reach; /* The share of the most popular file's replicas that an update gets to. */
};

static void replace_peer(struct sharing *sharing, peer_id newcomer)
{
	peer_id leaver;

	do
		leaver = (peer_id)random_between(&sharing->random, 1, newcomer - 1);
	while (sharing->net.peers[leaver].dead);
	sharing_kill(sharing, leaver);
	sharing_admit(sharing, newcomer, random_zipf(&sharing->random, sharing->file_count));
}

/* Each link of a tree has one ping in each round, upwards and downwards in turn. */
static void run_workload(struct sharing *sharing, usec length)
{
	struct clock *clock = &sharing->net.clock;
	double rate = (double)sharing->file_count / UPDATE_INTERVAL + 1.0 / ARRIVAL_INTERVAL;
	bool upwards = false;
	usec end = clock->now + length, next_round = clock->now + ROUND / 2;

	for (peer_id last = sharing->peers; clock->now < end;) {
		clock_run(clock, (usec)random_exponential(&sharing->random, 1 / rate));
		if (random_fraction(&sharing->random) * rate > 1.0 / ARRIVAL_INTERVAL)
			sharing_update(sharing,
				       (uint32_t)random_below(&sharing->random, sharing->file_count));
		else if (last < sharing->peers + sharing->newcomers)
			replace_peer(sharing, ++last);
		if (clock->now < next_round)
			continue;
		next_round += ROUND;
		sharing_stabilize(sharing);
		upwards = !upwards;
		tree_harness_ping(&sharing->trees, upwards);
	}
	clock_run(clock, OBSERVATION_TIME);
}

static struct traffic_result share_files(const struct experiment_run *run, enum scheme scheme, double to_root)
{
	uint32_t peers = run->small ? 300 : PEERS;
	struct sharing sharing = {.scheme = scheme,
				  .peers = peers,
				  .newcomers = NEWCOMERS,
				  .file_count = peers,
				  .degree = DEGREE,
				  .to_root = to_root,
				  .directory = true};
	const uint64_t *sent = sharing.trees.messages;
	struct traffic_result result = {0};
	double *messages = result.messages;
	uint32_t shared = peers / 2;

	sharing_open(&sharing, run);
	for (uint32_t file = 0; file < peers; file++)
		sharing_add_file(&sharing, file, peers / (file + 1));
	memset(sharing.trees.messages, 0, sizeof(sharing.trees.messages));
	sharing.ring_messages = 0;
	run_workload(&sharing, SECONDS(run->small ? 200 : 1000));
	messages[PINGS] = (double)sent[MESSAGE_HEARTBEAT];
	messages[UPDATES] = (double)(sharing.rival_updates + sent[MESSAGE_REQUEST] + sent[MESSAGE_RECORD]);
	messages[ACKNOWLEDGEMENTS] = (double)sent[MESSAGE_ACK];
	messages[RING_UPKEEP] = (double)sharing.ring_messages;
	messages[PLACES] = (double)sent[MESSAGE_PLACE];
	messages[TREE_UPKEEP] = (double)(tree_harness_messages(&sharing.trees) - sent[MESSAGE_REQUEST] -
					 sent[MESSAGE_RECORD] - sent[MESSAGE_ACK] - sent[MESSAGE_PLACE] -
					 sent[MESSAGE_HEARTBEAT]);
	for (enum traffic kind = UPDATES; kind < TOTAL; kind++)
		messages[TOTAL] += messages[kind];
	for (uint32_t file = 0; file < shared; file++)
		result.delay += timeline_delays(sharing_timeline(&sharing, file), 0, NEVER).to_last;
	result.delay /= shared;
	result.reach = timeline_delays(sharing_timeline(&sharing, 0), 0, NEVER).reached / peers;
	sharing_close(&sharing);
	return result;
}

void exp_trees(struct experiment_run *run)
{
	static const char *const charts[TRAFFICS] = {"update messages",     "acknowledgements",
						     "ring messages",       "notices of place",
						     "other tree messages", "pings",
						     "all messages"};
	static const char share[] = "share of the rival's messages (%)";
	struct traffic_result results[SCHEMES];
	const double *ours = results[SCHEME_TREES].messages, *rivals = results[SCHEME_RINGS].messages;

	for (enum scheme scheme = SCHEME_TREES; scheme < SCHEMES; scheme++) {
		results[scheme] = share_files(run, scheme, TO_ROOT);
		for (enum traffic kind = UPDATES; kind < TRAFFICS; kind++)
			report(run, charts[kind], scheme_names[scheme], 0, results[scheme].messages[kind]);
		report(run, "delay of a shared file (ms)", scheme_names[scheme], 0,
		       in_milliseconds(results[scheme].delay));
	}

	report(run, share, "all", 0, percent(ours[TOTAL], rivals[TOTAL]));
	report(run, "all messages by p", scheme_names[SCHEME_TREES], TO_ROOT, ours[TOTAL]);
	for (int p = 0; p <= 1 && !run->small; p++)
		report(run, "all messages by p", scheme_names[SCHEME_TREES], p,
		       share_files(run, SCHEME_TREES, p).messages[TOTAL]);
	claim(run, results[SCHEME_TREES].reach > 0.9 && results[SCHEME_RINGS].reach > 0.9,
	      "both schemes deliver their updates");
	claim(run, ours[UPDATES] < rivals[UPDATES], "trees take fewer messages for updates");
	claim(run, percent(ours[TOTAL], rivals[TOTAL]) <= (run->small ? 90 : 65),
	      "trees take at most 65% of the rival's messages, or 90% among few peers");
}

/* Update the only file at a steady pace for `length`, and return the delays of those updates. */
static struct delays measure_delays(struct sharing *sharing, usec length)
{
	struct clock *clock = &sharing->net.clock;
	usec start = clock->now;

	while (clock->now < start + length) {
		sharing_update(sharing, 0);
		clock_run(clock, PROBE_INTERVAL);
	}
	clock_run(clock, OBSERVATION_TIME);
	return timeline_delays(sharing_timeline(sharing, 0), start, NEVER);
}

static struct sharing one_file(const struct experiment_run *run, enum scheme scheme)
{
	return (struct sharing){.scheme = scheme,
				.peers = run->small ? 1000 : PEERS,
				.file_count = 1,
				.degree = DEGREE,
				.to_root = TO_ROOT};
}

static double quiet_delay(struct experiment_run *run, struct sharing sharing, uint32_t replicas)
{
	sharing_open(&sharing, run);
	sharing_add_file(&sharing, 0, replicas);
	struct delays delays = measure_delays(&sharing, SECONDS(4));

	if (delays.reached != replicas)
		claim(run, false, "every update reaches every replica once");
	if (sharing.scheme == SCHEME_TREES &&
	    sharing.trees.record_bytes < sharing.trees.messages[MESSAGE_RECORD] * sharing.trees.update_size)
		claim(run, false, "every record carries its data");
	sharing_close(&sharing);
	return in_milliseconds(delays.to_last);
}

void exp_tree_shapes(struct experiment_run *run)
{
	static const uint32_t degrees[] = {2, 4, 8, 16, 32}, sizes[] = {10, 100, 500, 1000, 5000};
	static const double chances[] = {0, 0.1, 0.5, 0.9, 1};
	double at_500[SCHEMES] = {0};

	for (enum scheme scheme = SCHEME_TREES; scheme < SCHEMES; scheme++) {
		struct sharing sharing = one_file(run, scheme);

		EACH (uint32_t, size, sizes) {
			if (run->small && *size > 500)
				break;
			double delay = quiet_delay(run, sharing, *size);

			report(run, "delay (ms) by replicas", scheme_names[scheme], *size, delay);
			at_500[scheme] += *size == 500 ? delay : 0;
		}
		EACH (uint32_t, degree, degrees) {
			sharing.degree = *degree;
			report(run, "delay (ms) by degree", scheme_names[scheme], *degree,
			       quiet_delay(run, sharing, 100));
		}
	}
	EACH (double, chance, chances) {
		struct sharing sharing = one_file(run, SCHEME_TREES);

		sharing.to_root = *chance;
		report(run, "delay (ms) by p", scheme_names[SCHEME_TREES], *chance,
		       quiet_delay(run, sharing, sharing.peers / 5));
	}
	claim(run, at_500[SCHEME_TREES] < 0.9 * at_500[SCHEME_RINGS],
	      "with 500 replicas a tree's delay is over 10% lower");
}

struct mass_leave {
	const char *name;
	enum scheme scheme;
	bool with_root;
};

/* Returns the delay to the last replica. */
static double leave_at_once(struct experiment_run *run, const struct mass_leave *leave, uint32_t share)
{
	struct sharing sharing = one_file(run, leave->scheme);

	sharing_open(&sharing, run);
	sharing_add_file(&sharing, 0, 500);
	const struct timeline *timeline = sharing_timeline(&sharing, 0);
	peer_id *order = random_permutation(&sharing.random, sharing.peers),
		root = sharing.trees.files[0].config.root;
	usec start = sharing.net.clock.now;

	for (uint32_t i = 0; i < sharing.peers * share / 100; i++)
		if (order[i] != root)
			sharing_kill(&sharing, order[i]);
	if (leave->with_root && share)
		sharing_kill(&sharing, root);
	struct delays delays = measure_delays(&sharing, OBSERVATION_TIME);
	double live = sharing_live_replicas(&sharing, 0);

	report(run, "delay (ms) by % leaving", leave->name, share, in_milliseconds(delays.to_last));
	report(run, "live replicas reached (%) by % leaving", leave->name, share,
	       percent(delays.reached, live));
	for (usec time = 0; time < OBSERVATION_TIME && share == 50; time += SECONDS(1))
		report(run, "delay (ms) by seconds after half leave", leave->name, (double)time / SECONDS(1),
		       in_milliseconds(
			       timeline_delays(timeline, start + time, start + time + SECONDS(1)).to_last));
	if (leave->scheme == SCHEME_TREES && delays.reached != live)
		claim(run, false, "every update reaches every live replica once");
	free(order);
	sharing_close(&sharing);
	return delays.to_last;
}

void exp_tree_churn(struct experiment_run *run)
{
	static const struct mass_leave root_stays = {"trees whose root stays", SCHEME_TREES, false},
				       root_leaves = {"trees whose root leaves", SCHEME_TREES, true},
				       rings = {"ring per file", SCHEME_RINGS, false};
	bool lower = true;

	for (uint32_t share = run->small ? 50 : 0; share <= 50; share += 10) {
		double rivals = leave_at_once(run, &rings, share);

		lower &= leave_at_once(run, &root_stays, share) < rivals;
		lower &= leave_at_once(run, &root_leaves, share) < rivals;
	}
	claim(run, lower, "when up to half leave at once, a tree's delay is still the lower");
}
