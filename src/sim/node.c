/* Implements a simulated peer's struct world, and its starts and stops. */
#include "sim/node.h"

#include "sim/cluster.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define WRITE_TIMEOUT SECONDS(10)
#define LEAVE_TIMEOUT SECONDS(5)
#define RUN_TIME 20 /* The least time between two runs of a core, in microseconds. */
#define PPM 1000000
#define FIRST_WALL_SECOND 1700000000

static struct node *node_of(struct world *world)
{
	return CONTAINER_OF(world, struct node, world);
}

static usec now(struct world *world)
{
	const struct node *node = node_of(world);
	usec time = node->cluster->clock.now;

	return node->clock_offset + time + time * node->drift_ppm / PPM;
}

static struct walltime wall(struct world *world)
{
	usec time = node_of(world)->wall_offset + now(world);

	return (struct walltime){FIRST_WALL_SECOND + time / SECONDS(1),
				 (uint32_t)(llabs(time) % SECONDS(1)) * 1000};
}

static uint64_t draw_random(struct world *world)
{
	return random_next(&node_of(world)->cluster->clock.random);
}

static void log_line(struct world *world, enum severity severity, const char *line)
{
	(void)severity;
	cluster_trace(node_of(world)->cluster, "  %s: %s", node_of(world)->profile.name, line);
}

static struct rescue *rescue_open(struct world *world, const char *path, uint32_t mode, uint64_t size)
{
	struct node *node = node_of(world);
	struct buffer *content = buffer_new(size);

	(void)mode;
	memset(content->data, 0, size);
	node->rescued = reallocate(node->rescued, node->rescued_count + 1, sizeof(*node->rescued));
	node->rescued[node->rescued_count++] =
		(struct rescued_file){duplicate(path, strlen(path) + 1), content};
	return (struct rescue *)content;
}

static void rescue_write(struct world *world, struct rescue *rescue, uint64_t offset, struct slice bytes)
{
	struct buffer *content = (struct buffer *)rescue;

	(void)world;
	if (offset + bytes.size <= content->size)
		memcpy(content->data + offset, bytes.data, bytes.size);
}

static void rescue_close(struct world *world, struct rescue *rescue)
{
	(void)world, (void)rescue;
}

static int64_t rescue_backlog(struct world *world)
{
	(void)world;
	return 0;
}

static void file_changed(struct observer *observer, file_id file, uint64_t offset, uint64_t length, bool own)
{
	(void)observer, (void)file, (void)offset, (void)length, (void)own;
}

static void entry_changed(struct observer *observer, file_id directory, struct slice name, file_id was,
			  file_id is, bool own)
{
	(void)observer, (void)directory, (void)name, (void)was, (void)is, (void)own;
}

static bool in_use(struct observer *observer, file_id file)
{
	return CONTAINER_OF(observer, struct node, observer)->open_file == file;
}

static void ordered(struct observer *observer, const struct record *record)
{
	struct node *node = CONTAINER_OF(observer, struct node, observer);

	if (node->cluster->on_ordered)
		node->cluster->on_ordered(node, record);
}

bool node_awake(const struct node *node)
{
	return node->peer && !node->frozen;
}

static void stop(struct node *node, bool noticed)
{
	struct peer *peer = node->peer;

	node->peer = NULL;
	node->frozen = false;
	network_hang_up_all(node, noticed);
	peer_close(peer);
	node->leaving = false;
	node->open_file = 0;
}

static void run(void *context, uint64_t at);

static void run_at(struct node *node, usec at)
{
	if (!node_awake(node) || at >= node->run_at)
		return;
	node->run_at = at;
	clock_schedule(&node->cluster->clock, at, run, node, (uint64_t)at);
}

static void run(void *context, uint64_t at)
{
	struct node *node = context;

	if ((usec)at != node->run_at)
		return;
	node->run_at = NEVER;
	if (!node_awake(node))
		return;
	usec wait = peer_run(node->peer) - now(&node->world);

	sim_disk_end_batch(node->disk);
	network_dial_new(node);
	run_at(node, node->cluster->clock.now + GREATER(wait, 0) + RUN_TIME);
	if (node->cluster->on_run)
		node->cluster->on_run(node);
	if (node->leaving && !node->departure.pending) {
		cluster_trace(node->cluster, "%s has stopped", node->profile.name);
		stop(node, true);
		sim_disk_flush(node->disk);
	}
}

