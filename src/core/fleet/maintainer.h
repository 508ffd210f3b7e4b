/* Replicas that live as long as their maintainer (Leng et al.). Each holder has each object with the
 * chance that is its density. The maintainer pushes to random holders, a holder that joins pulls from random
 * maintainers, and one that leaves does nothing. What a crashed maintainer leaves behind is junk; a holder
 * estimates how much it has, and then empties one of its two buckets and pulls it anew.
 *
 * This decides who holds what; the owner moves the content. A peer may be a maintainer, a holder or both. The
 * totals and the draws can come from census.h, or from an owner that knows every peer. `send` must bear any
 * id, and may drop what is for this peer itself. No callback may call back in here. Fill in all up to the
 * callbacks and zero the rest. Nothing is pushed or pulled before the first maintainer_learn(). */
#ifndef COPSE_CORE_FLEET_MAINTAINER_H
#define COPSE_CORE_FLEET_MAINTAINER_H

#include "core/fleet/census.h"

#define DENSITY_MAX 0.999 /* Random draws never reach everyone, so a higher one is lowered to this. */
#define GOODNESS_DEFAULT 0.8
/* Objects of one maintainer, holders of one object, and a bucket's replicas. */
#define MAINTAINED_MAX 65536
#define BUCKETS 2

enum upkeep_kind {
	UPKEEP_PULL,
	UPKEEP_PULLED, /* Hold this. */
	UPKEEP_PUSH,   /* Likewise, unasked. */
	UPKEEP_UPDATE, /* For one who holds it. */
	UPKEEP_DELETE,
	UPKEEP_PING, /* Answered only by one who holds it. */
	UPKEEP_PONG,
	UPKEEP_KINDS
};

struct upkeep {
	uint32_t kind;    /* enum upkeep_kind */
	uint32_t buckets; /* Of a pull: a bit for each that is wanted, */
	uint32_t earlier; /* how many pulls went before it, */
	uint32_t among;   /* and from how many maintainers they are drawn. */
	uint64_t key, version;
};

struct listed_holder {
	peer_id peer;
	bool awaiting_pong; /* It has yet to answer a ping. */
};

/* An object of this peer's. */
struct maintained {
	uint64_t key, version;
	double density;
	double reached; /* Less than the density while pushes are due. */
	uint32_t holder_count, checked_count;
	uint32_t ping_ticks;           /* Until those who have not answered are struck off. */
	struct listed_holder *holders; /* By id. Some may have left, or flushed it. */
};

/* A replica of another's. */
struct holding {
	uint64_t key, version;
	peer_id maintainer;
};

struct bucket {
	uint32_t count;
	struct holding *holdings;    /* By key. */
	int64_t flow, flow_at_start; /* Pushed in less deleted: now, and when the running count began. */
	bool has_baseline;           /* `surplus` is set. */
	double baseline; /* The flow less the due share, when the other bucket was last emptied. */
	bool pulling;
	uint32_t pulls;
};

struct maintainer {
	double goodness; /* The share of a holder's replicas that are to be valid, on average. */

	uint64_t (*random)(struct maintainer *maintainer);
	/* Any peer of that calling, each as likely; or 0, and it is asked again at the next tick. */
	peer_id (*draw)(struct maintainer *maintainer, enum calling calling);
	void (*send)(struct maintainer *maintainer, peer_id to, const struct upkeep *message);
	/* This peer is to hold that version, or no longer to hold the object. */
	void (*changed)(struct maintainer *maintainer, const struct holding *holding, bool held);

	bool is_holder, has_totals;
	struct totals totals;
	uint32_t object_count;
	struct maintained *objects; /* By key. */
	struct bucket buckets[BUCKETS];
};

void maintainer_close(struct maintainer *maintainer);

/* This peer's part of the totals. */
struct totals maintainer_own(const struct maintainer *maintainer);
/* The totals as they were at the previous call, as a census gives them. This is when a holder flushes. */
void maintainer_learn(struct maintainer *maintainer, const struct totals *totals);
/* Go on with pushes and pulls, and end pings. Call it at a steady pace, slower than a round trip. */
void maintainer_tick(struct maintainer *maintainer);
void maintainer_receive(struct maintainer *maintainer, peer_id from, const struct upkeep *message);

/* Make an object, or change its version or its density. -EINVAL for a density that is not from 0 to 1, and
 * -ENOSPC if there are too many objects. */
int maintainer_publish(struct maintainer *maintainer, uint64_t key, uint64_t version, double density);
void maintainer_delete(struct maintainer *maintainer, uint64_t key);
/* Delete every object. */
void maintainer_leave(struct maintainer *maintainer);
const struct maintained *maintainer_object(const struct maintainer *maintainer, uint64_t key);

/* Become a holder, with nothing from before, and pull a share of all objects. */
void maintainer_join(struct maintainer *maintainer);
const struct holding *maintainer_holding(const struct maintainer *maintainer, uint64_t key);

void wire_upkeep(struct wire *wire, struct upkeep *message);

#endif
