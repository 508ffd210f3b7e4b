/* A model of a network for thousands of peers: a fixed latency for each pair, an uplink for each peer, and no
 * connections to keep. It stands in for the heartbeats too: all peers come to miss a dead one at the same
 * instant. */
#ifndef COPSE_SIM_HARNESS_NET_MODEL_H
#define COPSE_SIM_HARNESS_NET_MODEL_H

#include "sim/harness/experiment_run.h"

#include <sys/queue.h>

struct net_params {
	uint32_t peer_count;           /* This includes the peers that join later. */
	usec min_latency, max_latency; /* The bounds on the one-way latency. */
	uint64_t uplink;               /* Bytes a second. */
};

struct net_peer {
	bool dead;
	usec missed_at; /* When the others miss it, if it is dead. */
	uint64_t uplink;
	usec free_at;
};

struct net_model {
	struct clock clock;
	struct net_params params;
	uint64_t salt;
	struct net_peer *peers; /* Indexed by peer id. */
	LIST_HEAD(, in_flight_message) in_flight;
};

typedef void delivery_callback(void *context, peer_id from, peer_id to, struct buffer *message);

/* Where and how a message is to be delivered. */
struct delivery {
	peer_id from, to;
	size_t size; /* The bytes that it takes of the uplink. With 0 it overtakes all that waits there. */
	usec not_before; /* It is sent no earlier than this. */
	delivery_callback *on_arrival;
	void *context;
};

void net_model_open(struct net_model *net, const struct experiment_run *run, struct net_params params);
void net_model_close(struct net_model *net);

usec net_model_latency(const struct net_model *net, peer_id a, peer_id b);
/* Send a message, and take over the reference to it. A message for a dead peer is lost. */
void net_model_send(struct net_model *net, struct delivery delivery, struct buffer *message);
void net_model_kill(struct net_model *net, peer_id peer, usec missed_after);
bool net_model_missed(const struct net_model *net, peer_id peer);

#endif
