/* Static trees, push/pull gossip and path replication on one workload, which Nakashima and Fujita leave open.
 * Each file has one writer; reads follow Zipf's law, and one operation in six is an update. With a tree or
 * with gossip every peer holds every file. With paths it caches a tenth of them. */
#include "sim/experiments/grapevine.h"
#include "sim/experiments/grove.h"
#include "sim/experiments/trails.h"

#define NEAREST MILLISECONDS(10)
#define FARTHEST MILLISECONDS(50)
#define CYCLE MILLISECONDS(30) /* One hop: the mean of those. */
#define READS_A_CYCLE 3
#define UPDATE_PERCENT 20 /* Of the reads. */
#define FILES 100
#define DEGREE 8
#define WARM_UP 1000 /* Cycles, for the caches. */
#define LENGTH 1000

enum entrant { TREES, GOSSIP, PATHS, ENTRANTS };

struct contest {
	uint32_t peers;
	struct fabric fabric;
	struct grove grove;
	struct grapevine vine;
	struct trails trails;
	struct random random;
	uint32_t versions[FILES];
	double reads, updates, stale[ENTRANTS];
};

static void operate(struct contest *contest, bool counted)
{
	peer_id reader = (peer_id)random_between(&contest->random, 1, contest->peers);
	uint32_t file = draw_zipf(&contest->random, FILES),
		 updated = (uint32_t)random_below(&contest->random, FILES);
	bool updating = random_percent(&contest->random, UPDATE_PERCENT);

	trails_read(&contest->trails, reader, file);
	if (updating)
		trails_update(&contest->trails, updated);
	if (!counted)
		return;
	contest->reads++;
	contest->stale[TREES] +=
		grove_stream(&contest->grove.files[file], reader)->applied < contest->versions[file];
	contest->stale[GOSSIP] += push_pull.known(&contest->vine, reader, file + 1) < contest->versions[file];
	if (updating) {
		contest->updates++;
		contest->versions[updated]++;
		grove_update(&contest->grove.files[updated], updated + 1);
		grapevine_publish(&contest->vine, updated + 1);
	}
	clock_run(&contest->fabric.clock, CYCLE / READS_A_CYCLE);
}

static void work(struct contest *contest, uint32_t cycles, bool counted)
{
	for (; cycles > 0; cycles--) {
		for (int i = 0; i < READS_A_CYCLE; i++)
			operate(contest, counted);
		trails_cycle(&contest->trails);
	}
}

static void prepare(struct contest *contest, const struct study *study)
{
	fabric_open(&contest->fabric, study, (struct terrain){contest->peers, NEAREST, FARTHEST, MIB});
	contest->grove = (struct grove){.fabric = &contest->fabric,
					.policy = {.degree = DEGREE, .window = POLICY_AUTO},
					.update_size = 4};
	grove_open(&contest->grove, FILES);
	contest->grove.turn = MILLISECONDS(200); /* While the trees grow, to spare notices of their size. */
	for (uint32_t i = 0; i < contest->peers; i++) {
		for (uint32_t file = 0; file < FILES; file++)
			grove_plant(&contest->grove.files[file], (file + i) % contest->peers + 1, file + 1,
				    false);
		clock_run(&contest->fabric.clock, MILLISECONDS(5));
	}
	clock_run(&contest->fabric.clock, SECONDS(100));
	contest->grove.turn = 0;
	contest->vine = (struct grapevine){.scheme = &push_pull, .fabric = &contest->fabric};
	grapevine_open(&contest->vine);
	contest->trails = (struct trails){.peers = contest->peers,
					  .items = FILES,
					  .data_slots = FILES / 10,
					  .path_slots = FILES / 2,
					  .data_policy = EVICT_DATA_DEFAULT,
					  .path_policy = EVICT_PATHS_DEFAULT,
					  .random = study_random(study, 2)};
	trails_open(&contest->trails);
	work(contest, study->small ? WARM_UP / 4 : WARM_UP, false);
	contest->trails.tally = (struct trail_tally){0};
}

void study_contest(struct study *study)
{
	static const char *const names[ENTRANTS] = {"static trees", "gossip", "paths"};
	struct contest contest = {.peers = study->small ? FILES : 500, .random = study_random(study, 1)};
	const struct trail_tally *tally = &contest.trails.tally;
	double delays[ENTRANTS] = {0};

	prepare(&contest, study);
	uint64_t building = grove_messages(&contest.grove);

	work(&contest, LENGTH, true);
	clock_run(&contest.fabric.clock, SECONDS(1));
	for (uint32_t file = 0; file < FILES; file++) {
		double weight = contest.versions[file] / contest.updates;

		delays[TREES] +=
			weight * timeline_delays(&contest.grove.files[file].timeline, 0, NEVER).to_each;
		delays[GOSSIP] +=
			weight * timeline_delays(&contest.vine.timelines[file + 1], 0, NEVER).to_each;
	}
	delays[PATHS] = (double)tally->refresh_cycles * CYCLE / (double)tally->refreshed;
	contest.stale[PATHS] = contest.reads * (1 - (double)tally->fresh / (double)tally->reads);
	uint64_t messages[ENTRANTS] = {grove_messages(&contest.grove) - building, contest.vine.messages,
				       tally->messages};

	for (enum entrant entrant = TREES; entrant < ENTRANTS; entrant++) {
		report(study, "messages an operation", names[entrant], 0,
		       (double)messages[entrant] / (contest.reads + contest.updates));
		report(study, "delay to a replica (ms)", names[entrant], 0, in_milliseconds(delays[entrant]));
		report(study, "stale reads (%)", names[entrant], 0,
		       percent(contest.stale[entrant], contest.reads));
	}
	report(study, "reads that search (%)", names[PATHS], 0,
	       100 - percent((double)tally->local, (double)tally->reads));
	claim(study, messages[TREES] < messages[GOSSIP], "trees take fewer messages than gossip");
	claim(study, contest.stale[TREES] < contest.stale[PATHS], "trees leave fewer reads stale than paths");
	trails_close(&contest.trails);
	grapevine_close(&contest.vine);
	grove_close(&contest.grove);
	fabric_close(&contest.fabric);
}
