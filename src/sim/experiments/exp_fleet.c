/* Implements the experiments `fleet` and `runners` on a simulated cluster. */
#include "sim/experiments/exp_fleet.h"

#include "core/peer/peer_state.h"
#include "sim/experiments/volume_bench.h"
#include "sim/harness/distributions.h"

#include <malloc.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define SETTLING SECONDS(40) /* For the ring, the overlay and the census. */
#define IDLE_LENGTH SECONDS(10)
#define LINK_SPEED 12500000 /* Bytes a second, each way: 100 Mbit/s. */
#define EDIT_SIZE (4 * KIB)
#define POLL MILLISECONDS(1)
#define TIMEOUT SECONDS(60)

struct fleet_bench {
	struct experiment_run *run;
	struct cluster *cluster;
	struct node *edges;
	uint32_t count;
	struct random random;
	struct table blobs;
	file_id file;
	struct buffer *content;
};

struct fleet_figures {
	struct traffic_rates idle;
	double edit_time, edit_messages;
};

static void draw_bytes(struct random *random, uint8_t *bytes, size_t size)
{
	for (size_t at = 0; at < size; at += sizeof(uint64_t))
		memcpy(bytes + at, &(uint64_t){random_next(random)}, sizeof(uint64_t));
}

static struct traffic_rates measure_idle(struct fleet_bench *bench)
{
	double neighbours = 0, size = 0;
	uint32_t hosted_by_mirrors = 0;
	struct fleet_status status;

	bench_reset_traffic(bench->cluster);
	cluster_run_for(bench->cluster, IDLE_LENGTH);
	struct traffic_rates idle = bench_traffic(bench->cluster, IDLE_LENGTH);

	for (uint32_t i = 0; i < bench->count; i++) {
		status_of_fleet(bench->edges[i].peer, &status);
		neighbours += (double)status.neighbours / bench->count;
		hosted_by_mirrors += !subscription_relayed(&bench->edges[i].peer->subscription);
		size += (double)status.size / bench->count;
	}
	report(bench->run, "idle messages a second by edges", "mean", bench->count, idle.messages);
	report(bench->run, "idle messages a second by edges", "busiest", bench->count, idle.most_messages);
	report(bench->run, "idle bytes a second by edges", "mean", bench->count, idle.bytes);
	report(bench->run, "idle bytes a second by edges", "busiest", bench->count, idle.most_bytes);
	report(bench->run, "neighbours by edges", "mean", bench->count, neighbours);
	report(bench->run, "census by edges", "mean", bench->count, size);
	claim(bench->run, hosted_by_mirrors <= 4 * FLEET_MIRRORS,
	      "a mirror hosts at most four sharing edges");
	claim(bench->run, fabs(size / bench->count - 1) < 0.1, "the census is within a tenth");
	return idle;
}

static void publish(struct fleet_bench *bench, size_t size)
{
	struct cluster *cluster = bench->cluster;

	bench->content = buffer_new(size);
	draw_bytes(&bench->random, bench->content->data, size);
	bench->file = bench_create(cluster->nodes, TOP_DIRECTORY, "file", S_IFREG | 0644);
	for (size_t at = 0; at < size; at += WRITE_MAX)
		bench_write(cluster->nodes, bench->file, at, slice_of(bench->content->data + at, WRITE_MAX));
	bench_sync(cluster->nodes, bench->file);
	cluster_run_for(cluster, SECONDS(2));
	cluster->bytes_per_second = (uint64_t)100 * LINK_SPEED; /* Each host's own link is the limit. */
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++) {
		node->uplink = node->downlink = LINK_SPEED;
		sim_disk_settings(node->disk)->shared_blobs = &bench->blobs;
		sim_disk_settings(node->disk)->segment_size = 64 * MIB;
	}
}

static bool has_content(const struct fleet_bench *bench, struct node *node, uint64_t offset, size_t size)
{
	struct buffer *bytes;

	if (checksum_read_range(peer_replica(node->peer), bench->file, offset, offset + size, &bytes) != 0)
		return false;
	bool same = memcmp(bytes->data, bench->content->data + offset, size) == 0;

	buffer_unref(bytes);
	return same;
}

static int compare_readers(const void *a, const void *b)
{
	usec first = ((const struct bench_reader *)a)->ended,
	     second = ((const struct bench_reader *)b)->ended;

	return (first > second) - (first < second);
}

