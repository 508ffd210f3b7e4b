/* Heartbeats between each pair of peers, at a rate that does not depend on the number of files. They tell who
 * is alive and how far each peer has got, and they carry the leases and the gossip. */
#ifndef COPSE_CORE_CLUSTER_HEARTBEATS_H
#define COPSE_CORE_CLUSTER_HEARTBEATS_H

#include "core/cluster/council.h"
#include "core/cluster/leases.h"

/* What the parts above this folder report to every other peer. struct contact describes the fields. */
struct heartbeat_payload {
	struct vector applied, stable;
	bool root_ready;

	struct wire open_orphans;
};

struct heartbeats;

struct heartbeat_hooks {
	/* Heartbeats are about to go to all fast contacts, so this is the time to publish gossip. */
	void (*round_begins)(struct heartbeats *heartbeats);
	/* This also brings this peer's own contact up to date, whose `room` and `store` are sent. */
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

/* Bring the contacts, the gossip and the leases up to date with a new view. */
void heartbeats_on_view(struct heartbeats *heartbeats);
/* Notice silent members, and leases that have ended. */
void heartbeats_tick(struct heartbeats *heartbeats);
/* Send the heartbeats that are due. */
void heartbeats_run(struct heartbeats *heartbeats);
/* Send the first heartbeat over a new route. */
void heartbeats_start(struct heartbeats *heartbeats, peer_id other);
/* -EPROTO if the heartbeat's gossip is malformed. */
int heartbeats_receive(struct heartbeats *heartbeats, peer_id from, const struct message *message);

#endif
