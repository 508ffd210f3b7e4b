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

void queries_note_holes(struct queries *queries, const struct edge_update *listed);

void query_name(struct queries *queries, file_id directory, struct slice name, struct call *call);
void query_xattr(struct queries *queries, file_id file, struct slice name, struct call *call);
void query_entries(struct queries *queries, file_id directory, uint64_t after, struct call *call);
void query_holes(struct queries *queries, file_id file, struct call *call);

#endif
