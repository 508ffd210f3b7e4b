/* A TLS link to each peer that the core needs one to. The mesh follows peer_link_need(),
 * tells the core of links and messages, and hands join requests to peer_admit(). */
#ifndef COPSE_NET_MESH_H
#define COPSE_NET_MESH_H

#include "copse/core/peer/peer.h"
#include "copse/net/identity.h"

struct event_base;
struct mesh;

/* `listener` comes from address_listen() and stays the caller's. If it is negative, the mesh opens no port
 * and dials all of its links. A member with no addresses is never dialled, so two such members have no link.
 * The mesh uses only the clock and the log of `world`. */
struct mesh *mesh_open(struct event_base *base, const struct identity *identity, int listener,
		       struct peer *peer, struct world *world);
/* Call this before peer_close(). Queued messages are sent if the sockets take them at once. */
void mesh_close(struct mesh *mesh);

/* These implement `send` and `backlog` of `struct world`. */
void mesh_send(struct mesh *mesh, peer_id to, enum lane lane, struct buffer *message);
size_t mesh_backlog(struct mesh *mesh, peer_id to, enum lane lane);

/* Dial, drop links and send, as the last step of each turn of the loop. Returns the latest time for the next
 * call, which is `now` if something has changed for the core and it must run first. */
usec mesh_flush(struct mesh *mesh, usec now);

/* A member's hints are addresses that are dialled besides those in the view. The first is the remote address
 * of its last link, and the rest have been added since. */
const char *mesh_hints(const struct mesh *mesh, peer_id member);
void mesh_add_hints(struct mesh *mesh, peer_id member, const char *addresses);
/* A counter that rises whenever a hint changes. */
uint64_t mesh_hints_version(const struct mesh *mesh);
/* Soon dial each member that has no link, since this host's network has changed. */
void mesh_redial(struct mesh *mesh);

/* Whether the member has a link that it dialled, and the last two probes have found it at none of its
 * advertised addresses. False while that is unknown, and always in a mesh that has no listener. */
bool mesh_cannot_dial(const struct mesh *mesh, peer_id other);

/* Whether the other members accept this process. */
enum mesh_status {
	MESH_OK,
	/* A member still hears another process with this key, which may have just died. */
	MESH_MAYBE_DUPLICATE,
	MESH_DUPLICATE, /* That has lasted too long: the other process is alive, and this one must exit. */
	MESH_REMOVED,
};

/* Whether the members have refused this process for good. */
static inline bool mesh_status_is_final(enum mesh_status status)
{
	return status == MESH_DUPLICATE || status == MESH_REMOVED;
}

/* Unless the result is MESH_OK, `*by` is the member that has refused this process. */
enum mesh_status mesh_status(const struct mesh *mesh, peer_id *by);

#endif
