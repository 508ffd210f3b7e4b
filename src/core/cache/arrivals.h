/* The files that are about to move to a stream of which this peer is a keeper. It fetches and retains each
 * for as long as the file's root keeps asking, and answers when all of it that any peer has is durable here.
 * write/transfer.h has the root's side. */
#ifndef COPSE_CORE_CACHE_ARRIVALS_H
#define COPSE_CORE_CACHE_ARRIVALS_H

#include "core/cache/cache.h"
#include "core/cache/missing.h"

struct arrival {
	file_id file;
	stream_id target;
	peer_id root;
	struct stamp wanted;    /* The edit that the root has asked for. */
	struct stamp synced;    /* The edit that a sync has covered, or is to. */
	uint64_t ticket;        /* Of that sync. */
	uint64_t held, missing; /* Bytes, when last checked. */
	bool answered;          /* The root has been told that `wanted` is durable. */
	usec asked_at;
};

struct arrivals {
	struct env *env;
	struct replica *replica;
	struct streams *streams;
	struct missing *missing;
	struct cache *cache;

	uint32_t count;
	struct arrival *all;
	usec check_due;
};

void arrivals_close(struct arrivals *arrivals);
/* Answer for the files that have come, and give up those that are no longer asked for. */
void arrivals_run(struct arrivals *arrivals);
/* Handle a MESSAGE_PREPARE_MOVE. */
void arrivals_receive(struct arrivals *arrivals, peer_id from, const struct message *message);
/* The bytes that are still to come. */
uint64_t arrivals_missing(const struct arrivals *arrivals);

#endif
