/* Heartbeats, one series for each pair of peers whatever the number of files. They tell who is alive and how
 * far each has got, and they carry the leases and the gossip. */
#ifndef COPSE_CORE_CLUSTER_HEARTBEATS_H
#define COPSE_CORE_CLUSTER_HEARTBEATS_H

#include "core/cluster/council.h"
#include "core/cluster/leases.h"

/* What the parts above this folder tell every other peer. */
struct heartbeat_payload {
	struct vector applied, stable;
	bool root_ready;
	uint64_t room;
	struct wire open_orphans;
};

struct heartbeats;

struct heartbeat_hooks {
	/* Heartbeats are about to go to all fast contacts, so this is the time to publish gossip. */
	void (*round_begins)(struct heartbeats *heartbeats);
	void (*fill_payload)(struct heartbeats *heartbeats, struct heartbeat_payload *payload);
	/* A heartbeat has come from a peer that knows these positions to be stable. */
	void (*heard_stable)(struct heartbeats *heartbeats, const struct vector *stable);
};

struct heartbeats {
	struct env *env;
	struct session *session;
	struct gossip *gossip;
	struct contacts *contacts;
	struct neighbours *neighbours;
	struct leases *leases;
	struct routes *routes;
	struct council *council;

	const struct heartbeat_hooks *hooks;
};

void heartbeats_run(struct heartbeats *heartbeats);
void heartbeats_start(struct heartbeats *heartbeats, peer_id other);
int heartbeats_receive(struct heartbeats *heartbeats, peer_id from, const struct message *message);

void heartbeats_follow_view(struct heartbeats *heartbeats);
void heartbeats_tick(struct heartbeats *heartbeats);

#endif
