/* Ranges of keys that are known to contain no live cell, so that a seek can skip them.
 *
 * A removed cell stays in a memtable until the next checkpoint. Without these ranges, each seek in a queue
 * that is consumed from its front would step over all cells removed before. Ranges never overlap. Their ends
 * are keys of memtable cells, and are not part of the range. */
#ifndef COPSE_STORE_EMPTY_RANGES_H
#define COPSE_STORE_EMPTY_RANGES_H

#include "copse/core/util/base.h"

#include <bsd/sys/tree.h>

struct empty_range;

struct empty_ranges {
	RB_HEAD(empty_range_tree, empty_range) tree;
};

/* Add a range. No live cell and no other range may lie between the two keys. */
void empty_ranges_add(struct empty_ranges *ranges, struct slice low, struct slice high);
/* Remove the range that begins at `key` or contains it, if there is one, and return its ends. */
bool empty_ranges_take(struct empty_ranges *ranges, struct slice key, struct slice *low, struct slice *high);
/* Split the range that contains `key`, since a live cell now has that key. */
void empty_ranges_split(struct empty_ranges *ranges, struct slice key);
/* Call this before any memtable is freed, since the ranges point into them. */
void empty_ranges_clear(struct empty_ranges *ranges);

#endif
