/* A view on the wire: whole, or from level 2 on as a delta. Each row of a view's tables bears the index at
 * which it last changed, so any peer can tell any other what it lacks, and needs no older views for that. */
#ifndef COPSE_CORE_MODEL_VIEW_ENCODING_H
#define COPSE_CORE_MODEL_VIEW_ENCODING_H

#include "copse/core/model/view.h"

/* All but the roster. */
void wire_view(struct wire *wire, struct view *view);

/* Mark the rows in which `view` differs from `before` with its index, and raise its `edge_index` if edges
 * must know of one. */
void view_mark_changes(struct view *view, const struct view *before);

/* What has changed after the view `since` of the same generation. Of the roster, a delta for an `edge` has
 * only that edge's entry. */
struct buffer *view_encode_delta(const struct view *view, uint64_t since, peer_id edge);
/* Make the view that a delta leads to. -EPROTO: it is malformed. -EAGAIN: it does not go on from `base`. */
int view_apply_delta(const struct view *base, struct slice delta, struct view **view);

#endif
