/* Adds files to the lists of missing content. */
#include "core/cache/missing.h"

#include "core/peer/peer_state.h"

struct list_pass *missing_pass(struct peer *peer, uint32_t list)
{
	if (list == LIST_RETAINED || list == LIST_LOST)
		return list == LIST_LOST ? &peer->filling.lost : &peer->filling.retained;
	return peer_stream(peer, list) ? &peer_stream(peer, list)->filling : NULL;
}

void missing_add(struct peer *peer, uint32_t list, file_id file)
{
	struct list_pass *round = missing_pass(peer, list);

	bool added = cells_list(&peer->replica.cells, TAG_LACKING, list, file, true);

	if (round) {
		round->waiting = true;
		round->overtaken |= added && file < round->from;
	}
}
