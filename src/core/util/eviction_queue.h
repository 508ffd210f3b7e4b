/* The bookkeeping of a cache (Forsyth and Daudjee): what is in it, and what goes next. The owner keeps the
 * things themselves. A peer has two shelves, one for data and one for the paths of data that it has evicted:
 *
 *	while ((victim = eviction_queue_victim(&data, size)))
 *		eviction_queue_move(&data, victim, &paths, 1);
 *	eviction_queue_put(&data, key, size);
 *
 * No call takes more than O(log n), amortized. Fill in the first four fields and zero the rest. */
#ifndef COPSE_CORE_UTIL_EVICTION_QUEUE_H
#define COPSE_CORE_UTIL_EVICTION_QUEUE_H

#include "copse/core/util/base.h"

#include <uthash.h>

#define EVICTION_ITEMS_MAX (1U << 20) /* A shelf with more is over its capacity, however small they are. */

enum eviction_policy {
	EVICT_FIFO,
	EVICT_RANDOM,
	EVICT_LRU,
	EVICT_LFU,        /* Of equals, the oldest. */
	EVICT_SINK_FIRST, /* Any with no children; failing that, as LFU. */
	EVICT_ROOT_FIRST, /* The oldest that has lost its parent; failing that, as FIFO. */
};

/* The pair that kept reads freshest in the paper's Table I. */
#define EVICT_DATA_DEFAULT EVICT_FIFO
#define EVICT_PATHS_DEFAULT EVICT_LFU

/* Reasons to hold an item back from eviction. */
enum { PROTECT_PINNED = 1, PROTECT_OPEN = 2, PROTECT_LAST_COPY = 4 };

/* It stays at one address until it is removed. Only `detail` is the owner's to write. */
struct eviction_item {
	uint64_t key, size;
	void *detail;
	uint64_t entered, used; /* By the shelf's count of events. */
	uint32_t uses;
	uint32_t slot; /* In its pile. */
	uint8_t protections;
	bool orphan, has_children;
	UT_hash_handle hh;
};

/* A heap of items that may be evicted. */
struct eviction_heap {
	uint32_t count, capacity;
	struct eviction_item **items;
};

struct eviction_queue {
	enum eviction_policy policy;
	uint64_t capacity; /* Bytes. It may change at any time. */
	uint64_t (*random)(struct eviction_queue *queue);
	void (*removed)(struct eviction_queue *queue,
			struct eviction_item *item); /* Or NULL. To free its detail. */

	uint64_t size, protected_size;
	uint64_t events;
	struct eviction_item *items; /* For HASH_ITER and HASH_COUNT. */
	struct eviction_heap first, rest;
};

/* Remove every item. */
void eviction_queue_clear(struct eviction_queue *queue);

struct eviction_item *eviction_queue_find(const struct eviction_queue *queue, uint64_t key);
/* Add an item, or change its size. It never evicts. A new item has a parent, no children and no uses. */
struct eviction_item *eviction_queue_put(struct eviction_queue *queue, uint64_t key, uint64_t size);
void eviction_queue_remove(struct eviction_queue *queue, struct eviction_item *item);
/* It enters a shelf that lacks its key as the newest there, and keeps its uses, holds, links and detail. */
void eviction_queue_move(struct eviction_queue *from, struct eviction_item *item, struct eviction_queue *to,
			 uint64_t size);

void eviction_queue_use(struct eviction_queue *queue, struct eviction_item *item);
/* An item may be evicted only while no reason holds it. */
void eviction_queue_protect(struct eviction_queue *queue, struct eviction_item *item, uint8_t reason,
			    bool protect);
/* Its place among the copies, which only the last two policies heed. */
void eviction_queue_link(struct eviction_queue *queue, struct eviction_item *item, bool orphan,
			 bool has_children);

/* What to remove or move next so that `incoming` more bytes fit. NULL if they do, or if all is held. */
struct eviction_item *eviction_queue_victim(struct eviction_queue *queue, uint64_t incoming);
bool eviction_queue_fits(const struct eviction_queue *queue, uint64_t incoming);

#endif
