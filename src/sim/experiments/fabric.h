/* A network for thousands of peers: a fixed latency for each pair, an uplink for each peer, and no links to
 * keep. It stands in for the heartbeats too: all come to miss a dead peer at one instant. */
#ifndef COPSE_SIM_FABRIC_H
#define COPSE_SIM_FABRIC_H

#include "sim/experiments/study.h"

#include <sys/queue.h>

struct terrain {
	uint32_t hosts;         /* Counting those that come later. */
	usec nearest, farthest; /* One way. */
	uint64_t uplink;        /* Bytes a second. */
};

struct host {
	bool dead;
	usec missed_at; /* If it is dead. */
	uint64_t uplink;
	usec free_at;
};

struct fabric {
	struct clock clock;
	struct terrain terrain;
	uint64_t salt;
	struct host *hosts; /* By id. */
	LIST_HEAD(, flight) flights;
};

typedef void arrival(void *context, peer_id from, peer_id to, struct buffer *message);

/* What is to become of a message. */
struct trip {
	peer_id from, to;
	size_t size; /* That it takes of the uplink; 0 overtakes all that waits there. */
	usec after;  /* It sets out no earlier. */
	arrival *arrive;
	void *context;
};

void fabric_open(struct fabric *fabric, const struct study *study, struct terrain terrain);
void fabric_close(struct fabric *fabric);

usec fabric_latency(const struct fabric *fabric, peer_id a, peer_id b);
/* Takes over the reference. A message for a dead peer is lost. */
void fabric_send(struct fabric *fabric, struct trip trip, struct buffer *message);
void fabric_kill(struct fabric *fabric, peer_id peer, usec missed_after);
bool fabric_missed(const struct fabric *fabric, peer_id peer);

#endif