static void measure_crowd(struct fleet_bench *bench)
{
	struct cluster *cluster = bench->cluster;
	struct bench_reader *readers = allocate(bench->count * sizeof(*readers));
	double size = (double)bench->content->size, busiest = 0, height = 0;
	usec start = cluster->clock.now;
	struct file_status status;
	bool right = true;

	bench_reset_traffic(cluster);
	for (uint32_t i = 0; i < bench->count; i++) {
		readers[i] =
			(struct bench_reader){.node = &bench->edges[i], .file = bench->file, .name = "file"};
		bench_read(&readers[i]);
	}
	for (uint32_t i = 0; i < bench->count; i++)
		while (!readers[i].ended)
			cluster_run_for(cluster, POLL);
	for (struct node *node = bench->edges; node < bench->edges + bench->count; node++) {
		status_of_file(node->peer, bench->file, &status);
		height = fmax(height, status.depth);
		busiest = fmax(busiest, (double)node->bytes_sent / size);
		right &= has_content(bench, node,
				     random_below(&bench->random, bench->content->size / CHUNK) * CHUNK,
				     CHUNK);
	}
	qsort(readers, bench->count, sizeof(*readers), compare_readers);
	double copies = (double)bench_sent_by_mirrors(cluster) / size, whole = size / LINK_SPEED * SECONDS(1);
	const struct bench_reader *middle = &readers[bench->count / 2];
	double median = percent(whole, (double)(middle->ended - start));

	report(bench->run, "copies sent in a crowd by edges", "all mirrors", bench->count, copies);
	report(bench->run, "copies sent in a crowd by edges", "busiest edge", bench->count, busiest);
	report(bench->run, "share of the link's speed (%) by edges", "median", bench->count, median);
	report(bench->run, "share of the link's speed (%) by edges", "slowest", bench->count,
	       percent(whole, (double)(readers[bench->count - 1].ended - start)));
	report(bench->run, "height of the file's tree by edges", "height", bench->count, height);
	claim(bench->run, right, "each edge has the right bytes, in a chunk chosen at random");
	claim(bench->run, copies <= 3, "the mirrors send a crowd at most three copies");
	claim(bench->run, median >= 50, "the median edge gets half of its link's speed or more");
	free(readers);
}

/* Returns the time until every edge that runs holds the new bytes, which none asks for. */
static usec edit(struct fleet_bench *bench)
{
	struct cluster *cluster = bench->cluster;
	usec start = cluster->clock.now;

	draw_bytes(&bench->random, bench->content->data, EDIT_SIZE);
	bench_write(cluster->nodes, bench->file, 0, slice_of(bench->content->data, EDIT_SIZE));
	for (struct node *node = bench->edges; node < bench->edges + bench->count; node++)
		while (node->peer && !has_content(bench, node, 0, EDIT_SIZE)) {
			bench_require(cluster->clock.now - start < TIMEOUT, "spread an edit");
			cluster_run_for(cluster, POLL / 10);
		}
	return cluster->clock.now - start;
}

static void count_edit_message(struct node *node, struct slice bytes)
{
	struct wire wire = wire_reader(bytes);
	uint32_t *received = node->cluster->user, kind;

	wire_u32(&wire, &kind);
	received[node->index] += kind != MESSAGE_HEARTBEAT && kind != MESSAGE_FLEET && kind != MESSAGE_RAFT;
}

static void measure_edit(struct fleet_bench *bench, struct fleet_figures *figures)
{
	struct cluster *cluster = bench->cluster;
	uint32_t *received = allocate(cluster->count * sizeof(*received));
	double mean = 0;

	cluster_run_for(cluster, SECONDS(2));
	cluster->user = received;
	cluster->on_message = count_edit_message;
	figures->edit_time = in_milliseconds((double)edit(bench));
	cluster_run_for(cluster, MILLISECONDS(100));
	cluster->on_message = NULL;
	figures->edit_messages = 0;
	for (size_t i = 0; i < cluster->count; i++) {
		mean += (double)received[i] / (double)cluster->count;
		figures->edit_messages = fmax(figures->edit_messages, received[i]);
	}
	report(bench->run, "time of an edit (ms) by edges", "to the last edge", bench->count,
	       figures->edit_time);
	report(bench->run, "messages received for an edit by edges", "mean", bench->count, mean);
	report(bench->run, "messages received for an edit by edges", "busiest", bench->count,
	       figures->edit_messages);
	free(received);
}

static bool is_current(const struct fleet_bench *bench, struct node *node)
{
	struct file_status status;

	return status_of_file(node->peer, bench->file, &status) == 0 && status.state == STATE_CURRENT;
}

/* They lose power, so the others notice only their silence. */
static void measure_deaths(struct fleet_bench *bench)
{
	struct cluster *cluster = bench->cluster;
	peer_id *order = random_permutation(&bench->random, bench->count);
	usec start = cluster->clock.now;

	for (uint32_t i = 0; i < bench->count / 2; i++)
		node_crash(&bench->edges[order[i] - 1], true);
	free(order);
	edit(bench);
	for (struct node *node = bench->edges; node < bench->edges + bench->count; node++)
		while (node->peer && !is_current(bench, node) && cluster->clock.now - start < TIMEOUT)
			cluster_run_for(cluster, POLL);
	report(bench->run, "time after half have died (ms) by edges", "until all hold a new edit",
	       bench->count, in_milliseconds((double)(cluster->clock.now - start)));
	claim(bench->run, cluster->clock.now - start <= SECONDS(10),
	      "when half of the edges die, the rest are current again within 10 s");
}

