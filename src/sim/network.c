/* Implements links that behave like those of the daemon's mesh. Messages keep their order within a lane, and
 * a partition stalls them. A link is given up after a silence, and then dialled again. */
#include "sim/network.h"

#include "sim/cluster.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define DIAL_INTERVAL MILLISECONDS(50)
#define SILENCE_TIMEOUT SECONDS(4)

struct packet {
	struct packet *next;
	usec begins, arrives; /* When its first byte arrives, and when its last does. */
	uint64_t connection;
	struct buffer *message; /* NULL for the end of the connection. */
};

static void free_first(struct sim_link *link, enum lane lane)
{
	struct packet *packet = link->first[lane];

	link->first[lane] = packet->next;
	link->backlog[lane] -= packet->message ? packet->message->size : 0;
	buffer_unref(packet->message);
	free(packet);
}

static void deliver(void *context, uint64_t to_index)
{
	struct node *from = context, *to = &from->cluster->nodes[to_index];
	struct sim_link *link = &from->links[to_index], *back = &to->links[from->index];

	for (enum lane lane = LANE_CONTROL; lane < LANES && !link->blocked && !to->frozen; lane++) {
		const struct packet *packet;

		while ((packet = link->first[lane]) && packet->arrives <= from->cluster->clock.now) {
			struct buffer *message = packet->message ? buffer_ref(packet->message) : NULL;
			bool current = packet->connection == back->connection;

			free_first(link, lane);
			if (message && from->cluster->intercept)
				message = from->cluster->intercept(from->cluster, message);
			if (current && message && from->cluster->on_message)
				from->cluster->on_message(to, buffer_slice(message));
			int error = current && message ? peer_receive(to->peer, from->id, message) : 0;

			if (error == -EPROTO && !from->cluster->intercept)
				abort(); /* The core refused a message of its own making. */
			if (error || (current && !message))
				network_hang_up(to, from, error);
			buffer_unref(message);
			node_schedule_run(to);
			if (lane != LANE_CONTROL)
				node_schedule_run(from);
		}
	}
}

static void enqueue(struct node *from, struct node *to, enum lane lane, struct buffer *message)
{
	struct cluster *cluster = from->cluster;
	struct sim_link *link = &from->links[to->index];
	struct packet *packet = allocate(sizeof(*packet));
	usec now = cluster->clock.now, leaves = from->uplink ? GREATER(from->uplink_free_at, now) : now;

	if (lane == LANE_CONTROL)
		leaves = LESSER(leaves, now + from->uplink_queue);
	packet->begins = leaves + link->latency;
	if (lane != LANE_CONTROL && from->uplink)
		leaves = from->uplink_free_at = leaves + (usec)(message->size * SECONDS(1) / from->uplink);
	if (lane != LANE_CONTROL && to->downlink)
		leaves = to->downlink_free_at = GREATER(to->downlink_free_at, leaves) +
						(usec)(message->size * SECONDS(1) / to->downlink);
	if (lane != LANE_CONTROL)
		leaves = link->free_at = GREATER(link->free_at, leaves) +
					 (usec)(message->size * SECONDS(1) / cluster->bytes_per_second);
	packet->arrives =
		leaves + link->latency + random_between(&cluster->clock.random, 0, link->latency / 4);
	packet->connection = link->connection;
	packet->message = message ? buffer_ref(message) : NULL;
	if (link->first[lane]) {
		packet->arrives = GREATER(packet->arrives, link->last[lane]->arrives);
		link->last[lane]->next = packet;
	} else {
		link->first[lane] = packet;
	}
	link->last[lane] = packet;
	link->backlog[lane] += message ? message->size : 0;
	clock_schedule(&cluster->clock, packet->arrives, deliver, from, to->index);
}

void network_send(struct world *world, peer_id to, enum lane lane, struct buffer *message)
{
	struct node *from = CONTAINER_OF(world, struct node, world), *other = cluster_node(from->cluster, to);

	assert(message->size <= MESSAGE_MAX);
	if (!other || !from->links[other->index].connection)
		return;
	from->messages_sent++;
	from->bytes_sent += message->size;
	enqueue(from, other, lane, message);
}

size_t network_backlog(struct world *world, peer_id to, enum lane lane)
{
	struct node *from = CONTAINER_OF(world, struct node, world), *other = cluster_node(from->cluster, to);
	const struct sim_link *link = other ? &from->links[other->index] : NULL;

	/* The first 256 KiB count as being on the wire or in the kernel's buffers, and so as no backlog. */
	return link && link->backlog[lane] > 256 * KIB ? link->backlog[lane] - 256 * KIB : 0;
}

static void drop_packets(struct sim_link *link)
{
	for (enum lane lane = LANE_CONTROL; lane < LANES; lane++)
		while (link->first[lane])
			free_first(link, lane);
}

void network_hang_up(struct node *node, struct node *other, bool noticed)
{
	struct sim_link *link = &node->links[other->index];

	if (!node->cluster->running)
		drop_packets(link);
	if (!link->connection)
		return;
	if (noticed)
		enqueue(node, other, LANE_CONTROL, NULL);
	link->connection = 0;
	if (node->peer) {
		peer_link_down(node->peer, other->id);
		node_schedule_run(node);
	}
}

static bool is_member_for(const struct node *node, const struct node *other)
{
	const struct member *member = view_member(peer_view(node->peer), other->id);

	return member && member->state != MEMBER_REMOVED &&
	       memcmp(member->profile.key, other->profile.key, KEY_SIZE) == 0;
}

