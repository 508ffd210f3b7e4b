/* The calls that wait for an edge's host to send a name, a listing, an xattr or the holes of a file. */
#ifndef COPSE_CORE_EDGE_QUERIES_H
#define COPSE_CORE_EDGE_QUERIES_H

#include "core/edge/subscription.h"
#include "core/proto/edge_update.h"
#include "core/runtime/calls.h"

struct queries {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct subscription *subscription;
};

/* See peer_fetch_name(), peer_fetch_xattr(), peer_fetch_entries() and peer_fetch_holes(). On a peer that is
 * no edge, these calls succeed with nothing to do. */
void query_name(struct queries *queries, file_id directory, struct slice name, struct call *call);
void query_xattr(struct queries *queries, file_id file, struct slice name, struct call *call);
void query_entries(struct queries *queries, file_id directory, uint64_t after, struct call *call);
void query_holes(struct queries *queries, file_id file, struct call *call);

/* An UPDATE_LISTED has told how far a file's holes have been sent. */
void queries_note_holes(struct queries *queries, const struct edge_update *listed);
/* Updates have come, and the answers may be waiting behind more. */
void queries_note_slow_link(struct queries *queries);

#endif
