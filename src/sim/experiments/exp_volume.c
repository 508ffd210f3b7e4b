/* Implements the experiments `volume` and `fleet` on a simulated cluster. */
#include "sim/experiments/exp_volume.h"

#include "sim/cluster.h"
#include "sim/future.h"

#include <math.h>
#include <stdlib.h>
#include <sys/stat.h>

#define QUIET SECONDS(4)  /* The time for the heartbeats to fall back to their idle pace. */
#define LENGTH SECONDS(4) /* The length of each measurement. */
#define WRITE_INTERVAL MILLISECONDS(100)
#define WRITE_SIZE (4 * KIB)
#define POLL 100 /* The interval at which replicas are polled, in microseconds. */
#define TIMEOUT SECONDS(60)
#define FLEET_MIRRORS 9 /* Five vote, and four do not. */

struct volume_bench {
	struct experiment_run *run;
	struct cluster *cluster;
	struct node *writer;
	file_id file;
	double bytes; /* The mean bytes that a peer sent in a second of the last measurement. */
};

static void require(bool condition, const char *what)
{
	if (condition)
		return;
	(void)fprintf(stderr, "copse-sim: the simulated volume could not %s\n", what);
	exit(EXIT_FAILURE);
}

static void settle(struct node *node)
{
	struct future future;

	future_begin(&future)->timeout = TIMEOUT;
	peer_wait(node->peer, TOP_DIRECTORY, WAIT_SETTLED, &future.call);
	require(future_await(node, &future) == 0, "settle");
}

static file_id change(struct node *node, struct change change)
{
	struct future future;

	peer_change(node->peer, &change, future_begin(&future));
	require(future_await(node, &future) == 0, "make a change");
	return future.call.file;
}

static void write_block(const struct volume_bench *bench, struct node *node)
{
	static const uint8_t block[WRITE_SIZE];

	change(node, (struct change){.kind = CHANGE_WRITE,
				     .file = bench->file,
				     .data = slice_of(block, sizeof(block))});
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
			require(cluster->clock.now - start < TIMEOUT, "spread a write");
			cluster_run_for(cluster, POLL);
		}
	return cluster->clock.now - start;
}

static void report_traffic(struct volume_bench *bench, const char *state, double seconds)
{
	const struct cluster *cluster = bench->cluster;
	double count = (double)cluster->count, messages = 0, bytes = 0, most_messages = 0, most_bytes = 0;

	for (const struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++) {
		messages += (double)node->messages_sent / seconds;
		bytes += (double)node->bytes_sent / seconds;
		most_messages = fmax(most_messages, (double)node->messages_sent / seconds);
		most_bytes = fmax(most_bytes, (double)node->bytes_sent / seconds);
	}
	bench->bytes = bytes / count;
	report(bench->run, "messages a second by peers", state, count, messages / count);
	report(bench->run, "bytes a second by peers", state, count, bench->bytes);
	report(bench->run, "most messages a second by peers", state, count, most_messages);
	report(bench->run, "most bytes a second by peers", state, count, most_bytes);
}

/* Returns the mean time of a write to the last replica. */
static double measure_traffic(struct volume_bench *bench, bool busy)
{
	struct cluster *cluster = bench->cluster;
	double spreading = 0;
	uint32_t writes = 0;
	usec start = cluster->clock.now;

	for (size_t i = 0; i < cluster->count; i++)
		cluster->nodes[i].messages_sent = cluster->nodes[i].bytes_sent = 0;
	for (; cluster->clock.now - start < LENGTH; writes++) {
		usec took = busy ? write_and_await_replicas(bench) : 0;

		spreading += (double)took;
		cluster_run_for(cluster, GREATER(WRITE_INTERVAL - took, 0));
	}
	report_traffic(bench, busy ? "busy" : "idle", (double)(cluster->clock.now - start) / SECONDS(1));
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

static void read_block(const struct volume_bench *bench, struct node *node)
{
	struct future future;

	peer_wait(node->peer, TOP_DIRECTORY, WAIT_BELOW, future_begin(&future));
	require(future_await(node, &future) == 0, "catch up");
	peer_fetch_name(node->peer, TOP_DIRECTORY, slice_of_text("file"), future_begin(&future));
	require(future_await(node, &future) == 0, "look a file up");
	peer_fetch(node->peer, bench->file, 0, WRITE_SIZE, false, future_begin(&future));
	require(future_await(node, &future) == 0 && status_at(bench, node->index).version > 1,
		"fetch a file");
}

/* Fill the cluster with edges. They start at one instant, as after a power cut. */
static void add_edges(struct cluster *cluster)
{
	size_t first = cluster->count;

	while (cluster->count < cluster->capacity)
		require(cluster_admit(cluster, cluster->nodes, ROLE_EDGE), "admit an edge");
	for (size_t i = first; i < cluster->count; i++)
		node_start(&cluster->nodes[i]);
}

/* The peers beyond the mirrors are edges that have read the file. Returns the bytes that an idle peer sends
 * in a second. */
static double measure(struct experiment_run *run, uint32_t peers, uint32_t mirrors)
{
	struct cluster *cluster =
		cluster_found_with_capacity(peers, run->seed, (struct policy){.shadows = 2}, false);
	struct volume_bench bench = {.run = run, .cluster = cluster};

	settle(cluster->nodes);
	while (cluster->count < mirrors) {
		bench.writer = cluster_join(cluster, cluster->nodes, ROLE_MIRROR);
		require(bench.writer, "admit a peer");
	}
	add_edges(cluster);
	for (size_t i = 0; i < peers; i++)
		settle(&cluster->nodes[i]);
	bench.file = change(bench.writer, (struct change){.kind = CHANGE_CREATE,
							  .file = TOP_DIRECTORY,
							  .name = slice_of_text("file"),
							  .mode = S_IFREG | 0644});
	write_block(&bench, bench.writer);
	for (size_t i = mirrors; i < peers; i++)
		read_block(&bench, &cluster->nodes[i]);
	write_and_await_replicas(&bench);
	cluster_run_for(cluster, QUIET);
	measure_traffic(&bench, false);
	double idle = bench.bytes;

	claim(run, measure_traffic(&bench, true) < MILLISECONDS(20),
	      "a write reaches every peer within 20 ms");
	measure_shape(&bench);
	claim(run, fail_over(&bench) < SECONDS(3), "a failover takes under three seconds");
	cluster_free(cluster);
	return idle;
}

void exp_volume(struct experiment_run *run)
{
	static const uint32_t sizes[] = {10, 15, 30, 100};

	EACH (uint32_t, peers, sizes)
		if (!run->small || *peers <= 15)
			measure(run, *peers, *peers);
}

void exp_fleet(struct experiment_run *run)
{
	static const uint32_t sizes[] = {100, 1000}, small[] = {20, 40};
	double few = measure(run, FLEET_MIRRORS + 1, FLEET_MIRRORS);

	for (size_t i = 0; i < COUNT(sizes); i++)
		claim(run, measure(run, (run->small ? small : sizes)[i], FLEET_MIRRORS) < 1.5 * few,
		      "more edges do not raise the traffic of each");
}