/* Whether the first bytes of a message have come, and its last have not. */
static bool is_arriving(const struct node *from, const struct node *to)
{
	const struct sim_link *link = &from->links[to->index];
	usec now = from->cluster->clock.now;

	for (enum lane lane = LANE_CONTROL; lane < LANES && !link->blocked; lane++) {
		const struct packet *packet = link->first[lane];

		if (packet && packet->connection == to->links[from->index].connection &&
		    packet->begins <= now)
			return true;
	}
	return false;
}

static void check_link(struct node *node, struct node *other)
{
	struct sim_link *link = &node->links[other->index];
	usec now = node->cluster->clock.now;

	if (!node_awake(node) || !link->connection)
		return;
	if (is_arriving(other, node))
		peer_link_active(node->peer, other->id);
	if (peer_hears_directly(node->peer, other->id))
		link->unheard_since = now;
	if (now - link->unheard_since > SILENCE_TIMEOUT || !is_member_for(node, other))
		network_hang_up(node, other, true);
}

static void refuse_if_removed(struct node *caller, struct node *other)
{
	const struct member *member = view_member(peer_view(other->peer), caller->id);

	if (!member || member->state != MEMBER_REMOVED || other->profile.role == ROLE_EDGE ||
	    !is_member_for(caller, other))
		return;
	peer_hear_removed(caller->peer, other->id);
	node_schedule_run(caller);
}

static void dial(struct node *a, struct node *b)
{
	struct cluster *cluster = a->cluster;
	struct sim_link *there = &a->links[b->index], *back = &b->links[a->index];

	if (!node_awake(a) || !node_awake(b) || (there->connection && back->connection) || there->blocked ||
	    back->blocked)
		return;
	refuse_if_removed(a, b);
	refuse_if_removed(b, a);
	if (!is_member_for(a, b) || !is_member_for(b, a) || peer_view(a->peer)->level > b->level ||
	    peer_view(b->peer)->level > a->level)
		return;
	/* A handshake takes three round trips, on average. */
	if (random_below(&cluster->clock.random, (uint64_t)(1 + 6 * there->latency / DIAL_INTERVAL)) != 0)
		return;
	network_hang_up(a, b, false);
	network_hang_up(b, a, false);
	drop_packets(there);
	drop_packets(back);
	there->connection = back->connection = ++cluster->connections;
	there->unheard_since = back->unheard_since = cluster->clock.now;
	peer_link_up(a->peer, b->id);
	peer_link_up(b->peer, a->id);
	node_schedule_run(a);
	node_schedule_run(b);
}

static void maintain_links(void *context, uint64_t unused)
{
	struct cluster *cluster = context;

	(void)unused;
	for (size_t a = 0; a < cluster->count; a++) {
		for (size_t b = 0; b < a; b++) {
			if (cluster->nodes[a].profile.role == ROLE_EDGE &&
			    cluster->nodes[b].profile.role == ROLE_EDGE)
				continue;
			check_link(&cluster->nodes[a], &cluster->nodes[b]);
			check_link(&cluster->nodes[b], &cluster->nodes[a]);
			dial(&cluster->nodes[a], &cluster->nodes[b]);
		}
	}
	clock_schedule(&cluster->clock, cluster->clock.now + DIAL_INTERVAL, maintain_links, cluster, 0);
}

void network_start(struct cluster *cluster)
{
	maintain_links(cluster, 0);
}

void network_block(struct node *from, struct node *to, bool blocked)
{
	struct clock *clock = &from->cluster->clock;

	if (from->links[to->index].blocked && !blocked)
		clock_schedule(clock, clock->now + random_between(&clock->random, 0, MILLISECONDS(200)),
			       deliver, from, to->index);
	from->links[to->index].blocked = blocked;
}

void network_isolate(struct node *node, bool isolated)
{
	for (size_t i = 0; i < node->cluster->capacity; i++) {
		network_block(node, &node->cluster->nodes[i], isolated);
		network_block(&node->cluster->nodes[i], node, isolated);
	}
}

void network_heal(struct cluster *cluster)
{
	for (size_t i = 0; i < cluster->count; i++)
		network_isolate(&cluster->nodes[i], false);
}

static void hasten(struct node *from, struct node *to)
{
	struct sim_link *link = &from->links[to->index];

	link->free_at = from->cluster->clock.now + link->latency;
	for (enum lane lane = LANE_CONTROL; lane < LANES; lane++)
		for (struct packet *packet = link->first[lane]; packet; packet = packet->next)
			packet->arrives = LESSER(packet->arrives, link->free_at);
	clock_schedule(&from->cluster->clock, link->free_at, deliver, from, to->index);
}

void network_widen(struct node *node)
{
	for (struct node *other = node->cluster->nodes; other < node->cluster->nodes + node->cluster->count;
	     other++) {
		hasten(other, node);
		hasten(node, other);
	}
	node->uplink = node->downlink = 0;
	node->uplink_free_at = node->downlink_free_at = 0;
}

void network_thaw(struct node *node)
{
	struct clock *clock = &node->cluster->clock;

	for (size_t i = 0; i < node->cluster->count; i++)
		clock_schedule(clock, clock->now + random_between(&clock->random, 0, MILLISECONDS(1)),
			       deliver, &node->cluster->nodes[i], node->index);
}
