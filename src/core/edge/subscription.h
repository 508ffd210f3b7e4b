/* An edge's subscription to its host. edge_update.h shows the exchange. */
#ifndef COPSE_CORE_EDGE_SUBSCRIPTION_H
#define COPSE_CORE_EDGE_SUBSCRIPTION_H

#include "core/cluster/routes.h"

/* A pass over all files of an edge, to write its inventory or to trim it. */
struct inventory_scan {
	enum { SCAN_INODES, SCAN_ENTRIES, SCAN_DONE } stage;
	file_id file;
	uint64_t cookie; /* The next entry of `file` to list; 0 between directories. */
};

struct subscription {
	struct env *env;
	struct contacts *contacts;
	struct routes *routes;

	peer_id avoided; /* The last host, which is chosen again only for want of another. */
	usec due;        /* When to try to subscribe next, or by when the host's next message must come. */
	usec hostless_since;
	usec links_due; /* From level 2 on: by then the links to other possible hosts should be up; or 0. */
	uint64_t files, files_kept; /* How many files the edge has now, and had after the last trimming. */
	uint32_t refusals;          /* How often hosts have found it too large since it was last active. */

	bool shares, in_fleet; /* It was started with --share, and it knows other such edges. */
	bool withdrawn;        /* It acts as an edge that does not share; see fleet/dial_check.h. */
	/* It stays with a member until then. The time doubles while other edges keep failing as its hosts. */
	usec unmovable_until, unmovable_for;

	/* The rest is zeroed when a subscription ends. */
	enum { SUBSCRIPTION_NONE, SUBSCRIPTION_TRIMMING, SUBSCRIPTION_STARTING, SUBSCRIPTION_ACTIVE } stage;
	peer_id host;
	uint64_t id;
	peer_id member;    /* See subscription_member(). */
	peer_id next_host; /* The batch that is being applied hands this edge over to that one. */
	uint64_t next_id;
	usec moved_at; /* When it was handed over, until its new host has sent a batch; else 0. */
	bool needs_member;
	struct hosted_report reported; /* Without its list. */
	usec report_due;
	struct inventory_scan scan;
	uint64_t inventory_sent, inventory_acked; /* Parts of the inventory. */
	uint32_t part_count;
	struct buffer **parts; /* Of the batch that is being received. */
	/* The memory of those parts, and the bytes of all updates so far. */
	uint64_t part_bytes, received, acked;
};

/* The host, once its first batch has been applied; else 0. */
peer_id subscription_host(const struct subscription *subscription);
/* The member at the top of the hosts above this edge, or 0. */
peer_id subscription_member(const struct subscription *subscription);
/* Whether this edge shares now. */
bool subscription_shares(const struct subscription *subscription);
/* Whether the host is another edge. */
bool subscription_relayed(const struct subscription *subscription);
/* Only a member can give this edge what it waits for. Returns whether the host is one; if not, the edge
 * moves. */
bool subscription_need_member(struct subscription *subscription);
/* Whether calls should wait for a host, rather than fail. */
bool subscription_expected(const struct subscription *subscription);
/* Whether a batch has partly arrived, and its host has not fallen silent. */
bool subscription_receiving(const struct subscription *subscription);
/* Whether that peer could be the host now. */
bool subscription_may_use(const struct subscription *subscription, peer_id other);

/* Send a message to the host, with the subscription's id. */
void subscription_send(struct subscription *subscription, struct message message);
/* Send a query to the host. Without an active subscription this does nothing. */
void subscription_query(struct subscription *subscription, const struct edge_query *query);

#endif
