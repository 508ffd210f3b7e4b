/* Implements the network model with one timer for each message in flight. */
#include "sim/harness/net_model.h"

#include "core/util/hash.h"

#include <stdlib.h>

/* The clock starts after every grace period that the core gives a peer which has just started. */
#define START SECONDS(10)

struct in_flight_message {
	struct delivery delivery;
	struct net_model *net;
	struct buffer *message;
	LIST_ENTRY(in_flight_message) link;
};

void net_model_open(struct net_model *net, const struct experiment_run *run, struct net_params params)
{
	*net = (struct net_model){.clock = {.now = START, .random = experiment_random(run, 0)},
				  .params = params,
				  .peers = allocate((params.peer_count + 1) * sizeof(struct net_peer))};
	net->salt = random_next(&net->clock.random);
	for (peer_id peer = 1; peer <= params.peer_count; peer++)
		net->peers[peer].uplink = params.uplink;
}

void net_model_close(struct net_model *net)
{
	for (struct in_flight_message *in_flight = LIST_FIRST(&net->in_flight), *next; in_flight;
	     in_flight = next) {
		next = LIST_NEXT(in_flight, link);
		buffer_unref(in_flight->message);
		free(in_flight);
	}
	clock_clear(&net->clock);
	free(net->peers);
}

usec net_model_latency(const struct net_model *net, peer_id a, peer_id b)
{
	const struct net_params *params = &net->params;
	uint64_t bits = hash_id(net->salt ^ ((uint64_t)LESSER(a, b) << 32 | GREATER(a, b)));

	return a == b ? 0
		      : params->min_latency + (usec)(fraction_of(bits) *
						     (double)(params->max_latency - params->min_latency));
}

static void deliver(void *context, uint64_t unused)
{
	struct in_flight_message *in_flight = context;
	const struct delivery *delivery = &in_flight->delivery;

	(void)unused;
	LIST_REMOVE(in_flight, link);
	if (!in_flight->net->peers[delivery->to].dead)
		delivery->on_arrival(delivery->context, delivery->from, delivery->to, in_flight->message);
	buffer_unref(in_flight->message);
	free(in_flight);
}

void net_model_send(struct net_model *net, struct delivery delivery, struct buffer *message)
{
	struct in_flight_message *in_flight =
		duplicate(&(struct in_flight_message){delivery, net, message, {0}}, sizeof(*in_flight));
	struct net_peer *sender = &net->peers[delivery.from];
	usec leaves = GREATER(net->clock.now, delivery.not_before);

	if (delivery.size)
		leaves = sender->free_at = GREATER(sender->free_at, leaves) +
					   (usec)(delivery.size * SECONDS(1) / sender->uplink);
	LIST_INSERT_HEAD(&net->in_flight, in_flight, link);
	clock_schedule(&net->clock, leaves + net_model_latency(net, delivery.from, delivery.to), deliver,
		       in_flight, 0);
}

void net_model_kill(struct net_model *net, peer_id peer, usec missed_after)
{
	net->peers[peer].dead = true;
	net->peers[peer].missed_at = net->clock.now + missed_after;
}

bool net_model_missed(const struct net_model *net, peer_id peer)
{
	return net->peers[peer].dead && net->clock.now >= net->peers[peer].missed_at;
}
