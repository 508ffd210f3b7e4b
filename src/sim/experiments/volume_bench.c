/* Builds volumes for the experiments, and makes calls in them. */
#include "sim/experiments/volume_bench.h"

#include "core/peer/peer_state.h"
#include "core/replica/content.h"
#include "sim/future.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#define TIMEOUT SECONDS(60)
#define READ_SIZE (128 * KIB) /* As the kernel asks. */

void bench_require(bool condition, const char *what)
{
	if (condition)
		return;
	(void)fprintf(stderr, "copse-sim: the simulated volume could not %s\n", what);
	exit(EXIT_FAILURE);
}

void bench_settle(struct node *node)
{
	struct future future;

	future_begin(&future)->timeout = TIMEOUT;
	peer_wait(node->peer, TOP_DIRECTORY, WAIT_SETTLED, &future.call);
	bench_require(future_await(node, &future) == 0, "settle");
}

struct cluster *bench_found(const struct experiment_run *run, uint32_t mirrors, uint32_t edges)
{
	struct cluster *cluster =
		cluster_found_with_capacity(mirrors + edges, run->seed, (struct policy){.shadows = 2}, false);

	bench_settle(cluster->nodes);
	while (cluster->count < mirrors)
		bench_require(cluster_join(cluster, cluster->nodes, ROLE_MIRROR), "admit a mirror");
	for (size_t i = 0; i < mirrors; i++)
		bench_settle(&cluster->nodes[i]);
	return cluster;
}

void bench_add_edges(struct cluster *cluster, uint32_t count)
{
	struct node *first = cluster->nodes + cluster->count;

	for (uint32_t i = 0; i < count; i++)
		bench_require(cluster_admit(cluster, cluster->nodes, ROLE_EDGE), "admit an edge");
	for (struct node *node = first; node < first + count; node++) {
		node_start(node);
		cluster_run_for(cluster, MILLISECONDS(1));
	}
	for (struct node *node = first; node < first + count; node++)
		for (usec end = cluster->clock.now + TIMEOUT;
		     !subscription_host(&node->peer->subscription);) {
			bench_require(cluster->clock.now < end, "host an edge");
			cluster_run_for(cluster, MILLISECONDS(1));
		}
}

file_id bench_change(struct node *node, struct change change)
{
	struct future future;

	peer_change(node->peer, &change, future_begin(&future));
	bench_require(future_await(node, &future) == 0, "make a change");
	return future.call.file;
}

file_id bench_create(struct node *node, file_id directory, const char *name, uint32_t mode)
{
	return bench_change(node, (struct change){.kind = CHANGE_CREATE,
						  .file = directory,
						  .name = slice_of_text(name),
						  .mode = mode});
}

void bench_write(struct node *node, file_id file, uint64_t offset, struct slice bytes)
{
	bench_change(node,
		     (struct change){.kind = CHANGE_WRITE, .file = file, .offset = offset, .data = bytes});
}

void bench_sync(struct node *node, file_id file)
{
	struct future future;

	future_begin(&future)->timeout = TIMEOUT;
	peer_fsync(node->peer, file, &future.call);
	bench_require(future_await(node, &future) == 0, "sync a file");
}

uint64_t bench_version(const struct node *node, file_id file)
{
	struct inode inode;

	return replica_stat(peer_replica(node->peer), file, &inode) == 0 ? inode.version : 0;
}

bool bench_holds(const struct node *node, file_id file, uint64_t offset, uint64_t size)
{
	return bench_version(node, file) &&
	       content_check(peer_replica(node->peer), file, offset, offset + size, false) == 0;
}

static void read_on(void *context, uint64_t unused);

/* The core must not be called from within one of its own callbacks. */
static void call_ended(struct call *call, int result)
{
	struct bench_reader *reader = CONTAINER_OF(call, struct bench_reader, call);
	struct clock *clock = &reader->node->cluster->clock;

	if (!reader->node->cluster->running)
		return;
	bench_require(result == 0, "read a file");
	clock_schedule(clock, clock->now, read_on, reader, 0);
}

static void read_on(void *context, uint64_t unused)
{
	struct bench_reader *reader = context;
	struct node *node = reader->node;
	struct inode inode;

	(void)unused;
	reader->call = (struct call){.done = call_ended, .timeout = TIMEOUT};
	node_schedule_run(node);
	if (replica_stat(peer_replica(node->peer), reader->file, &inode) != 0) {
		peer_fetch_name(node->peer, TOP_DIRECTORY, slice_of_text(reader->name), &reader->call);
		return;
	}
	sim_disk_flush(node->disk); /* This frees its journal. */
	while (reader->offset < inode.size && bench_holds(node, reader->file, reader->offset, READ_SIZE))
		reader->offset += READ_SIZE;
	if (reader->offset < inode.size) {
		reader->fetched = true;
		peer_fetch(node->peer, reader->file, reader->offset, READ_SIZE, false, &reader->call);
		return;
	}
	peer_note_use(node->peer, reader->file);
	reader->ended = node->cluster->clock.now;
	if (reader->done)
		reader->done(reader);
}

void bench_read(struct bench_reader *reader)
{
	read_on(reader, 0);
}

void bench_reset_traffic(struct cluster *cluster)
{
	for (size_t i = 0; i < cluster->count; i++)
		cluster->nodes[i].messages_sent = cluster->nodes[i].bytes_sent = 0;
}

struct traffic_rates bench_traffic(const struct cluster *cluster, usec time)
{
	double seconds = (double)time / SECONDS(1), running = 0;
	struct traffic_rates rates = {0};

	for (const struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++) {
		running += node->peer != NULL;
		rates.messages += (double)node->messages_sent / seconds;
		rates.bytes += (double)node->bytes_sent / seconds;
		rates.most_messages = fmax(rates.most_messages, (double)node->messages_sent / seconds);
		rates.most_bytes = fmax(rates.most_bytes, (double)node->bytes_sent / seconds);
	}
	rates.messages /= running;
	rates.bytes /= running;
	return rates;
}

uint64_t bench_sent_by_mirrors(const struct cluster *cluster)
{
	uint64_t bytes = 0;

	for (size_t i = 0; i < cluster->count && cluster->nodes[i].profile.role == ROLE_MIRROR; i++)
		bytes += cluster->nodes[i].bytes_sent;
	return bytes;
}
