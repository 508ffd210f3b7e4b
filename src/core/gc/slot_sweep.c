/* Passes over the slots now and then, a few at a time. */
#include "core/gc/slot_sweep.h"

#define PASS_INTERVAL SECONDS(5)
#define PEERS_PER_RUN 256

/* Returns false at the end of the pass. */
static bool visit_next_peer(struct slot_sweep *sweep)
{
	const struct cells *cells = &sweep->replica->cells;
	struct cell cell;
	struct key key;

	key_start(&key, TAG_SLOT, sweep->stream);
	key_add(&key, sweep->peer);
	if (!cells_seek(cells, &key, 1, &cell))
		return false;
	uint64_t peer = key_number(cell.key, 1);

	sweep->stream = (stream_id)key_number(cell.key, 0);
	sweep->peer = peer + 1;
	if (peer <= UINT32_MAX && view_edge_is_gone(sweep->env->view, (peer_id)peer)) {
		key_start(&key, TAG_SLOT, sweep->stream);
		key_add(&key, peer);
		cells_remove_all(cells, &key, key.size, SIZE_MAX);
	}
	return peer <= UINT32_MAX;
}

void slot_sweep_run(struct slot_sweep *sweep)
{
	const struct view *view = sweep->env->view;

	if (!sweep->stream && sweep->env->now >= sweep->due && sweep->swept_index != view->index &&
	    view->edges_admitted && sweep->env->role->in_trees) {
		sweep->due = sweep->env->now + PASS_INTERVAL;
		sweep->swept_index = view->index;
		sweep->stream = 1;
		sweep->peer = 0;
	}
	for (int budget = PEERS_PER_RUN; budget > 0 && sweep->stream; budget--)
		if (!visit_next_peer(sweep))
			sweep->stream = 0;
}
