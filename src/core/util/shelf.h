/* The bookkeeping of a cache (Forsyth and Daudjee): what is in it, and what goes next. The owner keeps the
 * things themselves. A peer has two shelves, one for data and one for the paths of data that it has evicted:
 *
 *	while ((victim = shelf_victim(&data, size)))
 *		shelf_move(&data, victim, &paths, 1);
 *	shelf_put(&data, key, size);
 *
 * No call takes more than O(log n), amortized. Fill in the first four fields and zero the rest. */
#ifndef COPSE_CORE_UTIL_SHELF_H
#define COPSE_CORE_UTIL_SHELF_H

#include "copse/core/util/base.h"

#include <uthash.h>

#define SHELF_ITEMS_MAX (1U << 20) /* A shelf with more is over its capacity, however small they are. */

enum eviction {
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
enum { HOLD_PINNED = 1, HOLD_OPEN = 2, HOLD_LAST_COPY = 4 };

/* It stays at one address until it is removed. Only `detail` is the owner's to write. */
struct shelf_item {
	uint64_t key, size;
	void *detail;
	uint64_t entered, used; /* By the shelf's count of events. */
	uint32_t uses;
	uint32_t slot; /* In its pile. */
	uint8_t holds;
	bool orphan, has_children;
	UT_hash_handle hh;
};

/* A heap of items that may be evicted. */
struct pile {
	uint32_t count, room;
	struct shelf_item **items;
};

struct shelf {
	enum eviction policy;
	uint64_t capacity; /* Bytes. It may change at any time. */
	uint64_t (*random)(struct shelf *shelf);
	void (*removed)(struct shelf *shelf, struct shelf_item *item); /* Or NULL. To free its detail. */

	uint64_t size, held_size;
	uint64_t events;
	struct shelf_item *items; /* For HASH_ITER and HASH_COUNT. */
	struct pile first, rest;
};

/* Remove every item. */
void shelf_clear(struct shelf *shelf);

struct shelf_item *shelf_find(const struct shelf *shelf, uint64_t key);
/* Add an item, or change its size. It never evicts. A new item has a parent, no children and no uses. */
struct shelf_item *shelf_put(struct shelf *shelf, uint64_t key, uint64_t size);
void shelf_remove(struct shelf *shelf, struct shelf_item *item);
/* It enters a shelf that lacks its key as the newest there, and keeps its uses, holds, links and detail. */
void shelf_move(struct shelf *from, struct shelf_item *item, struct shelf *to, uint64_t size);

void shelf_use(struct shelf *shelf, struct shelf_item *item);
/* An item may be evicted only while no reason holds it. */
void shelf_hold(struct shelf *shelf, struct shelf_item *item, uint8_t reason, bool held);
/* Its place among the copies, which only the last two policies heed. */
void shelf_link(struct shelf *shelf, struct shelf_item *item, bool orphan, bool has_children);

/* What to remove or move next so that `incoming` more bytes fit. NULL if they do, or if all is held. */
struct shelf_item *shelf_victim(struct shelf *shelf, uint64_t incoming);
bool shelf_fits(const struct shelf *shelf, uint64_t incoming);

#endif
