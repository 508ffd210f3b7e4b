/* The prober finds out whether a member that dialled this peer can be dialled in turn.
 *
 * A probe connects to the member's advertised addresses, and hangs up as soon as TLS has shown who answers.
 * It sends no hello, so the other side, of any release, never takes it for a link or for a second daemon. */
#ifndef COPSE_NET_PROBER_H
#define COPSE_NET_PROBER_H

#include "copse/core/peer/peer.h"
#include "net/channel.h"

struct prober;

struct prober *prober_new(struct channel_group *group, struct peer *peer, struct world *world);
void prober_free(struct prober *prober);

/* Probe this member from now on, whenever it advertises an address. */
void prober_add(struct prober *prober, peer_id other);
/* Stop probing the member and forget the results, since its link is down. It need not have been added. */
void prober_remove(struct prober *prober, peer_id other);
/* Start the probes that are due, and end those that have taken too long. Call this a few times a second. */
void prober_run(struct prober *prober, bool view_changed, usec now);

/* Whether the latest probes of the member's present addresses have failed. */
bool prober_cannot_dial(const struct prober *prober, peer_id other);

#endif
