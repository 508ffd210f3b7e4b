/* The view on this peer's disk: one cell, and one more for each page of the roster. */
#ifndef COPSE_CORE_CLUSTER_VIEW_STORE_H
#define COPSE_CORE_CLUSTER_VIEW_STORE_H

#include "copse/core/model/view.h"
#include "core/replica/cells.h"

/* Write the view in the place of `stored`, which is NULL for a new store. `known` is the newest feature level
 * that this peer knows. */
void view_store(const struct cells *cells, const struct view *view, const struct view *stored,
		uint32_t known);
/* -EPROTONOSUPPORT: the store needs a level above `known`. -EUCLEAN: the view is missing or malformed. */
int view_load(const struct cells *cells, uint32_t known, struct view **view);

#endif
