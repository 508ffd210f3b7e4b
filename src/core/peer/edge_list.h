/* status_list_edges(): an edge has no roster, so it asks a member for the entries when it must show them. */
#ifndef COPSE_CORE_PEER_EDGE_LIST_H
#define COPSE_CORE_PEER_EDGE_LIST_H

#include "core/peer/peer_state.h"

/* Answer a MESSAGE_GET_ROSTER. */
void edge_list_answer(struct peer *peer, peer_id from, const struct message *message);

#endif
