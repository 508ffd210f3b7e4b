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
	id_map_set(&cluster->indexes, id, (uint32_t)cluster->count);
	node->level = cluster->level;
	node->latency = cluster->latency;
	node_prepare(node);
	return node;
}

struct cluster *cluster_found_by(const struct cluster_plan *plan)
{
	struct cluster *cluster = allocate(sizeof(*cluster));
	size_t capacity = plan->capacity ? plan->capacity : NODES_MAX;
	uint32_t level = plan->level ? plan->level : LEVEL_NEWEST;

	cluster->capacity = capacity;
	cluster->nodes = allocate(capacity * sizeof(*cluster->nodes));
	cluster->clock.random.state = plan->seed << 32;
	cluster->verbose = plan->verbose;
	cluster->running = true;
	cluster->level = level;
	cluster->host_degree = plan->host_degree;
	cluster->latency = LATENCY;
	cluster->bytes_per_second = BYTES_PER_SECOND;
	for (size_t i = 0; i < capacity; i++) {
		cluster->nodes[i].cluster = cluster;
		cluster->nodes[i].index = i;
	}
	struct profile profile = new_profile(cluster, plan->role);
	struct node *founder = add_node(cluster, &profile, 1);

	peer_format_founder_at(
		sim_disk_interface(founder->disk),
		&(struct volume){
			.policy = plan->policy, .mesh_max = plan->mesh_max, .max_lag = MAX_LAG, .mode = 0755},
		&profile, level);
	sim_disk_flush(founder->disk);
	node_start(founder);
	network_start(cluster);
	return cluster;
}

struct cluster *cluster_found(uint64_t seed, struct policy policy, bool verbose)
{
	return cluster_found_by(&(struct cluster_plan){.seed = seed, .policy = policy, .verbose = verbose});
}

struct cluster *cluster_found_with_capacity(size_t capacity, uint64_t seed, struct policy policy,
					    bool verbose)
{
	return cluster_found_by(&(struct cluster_plan){
		.seed = seed, .capacity = capacity, .policy = policy, .verbose = verbose});
}

struct cluster *cluster_found_as(uint64_t seed, struct policy policy, enum role role, bool verbose)
{
	return cluster_found_at(seed, policy, role, LEVEL_NEWEST, verbose);
}

struct cluster *cluster_found_at(uint64_t seed, struct policy policy, enum role role, uint32_t level,
				 bool verbose)
{
	return cluster_found_by(&(struct cluster_plan){
		.seed = seed, .policy = policy, .role = role, .level = level, .verbose = verbose});
}

void cluster_free(struct cluster *cluster)
{
	cluster->verbose = cluster->running = false;
	for (size_t i = 0; i < cluster->count; i++)
		if (cluster->nodes[i].peer)
			node_crash(&cluster->nodes[i], true);
	for (size_t i = 0; i < cluster->count; i++) {
		struct node *node = &cluster->nodes[i];

		for (size_t file = 0; file < node->rescued_count; file++) {
			free(node->rescued[file].path);
			buffer_unref(node->rescued[file].content);
		}
		free(node->rescued);
		sim_disk_free(node->disk);
	}
	for (size_t i = 0; i < cluster->capacity; i++)
		network_free(&cluster->nodes[i]);
	id_map_clear(&cluster->indexes);
	free(cluster->nodes);
	clock_clear(&cluster->clock);
	free(cluster);
}

void cluster_discard_last(struct cluster *cluster)
{
	struct node *node = &cluster->nodes[--cluster->count];

	for (size_t i = 0; i < cluster->count; i++)
		network_hang_up(&cluster->nodes[i], node, false);
	network_free(node);
	sim_disk_free(node->disk);
	id_map_set(&cluster->indexes, node->id, 0);
	*node = (struct node){.cluster = cluster, .index = cluster->count};
}

void cluster_run_for(struct cluster *cluster, usec time)
{
	usec end = cluster->clock.now + time;

	while (clock_step(&cluster->clock, end))
		;
}

struct node *cluster_node(struct cluster *cluster, peer_id id)
{
	uint32_t number = id_map_get(&cluster->indexes, id);

	return number ? &cluster->nodes[number - 1] : NULL;
}

const struct view *cluster_view(const struct cluster *cluster)
{
	const struct view *latest = NULL;

	for (size_t i = 0; i < cluster->count; i++) {
		const struct view *view = cluster->nodes[i].peer ? peer_view(cluster->nodes[i].peer) : NULL;

		if (view && !view_is_edge(view, cluster->nodes[i].id) &&
		    (!latest || view_descends_from(view, latest)))
			latest = view;
	}
	return latest;
}

/* Returns the invitation's digest, or NULL. Any bytes will do that no other invitation has. */
static const uint8_t *invite(struct cluster *cluster, struct node *through, const struct profile *profile)
{
	bool ephemeral = cluster->ephemeral && profile->role == ROLE_EDGE;
	struct invitation_terms terms = {SECONDS(ephemeral ? 86400 * 30 : 600), ephemeral ? UINT32_MAX : 1,
					 cluster->read_only, ephemeral};
	struct future future;

	if (ephemeral && cluster->has_ephemeral_invitation)
		return cluster->ephemeral_invitation;
	peer_invite(through->peer, profile->key, &terms, future_begin(&future));
	if (future_await(through, &future) != 0 || !through->peer)
		return NULL;
	if (ephemeral)
		memcpy(cluster->ephemeral_invitation, profile->key, DIGEST_SIZE);
	cluster->has_ephemeral_invitation |= ephemeral;
	return profile->key;
}

struct node *cluster_admit(struct cluster *cluster, struct node *through, enum role role)
{
	struct profile profile = new_profile(cluster, role);
	const uint8_t *digest = invite(cluster, through, &profile);
	struct future future;

	if (!digest)
		return NULL;
	/* An edge can invite, and its token names members. */
	for (struct node *member = cluster->nodes; through->profile.role == ROLE_EDGE; member++) {
		if (member == cluster->nodes + cluster->count)
			return NULL;
		through = node_awake(member) && member->profile.role != ROLE_EDGE ? member : through;
		cluster_run_for(cluster, through == member ? SECONDS(1) : 0);
	}
	if (!through->peer)
		return NULL;
	peer_admit(through->peer, digest, &profile, future_begin(&future));
	if (future_await(through, &future) != 0 || !through->peer ||
	    peer_view(through->peer)->level > cluster->level)
		return NULL;
	struct node *node = add_node(cluster, &profile, view_find_key(peer_view(through->peer), profile.key));
	struct buffer *view = view_encode_for(peer_view(through->peer), node->id);

	if (peer_format_joiner(sim_disk_interface(node->disk), buffer_slice(view), profile.key) != 0)
		abort();
	buffer_unref(view);
	node->read_only = cluster->read_only;
	node->shares = cluster->shares && role == ROLE_EDGE;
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
