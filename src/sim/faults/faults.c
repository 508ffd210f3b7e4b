#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"
#include "sim/faults/trial.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DRIFT_PPM_MAX 10000
#define JOIN_TIME SECONDS(60)
#define SCANT_MEMORY (32 * KIB) /* So that small writes fill the buffers. */
#define CROWD 14                /* Enough peers for some pairs to hear of each other only by gossip. */

static void describe(const struct node *node)
{
	const struct peer *peer = node->peer;
	const struct member *member = view_member(peer->env.view, node->id);

	printf("%s: role %u, host %u, view %llu, state %u, session %u, voter %d, leased %d, leads %d, "
	       "catch-up stage %d\n",
	       node->profile.name, node->profile.role, subscription_host(&peer->subscription),
	       (unsigned long long)peer->env.view->index, member->state, peer_session(peer), member->voter,
	       lease_valid(&peer->leases), consensus_leads(peer->council.consensus), peer->catchup.stage);
	EACH_STREAM (&peer->streams, stream) {
		struct stamp applied = {stream->id, stream->applied},
			     received = {stream->id, stream_received(stream)},
			     stable = {stream->id, stream->stable};

		printf("    applied " STAMP_FORMAT ", received " STAMP_FORMAT ", stable " STAMP_FORMAT
		       ", epoch %u, root %u, %u shadows, %u recruits, parent %u, %u children, whole %d, "
		       "filled %d\n",
		       STAMP_PARTS(applied), STAMP_PARTS(received), STAMP_PARTS(stable), stream->epoch,
		       stream->config->root, stream->config->shadow_count, stream->config->learner_count,
		       stream->tree.parent, stream->tree.child_count, stream->whole,
		       stream_has_all_content(stream));
	}
}

void trial_fail(const struct trial *trial, const char *format, ...)
{
	va_list arguments;

	for (size_t i = 0; i < trial->cluster->count && trial->cluster->verbose; i++)
		if (trial->cluster->nodes[i].peer)
			describe(&trial->cluster->nodes[i]);
	printf("seed %llu, at %.6f s: ", (unsigned long long)trial->seed,
	       (double)trial->cluster->clock.now / SECONDS(1));
	va_start(arguments, format);
	vprintf(format, arguments);
	va_end(arguments);
	putchar('\n');
	(void)fflush(stdout);
	_exit(EXIT_FAILURE);
}

static struct policy draw_policy(struct random *random, enum weather weather)
{
	static const uint32_t shadows[] = {2, 2, 2, 1, 1, 3, 0},
			      windows[] = {POLICY_AUTO, POLICY_AUTO, 1, 2, 4, 16};
	struct policy policy = {.degree = (uint32_t)random_below(random, 4)};

	policy.window = windows[random_below(random, COUNT(windows))];
	/* With no shadow there is no failover to go unseen. */
	policy.shadows = shadows[random_below(random, COUNT(shadows) - (weather == WEATHER_FAIR))];
	return policy;
}

static void await_settled(struct trial *trial, struct node *node)
{
	struct future future;

	future_begin(&future)->timeout = JOIN_TIME;
	peer_wait(node->peer, TOP_DIRECTORY, WAIT_SETTLED, &future.call);
	if (future_await(node, &future) != 0)
		trial_fail(trial, "%s does not settle in a volume with no faults", node->profile.name);
}

static void assemble(struct trial *trial)
{
	static const usec latencies[] = {100, 100, 100, 1000, 1000, MILLISECONDS(20), MILLISECONDS(150)};
	struct cluster *cluster = trial->cluster;
	struct random *random = trial->random;
	size_t size = (size_t)random_between(random, trial->weather == WEATHER_FAIR ? 3 : 1, 7);

	if (random_percent(random, 4))
		size = CROWD;
	cluster->latency =
		latencies[random_below(random, COUNT(latencies) - (trial->weather == WEATHER_FAIR))];
	cluster->bytes_per_second = random_percent(random, 20) ? 2 * MIB : 100 * MIB;
	await_settled(trial, &cluster->nodes[0]);
	workload_prepare(trial);
	while (cluster->count < size) {
		struct node *node =
			nemesis_admit(trial, &cluster->nodes[random_below(random, cluster->count)]);

		if (!node)
			trial_fail(trial, "a peer cannot join a volume with no faults");
		await_settled(trial, node);
	}
	cluster_run_for(cluster, SECONDS(1));
	for (size_t i = 0; i < cluster->count; i++) {
		struct node *node = &cluster->nodes[i];

		node->drift_ppm = (int)random_between(random, -DRIFT_PPM_MAX, DRIFT_PPM_MAX);
		node->clock_offset -= cluster->clock.now * node->drift_ppm / 1000000 - 1;
		workload_start(trial, node);
	}
}

