/* The bookkeeping of a cache (Forsyth and Daudjee): what is in it, and what to evict next. The owner keeps
 * the cached things themselves. In the paper a peer has two queues, one for data and one for the paths of
 * data that it has evicted:
 *
 *	while ((victim = eviction_queue_victim(&data, size)))
 *		eviction_queue_move(&data, victim, &paths, 1);
 *	eviction_queue_put(&data, key, size);
 *
 * No call but eviction_queue_clear() takes more than O(log n), amortized. To start a queue, fill in its first
 * four fields and zero the rest. */
#ifndef COPSE_CORE_UTIL_EVICTION_QUEUE_H
#define COPSE_CORE_UTIL_EVICTION_QUEUE_H

#include "copse/core/util/base.h"
#include "copse/core/util/eviction_policy.h"

#include <uthash.h>

/* A queue with more items is over its capacity, however small they are. */
#define EVICTION_ITEMS_MAX (1U << 20)

/* Reasons to protect an item from eviction. */
enum { PROTECT_PINNED = 1, PROTECT_OPEN = 2, PROTECT_POSTPONED = 4 };

/* An item stays at one address until it is removed. The owner may write only `detail`. */
struct eviction_item {
	uint64_t key, size;
	void *detail;
	uint64_t entered, used; /* When it was added and last used, by the queue's `events`. */
	uint32_t uses;
	uint32_t slot; /* Its index in its heap. */
	uint8_t protections;
	bool parentless, has_children;
	UT_hash_handle hh;
};

/* A heap of the items that may be evicted. */
struct eviction_heap {
	uint32_t count, capacity;
	struct eviction_item **items;
};

struct eviction_queue {
	enum eviction_policy policy;
	uint64_t capacity; /* Bytes. It may change at any time. */
	uint64_t (*random)(struct eviction_queue *queue);
	/* May be NULL. It is called for each item that is removed, to free its detail. */
	void (*removed)(struct eviction_queue *queue, struct eviction_item *item);

	uint64_t size, protected_size;
	uint64_t events;                  /* Counts additions and uses, and serves as a clock. */
	struct eviction_item *items;      /* For HASH_ITER and HASH_COUNT. */
	struct eviction_heap first, rest; /* Victims come from `first` while it has any. */
};

/* Remove every item. */
void eviction_queue_clear(struct eviction_queue *queue);

struct eviction_item *eviction_queue_find(const struct eviction_queue *queue, uint64_t key);
/* Add an item, or change its size. It never evicts. A new item has a parent, no children and no uses. */
struct eviction_item *eviction_queue_put(struct eviction_queue *queue, uint64_t key, uint64_t size);
void eviction_queue_remove(struct eviction_queue *queue, struct eviction_item *item);
/* Move an item to a queue that lacks its key. It is the newest there, and keeps its uses, protections, links
 * and detail. */
void eviction_queue_move(struct eviction_queue *from, struct eviction_item *item, struct eviction_queue *to,
			 uint64_t size);

void eviction_queue_use(struct eviction_queue *queue, struct eviction_item *item);
/* Add or remove one reason to protect an item. It may be evicted only while it has none. */
void eviction_queue_protect(struct eviction_queue *queue, struct eviction_item *item, uint8_t reason,
			    bool protect);
/* Set the item's place in the tree of copies. Only EVICT_SINK_FIRST and EVICT_ROOT_FIRST use it. */
void eviction_queue_link(struct eviction_queue *queue, struct eviction_item *item, bool parentless,
			 bool has_children);

bool eviction_queue_fits(const struct eviction_queue *queue, uint64_t incoming);
/* The item to remove or move next so that `incoming` more bytes fit. NULL if they fit, or if all items are
 * protected. */
struct eviction_item *eviction_queue_victim(struct eviction_queue *queue, uint64_t incoming);

#endif
