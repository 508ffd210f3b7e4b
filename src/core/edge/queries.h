/* The calls that wait for an edge's host to send a name, a listing, an xattr or the holes of a file. */
#ifndef COPSE_CORE_EDGE_QUERIES_H
#define COPSE_CORE_EDGE_QUERIES_H

#include "core/proto/edge_update.h"

struct peer;

void queries_note_holes(struct peer *peer, const struct edge_update *listed);

#endif
