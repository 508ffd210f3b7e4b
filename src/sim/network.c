/* Links as the daemon's mesh keeps them: ordered within a lane, stalled by a partition, given up after
 * a silence, and dialled again. */
#include "sim/cluster.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define DIAL_INTERVAL MILLISECONDS(50)
#define GIVE_UP SECONDS(4)

struct packet {
	struct packet *next;
	usec begins, arrives; /* Its first byte, and its last. */
	uint64_t connection;
	struct buffer *message; /* NULL for the end of the connection. */
};

static void free_first(struct path *path, enum lane lane)
{
	struct packet *packet = path->first[lane];

	path->first[lane] = packet->next;
	path->backlog[lane] -= packet->message ? packet->message->size : 0;
	buffer_unref(packet->message);
	free(packet);
}

static void deliver(void *subject, uint64_t to_index)
{
	struct node *from = subject, *to = &from->cluster->nodes[to_index];
	struct path *path = &from->paths[to_index], *back = &to->paths[from->index];

	for (enum lane lane = LANE_CONTROL; lane < LANES && !path->blocked && !to->frozen; lane++) {
		const struct packet *packet;

		while ((packet = path->first[lane]) && packet->arrives <= from->cluster->clock.now) {
			struct buffer *message = packet->message ? buffer_ref(packet->message) : NULL;
			bool current = packet->connection == back->connection;

			free_first(path, lane);
			if (message && from->cluster->garble)
				message = from->cluster->garble(from->cluster, message);
			if (current && message && from->cluster->arriving)
				from->cluster->arriving(to, buffer_slice(message));
			int error = current && message ? peer_receive(to->peer, from->id, message) : 0;

			if (error == -EPROTO && !from->cluster->garble)
				abort(); /* The core refused a message of its own making. */
			if (error || (current && !message))
				network_hang_up(to, from, error);
			buffer_unref(message);
			node_poke(to);
			if (lane != LANE_CONTROL)
				node_poke(from);
		}
	}
}

static void enqueue(struct node *from, struct node *to, enum lane lane, struct buffer *message)
{
	struct cluster *cluster = from->cluster;
	struct path *path = &from->paths[to->index];
	struct packet *packet = allocate(sizeof(*packet));
	usec now = cluster->clock.now, leaves = from->uplink ? GREATER(from->uplink_free_at, now) : now;

	if (lane == LANE_CONTROL)
		leaves = LESSER(leaves, now + from->uplink_queue);
	packet->begins = leaves + path->latency;
	if (lane != LANE_CONTROL && from->uplink)
		leaves = from->uplink_free_at = leaves + (usec)(message->size * SECONDS(1) / from->uplink);
	if (lane != LANE_CONTROL)
		leaves = path->free_at = GREATER(path->free_at, leaves) +
					 (usec)(message->size * SECONDS(1) / cluster->bytes_per_second);
	packet->arrives = leaves + path->latency + dice_between(&cluster->clock.dice, 0, path->latency / 4);
	packet->connection = path->connection;
	packet->message = message ? buffer_ref(message) : NULL;
	if (path->first[lane]) {
		packet->arrives = GREATER(packet->arrives, path->last[lane]->arrives);
		path->last[lane]->next = packet;
	} else {
		path->first[lane] = packet;
	}
	path->last[lane] = packet;
	path->backlog[lane] += message ? message->size : 0;
	clock_set(&cluster->clock, packet->arrives, deliver, from, to->index);
}

void network_send(struct world *world, peer_id to, enum lane lane, struct buffer *message)
{
	struct node *from = CONTAINER_OF(world, struct node, world), *other = cluster_node(from->cluster, to);

	assert(message->size <= MESSAGE_MAX);
	if (!other || !from->paths[other->index].connection)
		return;
	from->messages_sent++;
	from->bytes_sent += message->size;
	enqueue(from, other, lane, message);
}

size_t network_backlog(struct world *world, peer_id to, enum lane lane)
{
	struct node *from = CONTAINER_OF(world, struct node, world), *other = cluster_node(from->cluster, to);
	const struct path *path = other ? &from->paths[other->index] : NULL;

	/* The rest is on the wire, or in the kernel's buffers. */
	return path && path->backlog[lane] > 256 * KIB ? path->backlog[lane] - 256 * KIB : 0;
}

static void purge(struct path *path)
{
	for (enum lane lane = LANE_CONTROL; lane < LANES; lane++)
		while (path->first[lane])
			free_first(path, lane);
}

void network_hang_up(struct node *node, struct node *other, bool noticed)
{
	struct path *path = &node->paths[other->index];

	if (!node->cluster->running)
		purge(path);
	if (!path->connection)
		return;
	if (noticed)
		enqueue(node, other, LANE_CONTROL, NULL);
	path->connection = 0;
	if (node->peer) {
		peer_link_down(node->peer, other->id);
		node_poke(node);
	}
}

