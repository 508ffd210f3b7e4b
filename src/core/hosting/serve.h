/* What a host tells one subscriber: the answers to its inventory and its queries, and the effect of each
 * record. */
#ifndef COPSE_CORE_HOSTING_SERVE_H
#define COPSE_CORE_HOSTING_SERVE_H

#include "core/hosting/hosting.h"

void serve_histories(struct hosting *hosting, struct subscriber *subscriber);
int serve_inventory(struct hosting *hosting, struct subscriber *subscriber, struct slice items, bool last);
void serve_query(struct replica *replica, struct subscriber *subscriber, const struct edge_query *query);
/* Returns whether the record changed content or entries that the guest is kept up with. */
bool serve_record(struct hosting *hosting, struct subscriber *subscriber, const struct record *record,
		  file_id displaced);
void serve_positions(struct hosting *hosting, struct subscriber *subscriber);

#endif
