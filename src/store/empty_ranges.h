/* Stretches of keys that are known to hold no live cell.
 *
 * A removed cell stays in a memtable until the next checkpoint. Without gaps, a queue that is consumed from
 * its front would have each seek step over all that went before. Gaps never overlap. Their ends are keys of
 * memtable cells and are not part of them. */
#ifndef COPSE_STORE_EMPTY_RANGES_H
#define COPSE_STORE_EMPTY_RANGES_H

#include "copse/core/util/base.h"

#include <bsd/sys/tree.h>

struct gap;

struct gaps {
	RB_HEAD(gap_tree, gap) tree;
};

/* Nothing lives between these two keys, and no gap lies there. */
void gaps_add(struct gaps *gaps, struct slice low, struct slice high);
/* Remove the gap that begins at `key` or holds it, if there is one, and give its ends. */
bool gaps_take(struct gaps *gaps, struct slice key, struct slice *low, struct slice *high);
/* A cell now lives at `key`. */
void gaps_split(struct gaps *gaps, struct slice key);
/* Needed before any memtable is freed. */
void gaps_clear(struct gaps *gaps);

#endif
