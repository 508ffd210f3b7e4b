/* An edge's subscription to its host. edge_update.h shows the exchange. */
#ifndef COPSE_CORE_EDGE_SUBSCRIPTION_H
#define COPSE_CORE_EDGE_SUBSCRIPTION_H

#include "core/proto/message.h"

struct peer;

/* A pass over all that an edge holds. */
struct inventory_scan {
	enum { SCAN_INODES, SCAN_ENTRIES, SCAN_DONE } stage;
	file_id file;
	uint64_t cookie; /* 0 between directories. */
};

struct subscription {
	enum { SUBSCRIPTION_NONE, SUBSCRIPTION_TRIMMING, SUBSCRIPTION_STARTING, SUBSCRIPTION_ACTIVE } stage;
	peer_id host, avoided;
	uint64_t id;
	usec due;            /* Of the next arrival, or of the host's next word. */
	usec hostless_since; /* Since when it has not been settled. */
	struct inventory_scan scan;
	uint64_t inventory_sent, inventory_acked;
	uint32_t piece_count;
	struct buffer **pieces;
	uint64_t piece_bytes, received, acked;
	uint64_t files, files_kept; /* Now, and after the last trimming. */
	uint32_t refusals;          /* Since it was last settled, by hosts for which it held too much. */
};

/* The host with which this edge has settled, or 0. */
peer_id subscription_host(const struct peer *peer);
/* Whether one is worth waiting for. */
bool subscription_expected(const struct peer *peer);
/* Whether a long bulletin is on its way, and is getting on. */
bool subscription_receiving(const struct peer *peer);
void subscription_query(struct peer *peer, const struct edge_query *query);
bool subscription_may_use(const struct peer *peer, peer_id other);
void subscription_send(struct peer *peer, struct message message);

#endif
