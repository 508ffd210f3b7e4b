/* A peer's parts, for the modules that make up its protocol. Each part belongs to the module of its name;
 * the others only read it. */
#ifndef COPSE_CORE_PEER_PEER_STATE_H
#define COPSE_CORE_PEER_PEER_STATE_H

#include "core/cache/cache.h"
#include "core/cache/fetch.h"
#include "core/cache/fill.h"
#include "core/cache/pins.h"
#include "core/catchup/catchup.h"
#include "core/catchup/supply.h"
#include "core/cluster/contacts.h"
#include "core/cluster/membership.h"
#include "core/edge/subscription.h"
#include "core/ephemeral/expiry.h"
#include "core/gc/reclaim.h"
#include "core/hosting/hosting.h"
#include "core/write/grants.h"
#include "core/write/ordering.h"
#include "core/write/policy_sweep.h"
#include "core/write/requests.h"

#define TICK MILLISECONDS(50) /* The grain of all timeouts. */

struct peer {
	struct world *world;
	struct disk *disk;
	peer_id self;
	uint32_t level; /* The newest that this peer knows. */
	struct view *view;
	struct view_version epochs_view;   /* The latest view to bring a new epoch. */
	struct view_version sessions_view; /* The latest to find a member down, or to remove one. */
	usec now, started;
	usec next_tick, wake;
	uint64_t progress; /* Rises with whatever may let something that waits go on. */
	bool closing;
	uint32_t losses;
	size_t memory;   /* See budget.h. */
	usec weak_until; /* See migration.c. */
	bool partial_members;
	uint64_t repairs; /* Of damaged content. */

	struct replica replica;
	uint32_t stream_count;
	struct stream **streams;

	struct contacts contacts;
	struct gossip gossip;
	struct council council;
	struct membership membership;
	struct calls calls;
	struct requests requests;
	struct grants grants;
	struct ordering ordering;
	struct catchup catchup;
	struct supplies supplies;
	struct reclaim reclaim;
	struct policy_sweep sweep;
	struct fetches fetches;
	struct filling filling;
	struct cache cache;
	struct pins pins;
	struct hosting hosting;
	struct subscription subscription;
	struct presence presence;
};

/* NULL for one that is not in the view, and on a witness. */
static inline struct stream *peer_stream(const struct peer *peer, stream_id id)
{
	return id >= 1 && id <= peer->stream_count ? peer->streams[id - 1] : NULL;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `each` is a name to declare. */
#define EACH_STREAM(peer, each)                                                                              \
	for (struct stream *each = peer_stream(peer, 1); each; each = peer_stream(peer, each->id + 1))
/* NOLINTEND(bugprone-macro-parentheses) */

static inline void peer_wake(struct peer *peer, usec when)
{
	peer->wake = LESSER(peer->wake, when);
}

static inline const struct capabilities *peer_role(const struct peer *peer)
{
	return view_role(peer->view, peer->self);
}

void peer_read_clock(struct peer *peer);
uint32_t peer_random(const struct peer *peer, uint32_t sides);
void peer_log(const struct peer *peer, enum severity severity, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* The way to a peer has ended, and messages may be lost. */
void peer_lose_route(struct peer *peer, peer_id other);
/* Takes the view over. */
void peer_adopt_view(struct peer *peer, struct view *view);
/* The same on an edge, for a recovered view that lacks members or streams of the present one. */
void peer_start_over(struct peer *peer, struct view *view);

#endif
