#include "core/util/shelf.h"

#include <assert.h>
#include <stdlib.h>

static bool goes_before(enum eviction policy, const struct shelf_item *a, const struct shelf_item *b)
{
	if (policy == EVICT_LRU)
		return a->used < b->used;
	if ((policy == EVICT_LFU || policy == EVICT_SINK_FIRST) && a->uses != b->uses)
		return a->uses < b->uses;
	return a->entered < b->entered;
}

static void seat(struct pile *pile, struct shelf_item *item, uint32_t slot)
{
	pile->items[slot] = item;
	item->slot = slot;
}

/* Seat an item in the heap, starting from a slot that is free. */
static void sift(enum eviction policy, struct pile *pile, struct shelf_item *item, uint32_t slot)
{
	for (; slot > 0 && goes_before(policy, item, pile->items[(slot - 1) / 2]); slot = (slot - 1) / 2)
		seat(pile, pile->items[(slot - 1) / 2], slot);
	for (uint32_t child; (child = 2 * slot + 1) < pile->count; slot = child) {
		child += child + 1 < pile->count &&
			 goes_before(policy, pile->items[child + 1], pile->items[child]);
		if (!goes_before(policy, pile->items[child], item))
			break;
		seat(pile, pile->items[child], slot);
	}
	seat(pile, item, slot);
}

static struct pile *pile_of(struct shelf *shelf, const struct shelf_item *item)
{
	bool first = shelf->policy == EVICT_RANDOM ||
		     (shelf->policy == EVICT_SINK_FIRST && !item->has_children) ||
		     (shelf->policy == EVICT_ROOT_FIRST && item->orphan);

	return first ? &shelf->first : &shelf->rest;
}

/* Every change to an item happens between count_out() and count_in(). */
static void count_in(struct shelf *shelf, struct shelf_item *item)
{
	struct pile *pile = pile_of(shelf, item);

	shelf->size += item->size;
	if (item->holds) {
		shelf->held_size += item->size;
		return;
	}
	if (pile->count == pile->room) {
		pile->room = 2 * pile->room + 1;
		pile->items = reallocate(pile->items, pile->room, sizeof(struct shelf_item *));
	}
	sift(shelf->policy, pile, item, pile->count++);
}

static void count_out(struct shelf *shelf, const struct shelf_item *item)
{
	struct pile *pile = pile_of(shelf, item);

	shelf->size -= item->size;
	if (item->holds)
		shelf->held_size -= item->size;
	else if (item->slot < --pile->count)
		sift(shelf->policy, pile, pile->items[pile->count], item->slot);
}

static void enter(struct shelf *shelf, struct shelf_item *item, uint64_t size)
{
	item->size = size;
	item->entered = item->used = ++shelf->events;
	HASH_ADD(hh, shelf->items, key, sizeof(item->key), item);
	count_in(shelf, item);
}

static void leave(struct shelf *shelf, struct shelf_item *item)
{
	assert(shelf->items);
	count_out(shelf, item);
	HASH_DEL(shelf->items, item);
}

void shelf_clear(struct shelf *shelf)
{
	struct shelf_item *item = shelf->items;

	HASH_CLEAR(hh, shelf->items);
	for (struct shelf_item *next; item; item = next) {
		next = item->hh.next;
		if (shelf->removed)
			shelf->removed(shelf, item);
		free(item);
	}
	free(shelf->first.items);
	free(shelf->rest.items);
	shelf->first = shelf->rest = (struct pile){0};
	shelf->size = shelf->held_size = 0;
}

struct shelf_item *shelf_find(const struct shelf *shelf, uint64_t key)
{
	struct shelf_item *item;

	HASH_FIND(hh, shelf->items, &key, sizeof(key), item);
	return item;
}

struct shelf_item *shelf_put(struct shelf *shelf, uint64_t key, uint64_t size)
{
	struct shelf_item *item = shelf_find(shelf, key);

	if (item) {
		count_out(shelf, item);
		item->size = size;
		count_in(shelf, item);
	} else {
		item = allocate(sizeof(*item));
		item->key = key;
		enter(shelf, item, size);
	}
	return item;
}

void shelf_remove(struct shelf *shelf, struct shelf_item *item)
{
	leave(shelf, item);
	if (shelf->removed)
		shelf->removed(shelf, item);
	free(item);
}

void shelf_move(struct shelf *from, struct shelf_item *item, struct shelf *to, uint64_t size)
{
	leave(from, item);
	enter(to, item, size);
}

void shelf_use(struct shelf *shelf, struct shelf_item *item)
{
	count_out(shelf, item);
	item->uses += item->uses < UINT32_MAX;
	item->used = ++shelf->events;
	count_in(shelf, item);
}

void shelf_hold(struct shelf *shelf, struct shelf_item *item, uint8_t reason, bool held)
{
	count_out(shelf, item);
	item->holds = (uint8_t)(held ? item->holds | reason : item->holds & ~reason);
	count_in(shelf, item);
}

void shelf_link(struct shelf *shelf, struct shelf_item *item, bool orphan, bool has_children)
{
	if (item->orphan == orphan && item->has_children == has_children)
		return;
	count_out(shelf, item);
	item->orphan = orphan;
	item->has_children = has_children;
	count_in(shelf, item);
}

bool shelf_fits(const struct shelf *shelf, uint64_t incoming)
{
	return incoming <= shelf->capacity && shelf->size <= shelf->capacity - incoming &&
	       HASH_COUNT(shelf->items) + (incoming > 0) <= SHELF_ITEMS_MAX;
}

struct shelf_item *shelf_victim(struct shelf *shelf, uint64_t incoming)
{
	const struct pile *first = &shelf->first;

	if (shelf_fits(shelf, incoming))
		return NULL;
	if (first->count)
		return first
			->items[shelf->policy == EVICT_ROOT_FIRST ? 0 : shelf->random(shelf) % first->count];
	return shelf->rest.count ? shelf->rest.items[0] : NULL;
}
