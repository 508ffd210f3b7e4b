/* Implements links that behave like those of the daemon's mesh. Messages keep their order within a lane, and
 * a partition stalls them. A link is given up after a silence, and then dialled again. */
#include "sim/network.h"

#include "sim/cluster.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define DIAL_INTERVAL MILLISECONDS(50)
/* The links of a large cluster are checked only at every so many of those intervals. */
#define LARGE_CLUSTER_INTERVALS 4
#define SILENCE_TIMEOUT SECONDS(4)

struct packet {
	struct packet *next;
	usec begins, arrives; /* When its first byte arrives, and when its last does. */
	uint64_t connection;
	struct buffer *message; /* NULL for the end of the connection. */
};

static struct sim_link *find_link(const struct node *from, const struct node *to)
{
	struct sim_link *link;

	HASH_FIND(hh, from->links, &to->index, sizeof(to->index), link);
	return link;
}

struct sim_link *network_link(struct node *from, const struct node *to)
{
	struct sim_link *link = find_link(from, to);

	if (link)
		return link;
	link = allocate(sizeof(*link));
	link->to = to->index;
	HASH_ADD(hh, from->links, to, sizeof(link->to), link);
	return link;
}

static usec latency_of(const struct node *from, const struct node *to, const struct sim_link *link)
{
	if (link->latency)
		return link->latency;
	return from->cluster->latency_between ? from->cluster->latency_between(from, to)
					      : (from->index > to->index ? from : to)->latency;
}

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
	struct sim_link *link = find_link(from, to), *back = find_link(to, from);

	for (enum lane lane = LANE_CONTROL; lane < LANES && link && !link->blocked && !to->frozen; lane++) {
		const struct packet *packet;

		while ((packet = link->first[lane]) && packet->arrives <= from->cluster->clock.now) {
			struct buffer *message = packet->message ? buffer_ref(packet->message) : NULL;
			bool current = back && packet->connection == back->connection;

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
	struct sim_link *link = network_link(from, to);
	struct packet *packet = allocate(sizeof(*packet));
	usec latency = latency_of(from, to, link);
	usec now = cluster->clock.now, leaves = from->uplink ? GREATER(from->uplink_free_at, now) : now;

	if (lane == LANE_CONTROL)
		leaves = LESSER(leaves, now + from->uplink_queue);
	packet->begins = leaves + latency;
	if (lane != LANE_CONTROL && from->uplink)
		leaves = from->uplink_free_at = leaves + (usec)(message->size * SECONDS(1) / from->uplink);
	if (lane != LANE_CONTROL && to->downlink)
		leaves = to->downlink_free_at = GREATER(to->downlink_free_at, leaves) +
						(usec)(message->size * SECONDS(1) / to->downlink);
	if (lane != LANE_CONTROL)
		leaves = link->free_at = GREATER(link->free_at, leaves) +
					 (usec)(message->size * SECONDS(1) / cluster->bytes_per_second);
	packet->arrives = leaves + latency + random_between(&cluster->clock.random, 0, latency / 4);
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

	const struct sim_link *link = other ? find_link(from, other) : NULL;

	assert(message->size <= MESSAGE_MAX);
	if (!link || !link->connection)
		return;
	from->messages_sent++;
	from->bytes_sent += message->size;
	enqueue(from, other, lane, message);
}

size_t network_backlog(struct world *world, peer_id to, enum lane lane)
{
	struct node *from = CONTAINER_OF(world, struct node, world), *other = cluster_node(from->cluster, to);
	const struct sim_link *link = other ? find_link(from, other) : NULL;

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
	struct sim_link *link = find_link(node, other);

	if (!link || !link->connection)
		return;
	if (noticed)
		enqueue(node, other, LANE_CONTROL, NULL);
	link->connection = 0;
	if (node->peer) {
		peer_link_down(node->peer, other->id);
		node_schedule_run(node);
	}
}

void network_hang_up_all(struct node *node, bool noticed)
{
	for (const struct sim_link *link = node->links; link; link = link->hh.next)
		network_hang_up(node, &node->cluster->nodes[link->to], noticed);
}

static void free_link(struct node *node, struct sim_link *link)
{
	assert(node->links && (link == node->links) == !link->hh.prev);
	HASH_DEL(node->links, link);
	drop_packets(link);
	free(link);
}

void network_free(struct node *node)
{
	while (node->links)
		free_link(node, node->links);
}

/* What `node` makes of the key and the credentials of `other`. */
static int identify(struct node *node, const struct node *other)
{
	struct buffer *credentials = peer_credentials(other->peer);
	peer_id id;
	int error = peer_identify(node->peer, other->profile.key, buffer_slice(credentials), &id);

	buffer_unref(credentials);
	return error || id == other->id ? error : -ENOKEY;
}

/* Whether the first bytes of a message have come, and its last have not. */
static bool is_arriving(const struct node *from, const struct node *to, const struct sim_link *back)
{
	const struct sim_link *link = find_link(from, to);
	usec now = from->cluster->clock.now;

	for (enum lane lane = LANE_CONTROL; lane < LANES && link && !link->blocked; lane++) {
		const struct packet *packet = link->first[lane];

		if (packet && packet->connection == back->connection && packet->begins <= now)
			return true;
	}
	return false;
}

static void tell_removed(struct node *node, struct node *by)
{
	peer_hear_removed(node->peer, by->id);
	node_schedule_run(node);
}

static void check_link(struct node *node, struct node *other, struct sim_link *link)
{
	usec now = node->cluster->clock.now;
	enum link_need need = peer_link_need(node->peer, other->id);

	if (is_arriving(other, node, link))
		peer_link_active(node->peer, other->id);
	if (peer_hears_directly(node->peer, other->id))
		link->unheard_since = now;
	if (need == NEED_REFUSE && node_awake(other) && !link->blocked &&
	    identify(node, other) == -EKEYREVOKED)
		tell_removed(other, node);
	if (now - link->unheard_since > SILENCE_TIMEOUT || need == NEED_REFUSE || need == NEED_CLOSE)
		network_hang_up(node, other, true);
}

static void connect(void *context, uint64_t index)
{
	struct node *a = context, *b = &a->cluster->nodes[index];
	struct cluster *cluster = a->cluster;
	struct sim_link *there = network_link(a, b);

	there->dialling = false;
	if (!node_awake(a) || !node_awake(b) || there->connection || there->blocked ||
	    network_link(b, a)->blocked ||
	    !(role_capabilities(b->profile.role)->listens || (b->shares && !b->undialable)))
		return;
	struct sim_link *back = network_link(b, a);

	if (identify(a, b) == 0 && identify(b, a) == -EKEYREVOKED)
		tell_removed(a, b);
	if (identify(a, b) != 0 || identify(b, a) != 0 || peer_view(a->peer)->level > b->level ||
	    peer_view(b->peer)->level > a->level)
		return;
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

/* A handshake takes three round trips, on average. */
static void dial(struct node *node, peer_id id)
{
	struct node *other = cluster_node(node->cluster, id);
	struct clock *clock = &node->cluster->clock;
	struct sim_link *link = other ? find_link(node, other) : NULL;

	if (!other || (link && (link->connection || link->dialling)) ||
	    peer_link_need(node->peer, id) != NEED_DIAL ||
	    !(role_capabilities(other->profile.role)->listens || *peer_addresses_of(node->peer, id)))
		return;
	link = network_link(node, other);
	link->dialling = true;
	clock_schedule(clock,
		       clock->now + latency_of(node, other, link) * random_between(&clock->random, 4, 8),
		       connect, node, other->index);
}

static void dial_all(struct node *node)
{
	const peer_id *others;
	uint32_t count = peer_links(node->peer, &others);

	node->links_wanted = peer_links_wanted(node->peer);
	for (uint32_t i = 0; i < count; i++)
		dial(node, others[i]);
}

void network_dial_new(struct node *node)
{
	if (node->links_wanted != peer_links_wanted(node->peer))
		dial_all(node);
}

static bool is_unused(const struct sim_link *link)
{
	return !link->dialling && !link->blocked && !link->latency && !link->first[LANE_CONTROL] &&
	       !link->first[LANE_DATA] && !link->first[LANE_BULK] && !link->free_at;
}

static void maintain_links(void *context, uint64_t round)
{
	struct cluster *cluster = context;
	size_t step = cluster->count > NODES_MAX ? LARGE_CLUSTER_INTERVALS : 1;

	for (size_t i = round % step; i < cluster->count; i += step) {
		struct node *node = &cluster->nodes[i];
		struct sim_link *link, *next;

		HASH_ITER (hh, node->links, link, next) {
			link->free_at = link->free_at > cluster->clock.now ? link->free_at : 0;
			if (link->connection && node_awake(node))
				check_link(node, &cluster->nodes[link->to], link);
			else if (!link->connection && is_unused(link))
				free_link(node, link);
		}
		if (node_awake(node))
			dial_all(node);
	}
	clock_schedule(&cluster->clock, cluster->clock.now + DIAL_INTERVAL, maintain_links, cluster,
		       round + 1);
}

void network_start(struct cluster *cluster)
{
	maintain_links(cluster, 0);
}

void network_block(struct node *from, struct node *to, bool blocked)
{
	struct clock *clock = &from->cluster->clock;

	if (network_link(from, to)->blocked && !blocked)
		clock_schedule(clock, clock->now + random_between(&clock->random, 0, MILLISECONDS(200)),
			       deliver, from, to->index);
	network_link(from, to)->blocked = blocked;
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
	struct sim_link *link = network_link(from, to);

	link->free_at = from->cluster->clock.now + latency_of(from, to, link);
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