void node_schedule_run(struct node *node)
{
	run_at(node, node->cluster->clock.now + RUN_TIME);
}

static void wake(void *context, uint64_t unused)
{
	(void)unused;
	node_schedule_run(context);
}

/* This stands in for a signature. Nothing in the simulator forges one. */
static uint64_t seal(const uint8_t *key, struct slice bytes)
{
	return XXH3_64bits_withSeed(bytes.data, bytes.size, XXH3_64bits(key, KEY_SIZE));
}

static void sign(struct world *world, struct slice bytes, uint8_t signature[SIGNATURE_SIZE])
{
	memcpy(signature, &(uint64_t){seal(CONTAINER_OF(world, struct node, world)->profile.key, bytes)},
	       sizeof(uint64_t));
}

static bool verify(struct world *world, const uint8_t *key, struct slice bytes,
		   const uint8_t signature[SIGNATURE_SIZE])
{
	(void)world;
	return memcmp(signature, &(uint64_t){seal(key, bytes)}, sizeof(uint64_t)) == 0;
}

void node_prepare(struct node *node)
{
	node->world = (struct world){.now = now,
				     .wall = wall,
				     .random = draw_random,
				     .send = network_send,
				     .backlog = network_backlog,
				     .log = log_line,
				     .sign = sign,
				     .verify = verify,
				     .rescue_open = rescue_open,
				     .rescue_write = rescue_write,
				     .rescue_close = rescue_close,
				     .rescue_backlog = rescue_backlog};
	node->observer = (struct observer){.file_changed = file_changed,
					   .entry_changed = entry_changed,
					   .in_use = in_use,
					   .ordered = ordered};
	node->disk = sim_disk_new(&node->cluster->clock, wake, node);
}

bool node_try_start(struct node *node)
{
	bool shares = node->shares && node->level >= LEVEL_2;
	struct peer_options options = {.addresses = shares ? node->profile.name : "",
				       .shares = shares,
				       .eviction = node->cluster->eviction,
				       .paths = node->cluster->paths,
				       .host_degree = node->cluster->host_degree,
				       .write_timeout = WRITE_TIMEOUT,
				       .memory = node->cluster->memory,
				       .cache_size = node->cluster->cache_size,
				       .level = node->level,
				       .copied = node->copied};

	cluster_trace(node->cluster, "%s starts", node->profile.name);
	node->clock_offset = random_between(&node->cluster->clock.random, SECONDS(1), SECONDS(100000));
	int error = peer_open(&node->peer, &node->world, sim_disk_interface(node->disk), &options);

	if (error == -EPROTONOSUPPORT)
		return false;
	if (error)
		abort();
	/* The daemon too flushes a copied store before it marks the store as being in its place. */
	if (node->copied)
		sim_disk_flush(node->disk);
	peer_observe(node->peer, &node->observer);
	node->copied = false;
	node->starts++;
	node->links_wanted = 0;
	node->run_at = NEVER;
	node_schedule_run(node);
	return true;
}

void node_start(struct node *node)
{
	if (!node_try_start(node))
		abort();
}

void node_crash(struct node *node, bool power_loss)
{
	cluster_trace(node->cluster, "%s %s", node->profile.name, power_loss ? "loses power" : "is killed");
	stop(node, !power_loss);
	sim_disk_crash(node->disk);
}

static void departed(struct call *call, int result)
{
	(void)call, (void)result;
}

void node_leave(struct node *node)
{
	cluster_trace(node->cluster, "%s is asked to stop", node->profile.name);
	node->leaving = true;
	node->departure = (struct call){.done = departed, .timeout = LEAVE_TIMEOUT};
	peer_leave(node->peer, &node->departure);
	node_schedule_run(node);
}

void node_freeze(struct node *node, bool frozen)
{
	cluster_trace(node->cluster, "%s %s", node->profile.name, frozen ? "is frozen" : "thaws");
	node->frozen = frozen;
	node_schedule_run(node);
	if (!frozen)
		network_thaw(node);
}
