/* Implements the founding of a simulated cluster, and the joining of its nodes. */
#include "sim/cluster.h"

#include "sim/future.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_LAG 60
#define LATENCY 200 /* In microseconds, as on a local network. */
#define BYTES_PER_SECOND (100 * MIB)

void cluster_trace(const struct cluster *cluster, const char *format, ...)
{
	va_list arguments;

	if (!cluster->verbose)
		return;
	printf("%10.6f ", (double)cluster->clock.now / SECONDS(1));
	va_start(arguments, format);
	vprintf(format, arguments);
	va_end(arguments);
	putchar('\n');
}

static struct profile new_profile(struct cluster *cluster, enum role role)
{
	struct profile profile = {.role = role};
	uint64_t key = random_next(&cluster->clock.random);

	(void)snprintf(profile.name, sizeof(profile.name), "p%u", ++cluster->invitations);
	memcpy(profile.key, &key, sizeof(key));
	return profile;
}

static struct node *add_node(struct cluster *cluster, const struct profile *profile, peer_id id)
{
	struct node *node = &cluster->nodes[cluster->count++];

	node->profile = *profile;
	node->id = id;
	cluster->ids_irregular |= id != cluster->count;
	node->level = cluster->level;
	for (size_t i = 0; i < cluster->count; i++)
		node->links[i].latency = cluster->nodes[i].links[node->index].latency = cluster->latency;
	node_prepare(node);
	return node;
}

static struct cluster *found(size_t capacity, uint64_t seed, struct policy policy, enum role role,
			     uint32_t level, bool verbose)
{
	struct cluster *cluster = allocate(sizeof(*cluster));

	cluster->capacity = capacity;
	cluster->nodes = allocate(capacity * sizeof(*cluster->nodes));
	cluster->clock.random.state = seed << 32;
	cluster->verbose = verbose;
	cluster->running = true;
	cluster->level = level;
	cluster->latency = LATENCY;
	cluster->bytes_per_second = BYTES_PER_SECOND;
	for (size_t i = 0; i < capacity; i++) {
		cluster->nodes[i].links = allocate(capacity * sizeof(struct sim_link));
		cluster->nodes[i].cluster = cluster;
		cluster->nodes[i].index = i;
	}
	struct profile profile = new_profile(cluster, role);
	struct node *founder = add_node(cluster, &profile, 1);

	peer_format_founder_at(sim_disk_interface(founder->disk),
			       &(struct volume){.policy = policy, .max_lag = MAX_LAG, .mode = 0755}, &profile,
			       level);
	sim_disk_flush(founder->disk);
	node_start(founder);
	network_start(cluster);
	return cluster;
}

struct cluster *cluster_found(uint64_t seed, struct policy policy, bool verbose)
{
	return found(NODES_MAX, seed, policy, ROLE_MIRROR, LEVEL_NEWEST, verbose);
}

struct cluster *cluster_found_with_capacity(size_t capacity, uint64_t seed, struct policy policy,
					    bool verbose)
{
	return found(capacity, seed, policy, ROLE_MIRROR, LEVEL_NEWEST, verbose);
}

struct cluster *cluster_found_as(uint64_t seed, struct policy policy, enum role role, bool verbose)
{
	return found(NODES_MAX, seed, policy, role, LEVEL_NEWEST, verbose);
}

struct cluster *cluster_found_at(uint64_t seed, struct policy policy, enum role role, uint32_t level,
				 bool verbose)
{
	return found(NODES_MAX, seed, policy, role, level, verbose);
}

void cluster_free(struct cluster *cluster)
{
	cluster->verbose = cluster->running = false;
	for (size_t i = 0; i < cluster->count; i++)
		if (cluster->nodes[i].peer)
			node_crash(&cluster->nodes[i], true);
	for (size_t i = 0; i < cluster->count; i++) {
		struct node *node = &cluster->nodes[i];

		for (size_t other = 0; other < cluster->count; other++)
			network_hang_up(node, &cluster->nodes[other], false);
		for (size_t file = 0; file < node->rescued_count; file++) {
			free(node->rescued[file].path);
			buffer_unref(node->rescued[file].content);
		}
		free(node->rescued);
		sim_disk_free(node->disk);
	}
	for (size_t i = 0; i < cluster->capacity; i++)
		free(cluster->nodes[i].links);
	free(cluster->nodes);
	clock_clear(&cluster->clock);
	free(cluster);
}

void cluster_run_for(struct cluster *cluster, usec time)
{
	usec end = cluster->clock.now + time;

	while (clock_step(&cluster->clock, end))
		;
}

struct node *cluster_node(struct cluster *cluster, peer_id id)
{
	if (!cluster->ids_irregular)
		return id >= 1 && id <= cluster->count ? &cluster->nodes[id - 1] : NULL;
	for (size_t i = cluster->count; i-- > 0;)
		if (cluster->nodes[i].id == id)
			return &cluster->nodes[i];
	return NULL;
}

const struct view *cluster_view(const struct cluster *cluster)
{
	const struct view *latest = NULL;

	for (size_t i = 0; i < cluster->count; i++) {
		const struct view *view = cluster->nodes[i].peer ? peer_view(cluster->nodes[i].peer) : NULL;

		if (view && (!latest || view_descends_from(view, latest)))
			latest = view;
	}
	return latest;
}

struct node *cluster_admit(struct cluster *cluster, struct node *through, enum role role)
{
	struct profile profile = new_profile(cluster, role);
	const uint8_t *digest = profile.key; /* Any bytes will do that no other invitation has. */
	struct future future;

	peer_invite(through->peer, digest, SECONDS(600), 1, cluster->read_only, future_begin(&future));
	if (future_await(through, &future) != 0 || !through->peer)
		return NULL;
	peer_admit(through->peer, digest, &profile, future_begin(&future));
	if (future_await(through, &future) != 0 || !through->peer ||
	    peer_view(through->peer)->level > cluster->level)
		return NULL;
	struct buffer *view = view_encode(peer_view(through->peer));
	struct node *node = add_node(cluster, &profile, view_find_key(peer_view(through->peer), profile.key));

	if (peer_format_joiner(sim_disk_interface(node->disk), buffer_slice(view), profile.key) != 0)
		abort();
	buffer_unref(view);
	node->read_only = cluster->read_only;
	sim_disk_flush(node->disk);
	return node;
}

struct node *cluster_join(struct cluster *cluster, struct node *through, enum role role)
{
	struct node *node = cluster_admit(cluster, through, role);

	if (node)
		node_start(node);
	return node;
}
