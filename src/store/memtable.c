/* Implements a memtable as a red-black tree of cells that are allocated from blocks. */
#include "store/memtable.h"

#include <endian.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>

#define BLOCK_SIZE (64 * KIB) /* Cells are allocated from blocks, so that freeing a table costs little. */
/* Spare bytes after a value, so that it can be rewritten in place when the numbers in it grow. */
#define VALUE_SLACK 8
/* Bytes at the start of a key, which decide most comparisons. A cell pads them with zeros. */
#define HEAD_SIZE 16
#define RECENT_BITS 8
/* Multiplying by this constant spreads the low bits of a hash over the high ones. */
#define GOLDEN UINT64_C(0x9e3779b97f4a7c15)

struct block {
	struct block *next;
	uint8_t data[];
};

struct memtable {
	RB_HEAD(cell_tree, memtable_cell) tree;
	struct memtable_cell *dirty;
	/* A cache of the cells set last, by a hash of the key. */
	struct memtable_cell *recent[1 << RECENT_BITS];
	struct block *blocks;
	uint8_t *spare;
	size_t spare_size;
	size_t size;
	size_t references;
};

struct memtable *memtable_new(void)
{
	return memtable_ref(allocate(sizeof(struct memtable)));
}

struct memtable *memtable_ref(struct memtable *table)
{
	table->references++;
	return table;
}

void memtable_unref(struct memtable *table)
{
	if (--table->references > 0)
		return;
	for (struct block *block = table->blocks, *next; block; block = next) {
		next = block->next;
		free(block);
	}
	free(table);
}

static uint8_t *add_block(struct memtable *table, size_t size)
{
	struct block *block = reallocate(NULL, 1, sizeof(*block) + size);

	block->next = table->blocks;
	table->blocks = block;
	return block->data;
}

static void *allocate_in_block(struct memtable *table, size_t size)
{
	size += -size % alignof(struct memtable_cell);
	table->size += size;
	if (size > BLOCK_SIZE / 8)
		return add_block(table, size);
	if (size > table->spare_size) {
		table->spare = add_block(table, BLOCK_SIZE);
		table->spare_size = BLOCK_SIZE;
	}
	table->spare += size;
	table->spare_size -= size;
	return table->spare - size;
}

/* A key with its first bytes as two integers, to speed up the twenty or so comparisons of a search. */
struct probe {
	uint64_t high, low;
	struct slice key;
};

static inline uint64_t word_at(const uint8_t *bytes)
{
	uint64_t word;

	memcpy(&word, bytes, sizeof(word));
	return be64toh(word);
}

static struct probe probe_of(struct slice key)
{
	uint8_t head[HEAD_SIZE] = {0};

	if (key.size)
		memcpy(head, key.data, LESSER(key.size, HEAD_SIZE));
	return (struct probe){word_at(head), word_at(head + sizeof(uint64_t)), key};
}

/* This orders keys as slice_compare() does. */
static inline int compare(const struct probe *probe, const struct memtable_cell *cell)
{
	uint64_t high = word_at(cell->key), low = word_at(cell->key + sizeof(uint64_t));

	if (probe->high != high)
		return probe->high < high ? -1 : 1;
	if (probe->low != low)
		return probe->low < low ? -1 : 1;
	size_t shared = LESSER(probe->key.size, cell->key_size);
	int order = shared > HEAD_SIZE ? memcmp(probe->key.data, cell->key, shared) : 0;

	return order ? order : (int)probe->key.size - cell->key_size;
}

static size_t recent_slot(const struct probe *probe)
{
	return ((probe->high * GOLDEN ^ probe->low) * GOLDEN) >> (64 - RECENT_BITS);
}

static struct memtable_cell *find_recent(const struct memtable *table, const struct probe *probe)
{
	struct memtable_cell *cell = table->recent[recent_slot(probe)];

	return cell && compare(probe, cell) == 0 ? cell : NULL;
}

static int by_key(const struct memtable_cell *a, const struct memtable_cell *b)
{
	return slice_compare(cell_key(a), cell_key(b));
}

/* The generated searches need a cell to compare with, so the searches by a bare key are written out below. */
RB_GENERATE_INTERNAL(cell_tree, memtable_cell, node, by_key, __attribute__((unused)) static)

static struct memtable_cell *find_or_add(struct memtable *table, const struct probe *probe)
{
	struct memtable_cell **slot = &RB_ROOT(&table->tree), *parent = NULL;

	while (*slot) {
		int order = compare(probe, *slot);

		if (order == 0)
			return *slot;
		parent = *slot;
		slot = order < 0 ? &RB_LEFT(parent, node) : &RB_RIGHT(parent, node);
	}
	struct slice key = probe->key;
	struct memtable_cell *cell = allocate_in_block(table, sizeof(*cell) + GREATER(key.size, HEAD_SIZE));

	*cell = (struct memtable_cell){.key_size = (uint16_t)key.size};
	cell->value = cell->key;
	memset(cell->key, 0, HEAD_SIZE);
	memcpy(cell->key, key.data, key.size);
	RB_SET(cell, parent, node);
	*slot = cell;
	cell_tree_RB_INSERT_COLOR(&table->tree, cell);
	return cell;
}

struct memtable_cell *memtable_set(struct memtable *table, struct slice key, const struct slice *value)
{
	struct probe probe = probe_of(key);
	struct memtable_cell *cell = find_recent(table, &probe);

	if (!cell)
		cell = table->recent[recent_slot(&probe)] = find_or_add(table, &probe);
	cell->removed = !value;
	cell->value_size = value ? (uint32_t)value->size : 0;
	if (cell->value_size > cell->value_capacity) {
		cell->value_capacity = cell->value_size + VALUE_SLACK;
		cell->value = allocate_in_block(table, cell->value_capacity);
	}
	if (value && value->size)
		memmove(cell->value, value->data, value->size);
	if (!cell->dirty) {
		cell->dirty = true;
		cell->next_dirty = table->dirty;
		table->dirty = cell;
	}
	return cell;
}

struct memtable_cell *memtable_take_dirty(struct memtable *table)
{
	struct memtable_cell *cell = table->dirty;

	if (cell) {
		table->dirty = cell->next_dirty;
		cell->dirty = false;
	}
	return cell;
}

struct memtable_cell *memtable_find(const struct memtable *table, struct slice key)
{
	struct probe probe = probe_of(key);
	struct memtable_cell *cell = find_recent(table, &probe);

	if (cell)
		return cell;
	cell = RB_ROOT(&table->tree);
	for (int order; cell && (order = compare(&probe, cell));)
		cell = order < 0 ? RB_LEFT(cell, node) : RB_RIGHT(cell, node);
	return cell;
}

struct memtable_cell *memtable_seek(const struct memtable *table, struct slice from)
{
	struct probe probe = probe_of(from);
	struct memtable_cell *above = NULL;

	for (struct memtable_cell *cell = RB_ROOT(&table->tree); cell;) {
		int order = compare(&probe, cell);

		if (order == 0)
			return cell;
		if (order < 0)
			above = cell;
		cell = order < 0 ? RB_LEFT(cell, node) : RB_RIGHT(cell, node);
	}
	return above;
}

struct memtable_cell *memtable_next(struct memtable_cell *cell)
{
	return RB_NEXT(cell_tree, NULL, cell);
}

size_t memtable_size(const struct memtable *table)
{
	return table->size;
}
