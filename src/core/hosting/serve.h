/* What a host tells one subscriber: the answers to its inventory and its queries, and the effect of each
 * record. */
#ifndef COPSE_CORE_HOSTING_SERVE_H
#define COPSE_CORE_HOSTING_SERVE_H

#include "core/hosting/hosting.h"

struct peer;

void serve_histories(struct peer *peer, struct subscriber *subscriber);
int serve_inventory(struct peer *peer, struct subscriber *subscriber, struct slice holdings, bool last);
void serve_query(struct peer *peer, struct subscriber *subscriber, const struct edge_query *query);
/* Returns whether the record changed content or entries that the guest is kept up with. */
bool serve_record(struct peer *peer, struct subscriber *subscriber, const struct record *record,
		  file_id displaced);
void serve_positions(struct peer *peer, struct subscriber *subscriber);

#endif