static void check_calm(struct trial *trial, session_id sessions)
{
	const struct view *view = cluster_view(trial->cluster);

	if (trial->weather == WEATHER_CALM && view->last_session != sessions)
		trial_fail(trial, "a peer was taken for dead, though there was no fault");
}

static void check_addresses(struct trial *trial)
{
	const struct view *view = cluster_view(trial->cluster);

	for (size_t i = 0; i < trial->cluster->count && view->level >= LEVEL_2; i++) {
		const struct node *node = &trial->cluster->nodes[i];

		if (node->peer && peer_session(node->peer) &&
		    strcmp(view_member(view, node->id)->profile.addresses,
			   node->peer->membership.addresses) != 0)
			trial_fail(trial, "the view lacks the addresses of %s", node->profile.name);
	}
}

static void clear(struct trial *trial)
{
	cluster_free(trial->cluster);
	for (size_t i = 0; i < NODES_MAX; i++) {
		if (trial->dossiers[i].backup)
			sim_disk_free(trial->dossiers[i].backup);
		vector_clear(&trial->dossiers[i].checked);
	}
	for (uint32_t i = 1; i <= trial->operation_count; i++) {
		buffer_unref(trial->operations[i].data);
		vector_clear(&trial->operations[i].seen);
	}
	ledger_clear(trial);
	table_clear(&trial->contents);
	table_clear(&trial->synced_files);
	view_free(trial->view);
	free(trial);
}

static void note_record(struct node *root, const struct record *record)
{
	level_watch_record(root, record);
	if (session_removed(&root->peer->session))
		trial_fail(root->cluster->user, "%s orders a record, and knows that it was removed",
			   root->profile.name);
	ledger_add(root, record);
}

void faults_run(uint64_t seed, bool verbose, struct coverage *coverage)
{
	static const unsigned partial_percents[] = {0, 0, 50, 100};
	struct trial *trial = allocate(sizeof(*trial));
	struct random setup = {~seed << 32};
	uint64_t weather = random_below(&setup, 10);

	trial->seed = seed;
	trial->coverage = coverage;
	trial->weather = weather == 0 ? WEATHER_CALM : weather <= 2 ? WEATHER_FAIR : WEATHER_STORM;
	trial->pause = MILLISECONDS(random_between(&setup, 100, 1500));
	trial->largest_write = random_percent(&setup, 10) ? LARGE_WRITE : SMALL_WRITE;
	trial->policies = random_percent(&setup, 20);
	trial->loyalty = random_percent(&setup, 20) ? 90 : 10;
	trial->lock_time = random_percent(&setup, 25) ? SECONDS(4) : 0;
	trial->working = true;
	for (size_t i = 0; i < NODES_MAX; i++)
		trial->dossiers[i].disturbed = -NEVER / 2;
	trial->partial_percent = partial_percents[random_below(&setup, COUNT(partial_percents))];
	trial->edge_percent = random_percent(&setup, 50) ? 35 : 0;
	trial->upgrading = seed % 3 == 0;
	trial->old_percent = seed % 2 ? 100 : 30;
	trial->level = trial->upgrading ? LEVEL_1 : LEVEL_NEWEST;
	trial->cluster = cluster_found_at(seed, draw_policy(&setup, trial->weather),
					  trial->partial_percent == 100 ? ROLE_PARTIAL : ROLE_MIRROR,
					  trial->level, verbose);
	trial->cluster->user = trial;
	if (trial->weather == WEATHER_STORM && random_percent(&setup, 25))
		trial->cluster->memory = trial->cluster->nodes[0].peer->env.memory = SCANT_MEMORY;
	trial->cluster->on_ordered = note_record;
	trial->cluster->on_message = level_watch_message;
	trial->cluster->on_run = watch_node;
	trial->random = &trial->cluster->clock.random;
	assemble(trial);
	session_id sessions = cluster_view(trial->cluster)->last_session;

	upgrade_begin(trial);
	nemesis_run(trial, SECONDS(random_between(&setup, 5, 25)));
	nemesis_relent(trial);
	upgrade_finish(trial);
	cluster_run_for(trial->cluster, SECONDS(1));
	trial->working = false;
	verdict_reach(trial);
	check_calm(trial, sessions);
	check_addresses(trial);
	clear(trial);
}
