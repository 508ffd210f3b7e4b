/* An edge's dealings with the council, from level 2 on. It asks for a session when it has something to write,
 * and gives that up when it has been idle for a while, with no lock and no file of lifetime `mount`. Only in
 * between does it have links to the voters. */
#ifndef COPSE_CORE_CLUSTER_EDGE_SESSION_H
#define COPSE_CORE_CLUSTER_EDGE_SESSION_H

#include "core/cluster/council.h"

/* Propose the start or the end of this edge's session, if one is due. */
void edge_session_run(struct council *council, struct retry *retry);
/* Propose that this edge has left. Returns whether the view shows that. */
bool edge_session_leave(struct council *council, struct retry *retry);

#endif
