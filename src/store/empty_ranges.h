/* Stretches of keys that are known to hold no live cell.
 *
 * A removed cell stays in a memtable until the next checkpoint. Without gaps, a queue that is consumed from
 * its front would have each seek step over all that went before. Gaps never overlap. Their ends are keys of
 * memtable cells and are not part of them. */
#ifndef COPSE_STORE_EMPTY_RANGES_H
#define COPSE_STORE_EMPTY_RANGES_H

#include "copse/core/util/base.h"

#include <bsd/sys/tree.h>

struct empty_range;

struct empty_ranges {
	RB_HEAD(empty_range_tree, empty_range) tree;
};

/* Nothing lives between these two keys, and no gap lies there. */
void empty_ranges_add(struct empty_ranges *ranges, struct slice low, struct slice high);
/* Remove the gap that begins at `key` or holds it, if there is one, and give its ends. */
bool empty_ranges_take(struct empty_ranges *ranges, struct slice key, struct slice *low, struct slice *high);
/* A cell now lives at `key`. */
void empty_ranges_split(struct empty_ranges *ranges, struct slice key);
/* Needed before any memtable is freed. */
void empty_ranges_clear(struct empty_ranges *ranges);

#endif