static bool knows(const struct node *node, const struct node *other)
{
	const struct member *member = view_member(peer_view(node->peer), other->id);

	return member && member->state != MEMBER_REMOVED &&
	       memcmp(member->profile.key, other->profile.key, KEY_SIZE) == 0;
}

/* Whether the first bytes of a message have come, and its last have not. */
static bool trickles(const struct node *from, const struct node *to)
{
	const struct path *path = &from->paths[to->index];
	usec now = from->cluster->clock.now;

	for (enum lane lane = LANE_CONTROL; lane < LANES && !path->blocked; lane++) {
		const struct packet *packet = path->first[lane];

		if (packet && packet->connection == to->paths[from->index].connection &&
		    packet->begins <= now)
			return true;
	}
	return false;
}

static void watch(struct node *node, struct node *other)
{
	struct path *path = &node->paths[other->index];
	usec now = node->cluster->clock.now;

	if (!node_awake(node) || !path->connection)
		return;
	if (trickles(other, node))
		peer_link_active(node->peer, other->id);
	if (peer_hears_directly(node->peer, other->id))
		path->unheard_since = now;
	if (now - path->unheard_since > GIVE_UP || !knows(node, other))
		network_hang_up(node, other, true);
}

static void refuse_if_removed(struct node *caller, struct node *other)
{
	const struct member *member = view_member(peer_view(other->peer), caller->id);

	if (!member || member->state != MEMBER_REMOVED || other->profile.role == ROLE_EDGE ||
	    !knows(caller, other))
		return;
	peer_hear_removed(caller->peer, other->id);
	node_poke(caller);
}

static void dial(struct node *a, struct node *b)
{
	struct cluster *cluster = a->cluster;
	struct path *there = &a->paths[b->index], *back = &b->paths[a->index];

	if (!node_awake(a) || !node_awake(b) || (there->connection && back->connection) || there->blocked ||
	    back->blocked)
		return;
	refuse_if_removed(a, b);
	refuse_if_removed(b, a);
	if (!knows(a, b) || !knows(b, a) || peer_view(a->peer)->level > b->level ||
	    peer_view(b->peer)->level > a->level)
		return;
	/* A handshake takes three round trips, on average. */
	if (dice_below(&cluster->clock.dice, (uint64_t)(1 + 6 * there->latency / DIAL_INTERVAL)) != 0)
		return;
	network_hang_up(a, b, false);
	network_hang_up(b, a, false);
	purge(there);
	purge(back);
	there->connection = back->connection = ++cluster->connections;
	there->unheard_since = back->unheard_since = cluster->clock.now;
	peer_link_up(a->peer, b->id);
	peer_link_up(b->peer, a->id);
	node_poke(a);
	node_poke(b);
}

static void tend(void *subject, uint64_t unused)
{
	struct cluster *cluster = subject;

	(void)unused;
	for (size_t a = 0; a < cluster->count; a++) {
		for (size_t b = 0; b < a; b++) {
			if (cluster->nodes[a].profile.role == ROLE_EDGE &&
			    cluster->nodes[b].profile.role == ROLE_EDGE)
				continue;
			watch(&cluster->nodes[a], &cluster->nodes[b]);
			watch(&cluster->nodes[b], &cluster->nodes[a]);
			dial(&cluster->nodes[a], &cluster->nodes[b]);
		}
	}
	clock_set(&cluster->clock, cluster->clock.now + DIAL_INTERVAL, tend, cluster, 0);
}

void network_start(struct cluster *cluster)
{
	tend(cluster, 0);
}

void network_block(struct node *from, struct node *to, bool blocked)
{
	struct clock *clock = &from->cluster->clock;

	if (from->paths[to->index].blocked && !blocked)
		clock_set(clock, clock->now + dice_between(&clock->dice, 0, MILLISECONDS(200)), deliver, from,
			  to->index);
	from->paths[to->index].blocked = blocked;
}

void network_isolate(struct node *node, bool isolated)
{
	for (size_t i = 0; i < node->cluster->room; i++) {
		network_block(node, &node->cluster->nodes[i], isolated);
		network_block(&node->cluster->nodes[i], node, isolated);
	}
}

void network_heal(struct cluster *cluster)
{
	for (size_t i = 0; i < cluster->count; i++)
		network_isolate(&cluster->nodes[i], false);
}

void network_thaw(struct node *node)
{
	struct clock *clock = &node->cluster->clock;

	for (size_t i = 0; i < node->cluster->count; i++)
		clock_set(clock, clock->now + dice_between(&clock->dice, 0, MILLISECONDS(1)), deliver,
			  &node->cluster->nodes[i], node->index);
}
