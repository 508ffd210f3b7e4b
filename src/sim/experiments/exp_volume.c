/* Implements the experiment `volume` on a simulated cluster. */
#include "sim/experiments/exp_volume.h"

#include "sim/cluster.h"
#include "sim/experiments/volume_bench.h"
#include "sim/future.h"

#include <math.h>
#include <stdlib.h>
#include <sys/stat.h>

#define QUIET SECONDS(60) /* The time for unused streams to be retired, and for links to come to rest. */
#define LENGTH SECONDS(4) /* The length of each measurement. */
#define WRITE_INTERVAL MILLISECONDS(100)
#define WRITE_SIZE (4 * KIB)
#define POLL 100 /* The interval at which replicas are polled, in microseconds. */
#define TIMEOUT SECONDS(60)

struct volume_bench {
	struct experiment_run *run;
	struct cluster *cluster;
	struct node *writer;
	file_id file;
	struct traffic_rates rates; /* Of the last measurement. */
};

static void write_block(const struct volume_bench *bench, struct node *node)
{
	static const uint8_t block[WRITE_SIZE];

	bench_write(node, bench->file, 0, slice_of(block, sizeof(block)));
}

static struct file_status status_at(const struct volume_bench *bench, size_t index)
{
	struct file_status status = {0};

	return status_of_file(bench->cluster->nodes[index].peer, bench->file, &status)
		       ? (struct file_status){0}
		       : status;
}

/* Returns how long the write took to reach the last replica. */
static usec write_and_await_replicas(const struct volume_bench *bench)
{
	struct cluster *cluster = bench->cluster;
	usec start = cluster->clock.now;

	write_block(bench, bench->writer);
	uint64_t version = status_at(bench, bench->writer->index).version;

	for (size_t i = 0; i < cluster->count; i++)
		while (status_at(bench, i).version < version) {
			bench_require(cluster->clock.now - start < TIMEOUT, "spread a write");
			cluster_run_for(cluster, POLL);
		}
	return cluster->clock.now - start;
}

static void report_traffic(struct volume_bench *bench, const char *state, usec time)
{
	double count = (double)bench->cluster->count;

	bench->rates = bench_traffic(bench->cluster, time);
	report(bench->run, "messages a second by peers", state, count, bench->rates.messages);
	report(bench->run, "bytes a second by peers", state, count, bench->rates.bytes);
	report(bench->run, "most messages a second by peers", state, count, bench->rates.most_messages);
	report(bench->run, "most bytes a second by peers", state, count, bench->rates.most_bytes);
}

/* Returns the mean time of a write to the last replica. */
static double measure_traffic(struct volume_bench *bench, bool busy)
{
	struct cluster *cluster = bench->cluster;
	double spreading = 0;
	uint32_t writes = 0;
	usec start = cluster->clock.now;

	bench_reset_traffic(cluster);
	for (; cluster->clock.now - start < LENGTH; writes++) {
		usec took = busy ? write_and_await_replicas(bench) : 0;

		spreading += (double)took;
		cluster_run_for(cluster, GREATER(WRITE_INTERVAL - took, 0));
	}
	report_traffic(bench, busy ? "busy" : "idle", cluster->clock.now - start);
	if (busy)
		report(bench->run, "time to the last replica (ms) by peers", "write", (double)cluster->count,
		       in_milliseconds(spreading / writes));
	return spreading / writes;
}

static void measure_shape(const struct volume_bench *bench)
{
	double count = (double)bench->cluster->count, height = 0, depths = 0, leaves = 0;

	for (size_t i = 0; i < bench->cluster->count; i++) {
		struct file_status status = status_at(bench, i);

		height = fmax(height, status.depth);
		depths += status.depth;
		leaves += status.child_count == 0;
	}
	report(bench->run, "tree by peers", "height", count, height);
	report(bench->run, "tree by peers", "mean depth", count, depths / count);
	report(bench->run, "leaves by peers", "leaves", count, leaves);
}

/* Returns the time from a power loss at the root until another peer's write has returned. */
static usec fail_over(const struct volume_bench *bench)
{
	struct cluster *cluster = bench->cluster;
	usec start = cluster->clock.now;

	node_crash(bench->writer, true);
	write_block(bench, cluster->nodes);
	report(bench->run, "time to fail over (ms) by peers", "power loss at the root",
	       (double)cluster->count, in_milliseconds((double)(cluster->clock.now - start)));
	return cluster->clock.now - start;
}

static struct traffic_rates measure(struct experiment_run *run, uint32_t mirrors)
{
	struct cluster *cluster = bench_found(run, mirrors, 0);
	struct volume_bench bench = {.run = run, .cluster = cluster, .writer = &cluster->nodes[mirrors - 1]};

	bench.file = bench_create(bench.writer, TOP_DIRECTORY, "file", S_IFREG | 0644);
	write_and_await_replicas(&bench);
	cluster_run_for(cluster, QUIET);
	measure_traffic(&bench, false);
	struct traffic_rates idle = bench.rates;

	claim(run, measure_traffic(&bench, true) < MILLISECONDS(20),
	      "a write reaches every peer within 20 ms");
	measure_shape(&bench);
	claim(run, fail_over(&bench) < SECONDS(3), "a failover takes under three seconds");
	cluster_free(cluster);
	return idle;
}

void exp_volume(struct experiment_run *run)
{
	static const uint32_t sizes[] = {10, 15, 30, 100, 300}, small[] = {30, 60};
	const uint32_t *mirrors = run->small ? small : sizes;
	size_t count = run->small ? COUNT(small) : COUNT(sizes);
	double each[COUNT(sizes)];

	for (size_t i = 0; i < count; i++)
		each[i] = measure(run, mirrors[i]).most_bytes / mirrors[i];
	claim(run, each[count - 1] <= each[count - 2] * 1.05,
	      "the busiest peer's idle bytes grow no faster than the number of mirrors");
}
