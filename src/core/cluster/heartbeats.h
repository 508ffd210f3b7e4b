/* Heartbeats between peers that are linked, at a rate that does not depend on the number of files. They tell
 * who is alive and how far each peer has got, and they carry the leases and the gossip. */
#ifndef COPSE_CORE_CLUSTER_HEARTBEATS_H
#define COPSE_CORE_CLUSTER_HEARTBEATS_H

#include "core/cluster/council.h"
#include "core/cluster/leases.h"
#include "core/cluster/summary.h"

/* What the parts above this folder report to every other peer. struct contact describes the fields. */
struct heartbeat_payload {
	struct vector applied, stable;
	bool root_ready;

	struct wire open_orphans;
	bool has_edges; /* This peer hosts edges, which have all got as far as `below`. */
	struct vector below;
};

struct heartbeats;

struct heartbeat_hooks {
	/* Heartbeats are about to go to all fast contacts, so this is the time to publish gossip. */
	void (*round_begins)(struct heartbeats *heartbeats);
	/* This also brings this peer's own contact up to date, whose `room` and `store` are sent. */
	void (*fill_payload)(struct heartbeats *heartbeats, struct heartbeat_payload *payload);
	void (*compose_pulse)(struct heartbeats *heartbeats, struct contact *to, struct wire *pulse);
	void (*compose_riders)(struct heartbeats *heartbeats, peer_id to, struct wire *riders);
	/* The contact is up to date with a heartbeat that was sent at `sent` or later, or with 0, at an
	 * unknown time. Returns false if its pulse is malformed. */
	bool (*heard)(struct heartbeats *heartbeats, struct contact *from, struct slice pulse, usec sent);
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
	struct summary *summary;
	const struct heartbeat_hooks *hooks;

	bool pulsed; /* On an edge: a pulse has come, and the round that passes it on has not gone yet. */
};

/* Bring the contacts, the gossip and the leases up to date with a new view. */
void heartbeats_on_view(struct heartbeats *heartbeats);
/* Notice silent members, and leases that have ended. */
void heartbeats_tick(struct heartbeats *heartbeats);
/* Send the heartbeats that are due. */
void heartbeats_run(struct heartbeats *heartbeats);
/* Send the first heartbeat over a new route. */
void heartbeats_start(struct heartbeats *heartbeats, peer_id other);
/* -EPROTO if the heartbeat is malformed. */
int heartbeats_receive(struct heartbeats *heartbeats, peer_id from, const struct message *message);

#endif
