/* Implements the eviction queue with a hash table and two binary heaps. */
#include "core/util/eviction_queue.h"

#include <assert.h>
#include <stdlib.h>

static bool evicts_before(enum eviction_policy policy, const struct eviction_item *a,
			  const struct eviction_item *b)
{
	if (policy == EVICT_LRU)
		return a->used < b->used;
	if ((policy == EVICT_LFU || policy == EVICT_SINK_FIRST) && a->uses != b->uses)
		return a->uses < b->uses;
	return a->entered < b->entered;
}

static void set_slot(struct eviction_heap *heap, struct eviction_item *item, uint32_t slot)
{
	heap->items[slot] = item;
	item->slot = slot;
}

/* Put an item in its place in the heap, starting from a slot that is free. */
static void sift(enum eviction_policy policy, struct eviction_heap *heap, struct eviction_item *item,
		 uint32_t slot)
{
	for (; slot > 0 && evicts_before(policy, item, heap->items[(slot - 1) / 2]); slot = (slot - 1) / 2)
		set_slot(heap, heap->items[(slot - 1) / 2], slot);
	for (uint32_t child; (child = 2 * slot + 1) < heap->count; slot = child) {
		child += child + 1 < heap->count &&
			 evicts_before(policy, heap->items[child + 1], heap->items[child]);
		if (!evicts_before(policy, heap->items[child], item))
			break;
		set_slot(heap, heap->items[child], slot);
	}
	set_slot(heap, item, slot);
}

static struct eviction_heap *heap_of(struct eviction_queue *queue, const struct eviction_item *item)
{
	bool first = queue->policy == EVICT_RANDOM ||
		     (queue->policy == EVICT_SINK_FIRST && !item->has_children) ||
		     (queue->policy == EVICT_ROOT_FIRST && item->parentless);

	return first ? &queue->first : &queue->rest;
}

/* Add an item to the sizes and, unless it is protected, to its heap. Every change to an item happens between
 * detach() and attach(), since it may change the item's heap or its place there. */
static void attach(struct eviction_queue *queue, struct eviction_item *item)
{
	struct eviction_heap *heap = heap_of(queue, item);

	queue->size += item->size;
	if (item->protections) {
		queue->protected_size += item->size;
		return;
	}
	if (heap->count == heap->capacity) {
		heap->capacity = 2 * heap->capacity + 1;
		heap->items = reallocate(heap->items, heap->capacity, sizeof(struct eviction_item *));
	}
	sift(queue->policy, heap, item, heap->count++);
}

static void detach(struct eviction_queue *queue, const struct eviction_item *item)
{
	struct eviction_heap *heap = heap_of(queue, item);

	queue->size -= item->size;
	if (item->protections)
		queue->protected_size -= item->size;
	else if (item->slot < --heap->count)
		sift(queue->policy, heap, heap->items[heap->count], item->slot);
}

static void insert_item(struct eviction_queue *queue, struct eviction_item *item, uint64_t size)
{
	item->size = size;
	item->entered = item->used = ++queue->events;
	HASH_ADD(hh, queue->items, key, sizeof(item->key), item);
	attach(queue, item);
}

static void unlink_item(struct eviction_queue *queue, struct eviction_item *item)
{
	assert(queue->items);
	detach(queue, item);
	HASH_DEL(queue->items, item);
}

void eviction_queue_clear(struct eviction_queue *queue)
{
	struct eviction_item *item = queue->items;

	HASH_CLEAR(hh, queue->items);
	for (struct eviction_item *next; item; item = next) {
		next = item->hh.next;
		if (queue->removed)
			queue->removed(queue, item);
		free(item);
	}
	free(queue->first.items);
	free(queue->rest.items);
	queue->first = queue->rest = (struct eviction_heap){0};
	queue->size = queue->protected_size = 0;
}

struct eviction_item *eviction_queue_find(const struct eviction_queue *queue, uint64_t key)
{
	struct eviction_item *item;

	HASH_FIND(hh, queue->items, &key, sizeof(key), item);
	return item;
}

struct eviction_item *eviction_queue_put(struct eviction_queue *queue, uint64_t key, uint64_t size)
{
	struct eviction_item *item = eviction_queue_find(queue, key);

	if (item) {
		detach(queue, item);
		item->size = size;
		attach(queue, item);
	} else {
		item = allocate(sizeof(*item));
		item->key = key;
		insert_item(queue, item, size);
	}
	return item;
}

void eviction_queue_remove(struct eviction_queue *queue, struct eviction_item *item)
{
	unlink_item(queue, item);
	if (queue->removed)
		queue->removed(queue, item);
	free(item);
}

void eviction_queue_move(struct eviction_queue *from, struct eviction_item *item, struct eviction_queue *to,
			 uint64_t size)
{
	unlink_item(from, item);
	insert_item(to, item, size);
}

void eviction_queue_use(struct eviction_queue *queue, struct eviction_item *item)
{
	detach(queue, item);
	item->uses += item->uses < UINT32_MAX;
	item->used = ++queue->events;
	attach(queue, item);
}

void eviction_queue_protect(struct eviction_queue *queue, struct eviction_item *item, uint8_t reason,
			    bool protect)
{
	detach(queue, item);
	item->protections = (uint8_t)(protect ? item->protections | reason : item->protections & ~reason);
	attach(queue, item);
}

void eviction_queue_link(struct eviction_queue *queue, struct eviction_item *item, bool parentless,
			 bool has_children)
{
	if (item->parentless == parentless && item->has_children == has_children)
		return;
	detach(queue, item);
	item->parentless = parentless;
	item->has_children = has_children;
	attach(queue, item);
}

bool eviction_queue_fits(const struct eviction_queue *queue, uint64_t incoming)
{
	return incoming <= queue->capacity && queue->size <= queue->capacity - incoming &&
	       HASH_COUNT(queue->items) + (incoming > 0) <= EVICTION_ITEMS_MAX;
}

struct eviction_item *eviction_queue_victim(struct eviction_queue *queue, uint64_t incoming)
{
	const struct eviction_heap *first = &queue->first;

	if (eviction_queue_fits(queue, incoming))
		return NULL;
	if (first->count)
		return first
			->items[queue->policy == EVICT_ROOT_FIRST ? 0 : queue->random(queue) % first->count];
	return queue->rest.count ? queue->rest.items[0] : NULL;
}
