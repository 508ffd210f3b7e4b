/* Heartbeats, one series for each pair of peers whatever the number of files. They tell who is alive and how
 * far each has got, and they carry the leases and the gossip. */
#ifndef COPSE_CORE_CLUSTER_HEARTBEATS_H
#define COPSE_CORE_CLUSTER_HEARTBEATS_H

#include "core/proto/message.h"

struct peer;

void contacts_run(struct peer *peer);
void contact_link_up(struct peer *peer, peer_id other);
int contact_receive(struct peer *peer, peer_id from, const struct message *heartbeat);

#endif
