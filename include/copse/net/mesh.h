/* A TLS link to every other member, kept up for as long as both run. The mesh follows peer_view(),
 * tells the core of links and messages, and hands join requests to peer_admit(). */
#ifndef COPSE_NET_MESH_H
#define COPSE_NET_MESH_H

#include "copse/core/peer/peer.h"
#include "copse/net/identity.h"

struct event_base;
struct mesh;

/* `listener` is from address_listen() and stays the caller's. If it is negative, the mesh opens no port and
 * dials all of its links. A member with no addresses is never dialled, so two such members have no link.
 * Of the world it uses the clock and the log. */
struct mesh *mesh_open(struct event_base *base, const struct identity *identity, int listener,
		       struct peer *peer, struct world *world);
/* Before peer_close(). What is queued goes out if the sockets take it at once. */
void mesh_close(struct mesh *mesh);

/* For `send` and `backlog` of the world. */
void mesh_send(struct mesh *mesh, peer_id to, enum lane lane, struct buffer *message);
size_t mesh_backlog(struct mesh *mesh, peer_id to, enum lane lane);

/* Dial, drop and send, as the last step of each turn of the loop. Returns when to be called again at
 * the latest, which is `now` if the core has news and must run first. */
usec mesh_flush(struct mesh *mesh, usec now);

/* A member's hints are addresses that are dialled beside those in the view: where its last link came from
 * or went to, and after that those that have been added since. */
const char *mesh_hints(const struct mesh *mesh, peer_id member);
void mesh_add_hints(struct mesh *mesh, peer_id member, const char *addresses);
/* It rises whenever a hint changes. */
uint64_t mesh_hints_version(const struct mesh *mesh);
/* Soon dial each member that has no link, since this host's network has changed. */
void mesh_redial(struct mesh *mesh);

/* How the other members take this process. */
enum reception {
	RECEPTION_FINE,
	RECEPTION_CONTESTED, /* One still hears another process with this key, perhaps one that just died. */
	RECEPTION_TWIN,      /* That has lasted too long: the other process lives, and this one must end. */
	RECEPTION_REMOVED,
};

/* Unless it is fine, `*by` is the member that says so. */
enum reception mesh_reception(const struct mesh *mesh, peer_id *by);

#endif
