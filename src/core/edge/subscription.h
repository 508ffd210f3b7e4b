/* An edge's subscription to its host. edge_update.h shows the exchange. */
#ifndef COPSE_CORE_EDGE_SUBSCRIPTION_H
#define COPSE_CORE_EDGE_SUBSCRIPTION_H

#include "core/cluster/routes.h"

/* A pass over all that an edge holds. */
struct inventory_scan {
	enum { SCAN_INODES, SCAN_ENTRIES, SCAN_DONE } stage;
	file_id file;
	uint64_t cookie; /* 0 between directories. */
};

struct subscription {
	struct env *env;
	struct contacts *contacts;
	struct routes *routes;

	peer_id avoided; /* The last host, which is chosen again only for want of another. */
	usec due;        /* Of the next attempt to subscribe, or of the host's next message. */
	usec hostless_since;
	uint64_t files, files_kept; /* Now, and after the last trimming. */
	uint32_t refusals;          /* Since it was last active, by hosts for which it held too much. */

	/* The rest is of one subscription. */
	enum { SUBSCRIPTION_NONE, SUBSCRIPTION_TRIMMING, SUBSCRIPTION_STARTING, SUBSCRIPTION_ACTIVE } stage;
	peer_id host;
	uint64_t id;
	struct inventory_scan scan;
	uint64_t inventory_sent, inventory_acked;
	uint32_t part_count;
	struct buffer **parts;
	uint64_t part_bytes, received, acked;
};

/* The host with which this edge has settled, or 0. */
peer_id subscription_host(const struct subscription *subscription);
/* Whether one is worth waiting for. */
bool subscription_expected(const struct subscription *subscription);
/* Whether a long bulletin is on its way, and is getting on. */
bool subscription_receiving(const struct subscription *subscription);
void subscription_query(struct subscription *subscription, const struct edge_query *query);
bool subscription_may_use(const struct subscription *subscription, peer_id other);
void subscription_send(struct subscription *subscription, struct message message);

#endif
