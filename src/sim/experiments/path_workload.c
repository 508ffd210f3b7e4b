/* Makes the reads and updates, and counts what comes of them. */
#include "sim/experiments/path_workload.h"

#include "copse/core/peer/status.h"
#include "core/proto/message.h"
#include "core/util/hash.h"
#include "sim/experiments/volume_bench.h"
#include "sim/harness/distributions.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#define MIRRORS 3
#define FILE_SIZE (4 * KIB)
#define SLOT_BYTES (5 * KIB) /* What one such file takes of a cache. */
#define READ_INTERVAL MILLISECONDS(10)
#define MIN_LATENCY MILLISECONDS(10)
#define MAX_LATENCY MILLISECONDS(50)
#define SETTLING SECONDS(20)

struct path_counts {
	double reads, updates, fresh, local, blocks, blocks_from_edges, walks_found, ring_lookups;
};

struct path_run {
	const struct path_workload *workload;
	struct cluster *cluster;
	struct random random;
	file_id *files;
	uint32_t reading;
	struct path_counts counts;
};

struct timed_read {
	struct bench_reader reader;
	uint64_t newest;
};

/* The mirrors are near each other. */
static usec latency_between(const struct node *from, const struct node *to)
{
	size_t low = LESSER(from->index, to->index), high = GREATER(from->index, to->index);

	return high < MIRRORS ? from->latency
			      : MIN_LATENCY + (usec)(hash_id(low << 32 | high) % (MAX_LATENCY - MIN_LATENCY));
}

static void note_message(struct node *node, struct slice bytes)
{
	struct path_run *run = node->cluster->user;
	struct wire wire = wire_reader(bytes);
	uint32_t kind;

	wire_u32(&wire, &kind);
	run->counts.blocks += kind == MESSAGE_GET_BLOCK || kind == MESSAGE_FETCH;
	run->counts.blocks_from_edges += kind == MESSAGE_GET_BLOCK && node->index >= MIRRORS;
}

static void end_read(struct bench_reader *reader)
{
	struct timed_read *read = CONTAINER_OF(reader, struct timed_read, reader);
	struct path_run *run = reader->node->cluster->user;

	run->reading--;
	run->counts.reads++;
	run->counts.local += !reader->fetched;
	run->counts.fresh += bench_version(reader->node, reader->file) >= read->newest;
	free(read);
}

static void name_file(uint32_t number, char name[static 16])
{
	(void)snprintf(name, 16, "%u", number);
}

static void update(struct path_run *run, uint32_t number)
{
	uint64_t content[FILE_SIZE / sizeof(uint64_t)] = {random_next(&run->random)};

	bench_write(run->cluster->nodes, run->files[number], 0, slice_of(content, sizeof(content)));
}

static void work(struct path_run *run, usec length)
{
	const struct path_workload *workload = run->workload;
	struct cluster *cluster = run->cluster;

	for (usec end = cluster->clock.now + length; cluster->clock.now < end;
	     cluster_run_for(cluster, READ_INTERVAL)) {
		uint32_t number = workload->zipf ? random_zipf(&run->random, workload->files)
						 : (uint32_t)random_below(&run->random, workload->files);
		struct timed_read *read = allocate(sizeof(*read));

		read->reader = (struct bench_reader){
			.node = &cluster->nodes[MIRRORS + random_below(&run->random, workload->edges)],
			.file = run->files[number],
			.done = end_read};
		read->newest = bench_version(cluster->nodes, run->files[number]);
		name_file(number, read->reader.name);
		run->reading++;
		bench_read(&read->reader);
		if (!random_percent(&run->random, workload->update_percent))
			continue;
		update(run, (uint32_t)random_below(&run->random, workload->files));
		run->counts.updates++;
	}
	while (run->reading)
		cluster_run_for(cluster, READ_INTERVAL);
}

static void add_searches(struct path_run *run, double sign)
{
	struct fleet_status status;

	for (size_t i = MIRRORS; i < run->cluster->count; i++) {
		status_of_fleet(run->cluster->nodes[i].peer, &status);
		run->counts.walks_found += sign * (double)status.walks_found;
		run->counts.ring_lookups += sign * (double)status.ring_lookups;
	}
}

static void prepare(struct path_run *run)
{
	const struct path_workload *workload = run->workload;
	struct cluster *cluster = run->cluster;
	char name[16];

	for (uint32_t i = 0; i < workload->files; i++) {
		name_file(i, name);
		run->files[i] = bench_create(cluster->nodes, TOP_DIRECTORY, name, S_IFREG | 0644);
		update(run, i);
	}
	cluster->user = run;
	cluster->on_message = note_message;
	cluster->latency_between = latency_between;
	cluster->shares = true;
	cluster->eviction = &workload->eviction;
	cluster->cache_size = workload->data_slots * SLOT_BYTES;
	cluster->paths = workload->path_slots;
	bench_add_edges(cluster, workload->edges);
	cluster_run_for(cluster, SETTLING);
}

struct path_figures path_workload_run(const struct experiment_run *experiment,
				      const struct path_workload *workload)
{
	struct cluster *cluster = bench_found(experiment, MIRRORS, workload->edges);
	struct path_run run = {workload, cluster, experiment_random(experiment, 1),
			       .files = allocate(workload->files * sizeof(file_id))};
	const struct path_counts *counts = &run.counts;

	prepare(&run);
	bench_reset_traffic(cluster);
	cluster_run_for(cluster, SETTLING / 4);
	double idle = bench_traffic(cluster, SETTLING / 4).messages;

	work(&run, workload->warm_up);
	run.counts = (struct path_counts){0};
	add_searches(&run, -1);
	bench_reset_traffic(cluster);
	usec start = cluster->clock.now;

	work(&run, workload->length);
	add_searches(&run, 1);
	usec time = cluster->clock.now - start;
	double messages = (bench_traffic(cluster, time).messages - idle) * (double)cluster->count *
			  (double)time / SECONDS(1);

	cluster_free(cluster);
	free(run.files);
	return (struct path_figures){
		.fresh = percent(counts->fresh, counts->reads),
		.local = percent(counts->local, counts->reads),
		.walks_found = percent(counts->walks_found, counts->walks_found + counts->ring_lookups),
		.from_edges = percent(counts->blocks_from_edges, counts->blocks),
		.messages = messages / (counts->reads + counts->updates)};
}