static struct fleet_figures measure(struct experiment_run *run, uint32_t edges)
{
	struct cluster *cluster = bench_found(run, FLEET_MIRRORS, edges);
	struct fleet_bench bench = {.run = run,
				    .cluster = cluster,
				    .edges = cluster->nodes + FLEET_MIRRORS,
				    .count = edges,
				    .random = experiment_random(run, 0)};
	struct fleet_figures figures;

	cluster->shares = true;
	bench_add_edges(cluster, edges);
	cluster_run_for(cluster, SETTLING);
	figures.idle = measure_idle(&bench);
	publish(&bench, run->small ? 32 * MIB : 64 * MIB);
	measure_crowd(&bench);
	measure_edit(&bench, &figures);
	measure_deaths(&bench);
	cluster_free(cluster);
	table_clear(&bench.blobs);
	buffer_unref(bench.content);
	return figures;
}

void exp_fleet(struct experiment_run *run)
{
	static const uint32_t sizes[] = {50, 500, 5000}, small[] = {20, 80};
	const uint32_t *edges = run->small ? small : sizes;
	struct fleet_figures few = measure(run, edges[0]);

	for (size_t i = 1; i < (run->small ? COUNT(small) : COUNT(sizes)); i++) {
		struct fleet_figures many = measure(run, edges[i]);
		double allowed = 1.5 * log(edges[i]) / log(edges[0]);

		claim(run,
		      many.idle.messages <= 3 * few.idle.messages && many.idle.bytes <= 3 * few.idle.bytes &&
			      many.idle.most_messages <= 3 * few.idle.most_messages &&
			      many.idle.most_bytes <= 3 * few.idle.most_bytes,
		      "idle traffic is at most three times that of the smallest fleet");
		claim(run,
		      many.edit_time <= allowed * few.edit_time &&
			      many.edit_messages <= allowed * few.edit_messages,
		      "the time and the messages of an edit grow with the logarithm");
	}
}

/* It joins, writes to a file, and unmounts. */
static void run_once(struct cluster *cluster, file_id file)
{
	struct node *node = &cluster->nodes[cluster->count];
	struct bench_reader reader = {.node = node, .file = file, .name = "file"};

	bench_add_edges(cluster, 1);
	bench_read(&reader);
	while (!reader.ended)
		cluster_run_for(cluster, POLL);
	bench_write(node, file, 0, slice_of_text("result"));
	node_leave(node);
	while (node->peer)
		cluster_run_for(cluster, POLL);
	cluster_run_for(cluster, 5 * POLL);
	cluster_discard_last(cluster);
}

enum runner_figure { RUNNER_BYTES, IDLE_BYTES, VIEW_BYTES, STORE_ROWS, MEMORY_BYTES, RUNNER_FIGURES };

static void measure_runners(struct cluster *cluster, file_id file, uint32_t count,
			    double figures[RUNNER_FIGURES])
{
	bench_reset_traffic(cluster);
	for (uint32_t i = 0; i < count; i++)
		run_once(cluster, file);
	figures[RUNNER_BYTES] = (double)bench_sent_by_mirrors(cluster) / count;
	cluster_run_for(cluster, SECONDS(120));
	bench_reset_traffic(cluster);
	cluster_run_for(cluster, IDLE_LENGTH);
	figures[IDLE_BYTES] = bench_traffic(cluster, IDLE_LENGTH).most_bytes;
	struct buffer *view = view_encode(cluster_view(cluster));

	figures[VIEW_BYTES] = (double)view->size;
	figures[STORE_ROWS] = (double)sim_disk_rows(cluster->nodes->disk);
	figures[MEMORY_BYTES] = (double)mallinfo2().uordblks;
	buffer_unref(view);
}

/* The logs of records and of the council are bounded, and fill during the first tenth. */
void exp_runners(struct experiment_run *run)
{
	static const char *const names[RUNNER_FIGURES] = {
		"bytes that the mirrors send for one", "idle bytes a second of the busiest mirror",
		"bytes of the view", "rows in a mirror's store", "bytes of memory of all mirrors"};
	struct cluster *cluster = bench_found(run, FLEET_MIRRORS, 1);
	file_id file = bench_create(cluster->nodes, TOP_DIRECTORY, "file", S_IFREG | 0644);
	uint32_t count = run->small ? 600 : 100000, first = run->small ? count / 2 : count / 10;
	double early[RUNNER_FIGURES], late[RUNNER_FIGURES];
	bool flat = true;

	cluster->ephemeral = true;
	measure_runners(cluster, file, first, early);
	measure_runners(cluster, file, count - first, late);
	for (enum runner_figure figure = 0; figure < RUNNER_FIGURES; figure++) {
		report(run, "after the first one-time edges", names[figure], first, early[figure]);
		report(run, "after all one-time edges", names[figure], count, late[figure]);
		flat &= late[figure] <= 1.2 * early[figure] || (run->small && figure >= STORE_ROWS);
	}
	claim(run, flat && !cluster_view(cluster)->roster.count, "edges that come once make nothing grow");
	cluster_free(cluster);
}
