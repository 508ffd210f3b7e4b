/* Replicas that live as long as their maintainer (Leng et al.).
 *
 * An object's density is the probability that any one holder has it. The maintainer pushes to random holders,
 * a holder that joins pulls from random maintainers, and one that leaves does nothing. The replicas of a
 * crashed maintainer are junk. A holder estimates how much junk it has, and when that is too much, flushes
 * one of its two buckets and pulls it anew.
 *
 * This module decides who holds what, and its owner moves the content. A peer may be a maintainer, a holder
 * or both. The totals and the draws can come from census.h, or from an owner that knows every peer. `send`
 * must accept any id, and may drop what is for this peer itself. No callback may call into this module.
 *
 * To start, fill in struct maintainer up to and including the callbacks, and zero the rest. Nothing is pushed
 * or pulled before the first maintainer_learn(). */
#ifndef COPSE_CORE_FLEET_MAINTAINER_H
#define COPSE_CORE_FLEET_MAINTAINER_H

#include "core/fleet/census.h"

#define DENSITY_MAX 0.999 /* Random draws never reach everyone, so a higher one is lowered to this. */
#define GOODNESS_DEFAULT 0.8
/* The most objects of one maintainer, holders of one object, and replicas in one bucket. */
#define MAINTAINED_MAX 65536
#define BUCKETS 2

enum maintainer_message_kind {
	MAINTAINER_PULL,   /* A holder asks a maintainer for its share of the objects. */
	MAINTAINER_PULLED, /* The answer: hold this object. */
	MAINTAINER_PUSH,   /* Hold this object, though you did not ask. */
	MAINTAINER_UPDATE, /* The object has a new version. */
	MAINTAINER_DELETE,
	MAINTAINER_PING, /* Only a peer that holds the object answers. */
	MAINTAINER_PONG,
	MAINTAINER_KINDS
};

struct maintainer_message {
	uint32_t kind;    /* enum maintainer_message_kind */
	uint32_t buckets; /* In a pull: a bit for each bucket that is wanted. */
	uint32_t earlier; /* In a pull: how many pulls went before it. */
	uint32_t among;   /* In a pull: from how many maintainers they are drawn. */
	uint64_t key, version;
};

struct listed_holder {
	peer_id peer;
	bool awaiting_pong; /* It has yet to answer a ping. */
};

/* An object that this peer maintains. */
struct maintained {
	uint64_t key, version;
	double density;
	double reached; /* The share of holders covered so far; below the density while pushes are due. */
	uint32_t holder_count, checked_count; /* Now, and after the last push or round of pings. */
	uint32_t ping_ticks;                  /* Until the holders that have not answered are dropped. */
	struct listed_holder *holders;        /* Sorted by id. Some may have left, or flushed the object. */
};

/* A replica that this peer holds of some maintainer's object. */
struct held_replica {
	uint64_t key, version;
	peer_id maintainer;
};

struct bucket {
	uint32_t count;
	struct held_replica *replicas; /* Sorted by key. */
	/* Replicas pushed in less those deleted: now, and when the present run of the census began. */
	int64_t flow, flow_at_start;
	bool has_baseline;
	/* The flow less the expected share, when the other bucket was last flushed. */
	double baseline;
	bool pulling;
	uint32_t pulls;
};

struct maintainer {
	double goodness; /* The share of a holder's replicas that are to be valid, on average. */

	uint64_t (*random)(struct maintainer *maintainer);
	/* A uniformly random peer of that class. If it returns 0, it is asked again at the next tick. */
	peer_id (*draw)(struct maintainer *maintainer, enum peer_class peer_class);
	void (*send)(struct maintainer *maintainer, peer_id to, const struct maintainer_message *message);
	/* This peer is to hold that version, or no longer to hold the object. */
	void (*changed)(struct maintainer *maintainer, const struct held_replica *replica, bool held);

	bool is_holder, has_totals;
	struct totals totals;
	uint32_t object_count;
	struct maintained *objects; /* Sorted by key. */
	struct bucket buckets[BUCKETS];
};

void maintainer_close(struct maintainer *maintainer);

/* This peer's part of the totals. */
struct totals maintainer_own(const struct maintainer *maintainer);
/* Take in the totals, which are as they were at the previous call, since a census takes that long. This is
 * when a holder flushes. */
void maintainer_learn(struct maintainer *maintainer, const struct totals *totals);
/* Go on with pushes and pulls, and time out pings. Call it at a steady interval, longer than a round trip. */
void maintainer_tick(struct maintainer *maintainer);
/* Go on with the pushes alone, since more draws are possible. */
void maintainer_push(struct maintainer *maintainer);
void maintainer_receive(struct maintainer *maintainer, peer_id from,
			const struct maintainer_message *message);

/* Make an object, or change its version or its density. -EINVAL for a density that is not from 0 to 1, and
 * -ENOSPC if there are too many objects. */
int maintainer_publish(struct maintainer *maintainer, uint64_t key, uint64_t version, double density);
void maintainer_delete(struct maintainer *maintainer, uint64_t key);
/* Delete every object. */
void maintainer_leave(struct maintainer *maintainer);
/* NULL if this peer does not maintain it. */
const struct maintained *maintainer_object(const struct maintainer *maintainer, uint64_t key);

/* Become a holder, with nothing from before, and pull a share of all objects. */
void maintainer_join(struct maintainer *maintainer);
/* NULL if this peer does not hold it. */
const struct held_replica *maintainer_replica(const struct maintainer *maintainer, uint64_t key);

void wire_maintainer_message(struct wire *wire, struct maintainer_message *message);

#endif
