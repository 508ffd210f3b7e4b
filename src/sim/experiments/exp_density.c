/* Implements the experiment `maintainers` on a simulated cluster. */
#include "sim/experiments/exp_density.h"

#include "core/peer/peer_state.h"
#include "sim/experiments/volume_bench.h"
#include "sim/future.h"

#include <math.h>
#include <stdio.h>
#include <sys/stat.h>

#define MIRRORS 3
#define FILES_EACH 8
#define DENSITY 0.25
#define CENSUS_TIME SECONDS(45) /* Two runs, and a little more. */

struct density_bench {
	struct experiment_run *run;
	struct cluster *cluster;
	struct node *edges;
	uint32_t count, maintainers; /* The first so many edges write. */
	file_id directory;
	uint32_t named;
};

/* Replicas for each file, and for each edge. */
struct replica_counts {
	double density, load;
};

static void set_policy(struct density_bench *bench, const char *name, const char *value)
{
	bench_change(bench->cluster->nodes,
		     (struct change){.kind = CHANGE_SET,
				     .file = bench->directory,
				     .xattrs = {{slice_of_text(name), slice_of_text(value)}}});
}

static void write_files(struct density_bench *bench, struct node *node)
{
	struct future future;
	char name[16];

	peer_fetch_name(node->peer, TOP_DIRECTORY, slice_of_text("live"), future_begin(&future));
	bench_require(future_await(node, &future) == 0, "look a directory up");
	for (int i = 0; i < FILES_EACH; i++) {
		(void)snprintf(name, sizeof(name), "%u", bench->named++);
		bench_write(node, bench_create(node, bench->directory, name, S_IFREG | 0644), 0,
			    slice_of_text("content"));
	}
}

/* A replica counts as valid if its file still has a name and its content is there. */
static struct replica_counts count_replicas(const struct density_bench *bench)
{
	double valid = 0, all = 0;
	struct inode inode;

	for (const struct node *node = bench->edges; node < bench->edges + bench->count; node++)
		for (const struct id_map_entry *each = node->peer->cache.maintained.entries; each;
		     each = each->hh.next) {
			all++;
			valid += replica_stat(&node->peer->replica, each->id, &inode) == 0 && inode.names &&
				 inode.held;
		}
	return (struct replica_counts){valid / (bench->maintainers * FILES_EACH) / (bench->count - 1),
				       all / fmax(valid, 1)};
}

static void check_density(struct density_bench *bench, const char *when, double wanted, const char *statement)
{
	double density = count_replicas(bench).density;

	report(bench->run, "replicas over those wanted", when, 0, density / wanted);
	claim(bench->run, fabs(density / wanted - 1) < 0.2, statement);
}

/* An edge comes back with no replicas. A maintainer crashes half of the time, and leaves junk. */
static void restart(struct density_bench *bench, struct node *node)
{
	if (random_percent(&bench->cluster->clock.random, 50))
		node_crash(node, false);
	else
		node_leave(node);
	while (node->peer)
		cluster_run_for(bench->cluster, MILLISECONDS(10));
	node_start(node);
	bench_settle(node);
	if (node < bench->edges + bench->maintainers)
		write_files(bench, node);
}

/* Each edge restarts once in a `lifetime`, on average. */
static void measure_churn(struct density_bench *bench, usec lifetime)
{
	struct replica_counts sum = {0};
	uint32_t restarts = 2 * bench->count;
	usec pause = lifetime / GREATER(bench->count, 1);

	for (uint32_t i = 0; i < restarts; i++) {
		restart(bench, &bench->edges[random_below(&bench->cluster->clock.random, bench->count)]);
		cluster_run_for(bench->cluster, pause);
		struct replica_counts counts = count_replicas(bench);

		sum.density += i >= bench->count ? counts.density / bench->count : 0;
		sum.load += i >= bench->count ? counts.load / bench->count : 0;
	}
	report(bench->run, "replicas over those wanted", "under churn", 0, sum.density / DENSITY);
	report(bench->run, "load over valid load", "under churn", 0, sum.load);
	claim(bench->run, fabs(sum.density / DENSITY - 1) < 0.25, "edges that come back pull their share");
	claim(bench->run, sum.load <= 1.25, "junk keeps the load within 1.25 times the valid");
}

void exp_density(struct experiment_run *run)
{
	uint32_t edges = run->small ? 24 : 100;
	struct cluster *cluster = bench_found(run, MIRRORS, edges);
	struct density_bench bench = {run, cluster, cluster->nodes + MIRRORS, edges,
				      .maintainers = edges / 4};

	bench.directory = bench_create(cluster->nodes, TOP_DIRECTORY, "live", S_IFDIR | 0755);
	set_policy(&bench, "user.copse.policy.lifetime", "mount");
	set_policy(&bench, "user.copse.policy.density", "0.25");
	cluster->shares = true;
	bench_add_edges(cluster, edges);
	cluster_run_for(cluster, CENSUS_TIME);
	for (uint32_t i = 0; i < bench.maintainers; i++)
		write_files(&bench, &bench.edges[i]);
	cluster_run_for(cluster, SECONDS(10));
	check_density(&bench, "after the pushes", DENSITY, "pushes bring new files to their density");
	set_policy(&bench, "user.copse.policy.density", "0.5");
	cluster_run_for(cluster, SECONDS(10));
	check_density(&bench, "after raising", 2 * DENSITY, "raising the density adds replicas");
	set_policy(&bench, "user.copse.policy.density", "0.25");
	cluster_run_for(cluster, CENSUS_TIME);
	check_density(&bench, "after lowering", DENSITY, "lowering it deletes them");
	measure_churn(&bench, SECONDS(600));
	cluster_free(cluster);
}
