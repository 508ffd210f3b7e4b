/* What a host tells one subscriber: the answers to its inventory and its queries, and the effect of each
 * record. These functions only write updates; update_flow.h sends them. */
#ifndef COPSE_CORE_HOSTING_SERVE_H
#define COPSE_CORE_HOSTING_SERVE_H

#include "core/hosting/hosting.h"

/* Begin a subscription: send which of the subscriber's records are lost, the epochs that it lacks, and the
 * state of its request slots. */
void serve_histories(struct hosting *hosting, struct subscriber *subscriber);
/* Compare a part of the subscriber's inventory with this replica, and send what differs. -EPROTO if it is
 * malformed. */
int serve_inventory(struct hosting *hosting, struct subscriber *subscriber, struct slice items, bool last);
/* Answer a query about a file that the subscriber has been served. */
void serve_query(struct replica *replica, struct subscriber *subscriber, const struct edge_query *query);
/* Send the effect of a record that has just been applied. `displaced` is as in struct hosting. */
void serve_record(struct hosting *hosting, struct subscriber *subscriber, const struct record *record,
		  file_id displaced);
/* Send this peer's positions, and the subscriber's places in the trees, where they have changed. */
void serve_positions(struct hosting *hosting, struct subscriber *subscriber);

/* Send a file unless the subscriber has it. Returns whether it has it now. */
bool serve_if_new(struct replica *replica, struct subscriber *subscriber, file_id file);
void serve_entry(struct replica *replica, struct subscriber *subscriber, file_id directory,
		 const struct entry *entry);
/* Send the entries above a file, up to a directory that the subscriber has. An edge needs a path to each of
 * its files, for policies, pins and fsync. */
void serve_path(struct replica *replica, struct subscriber *subscriber, file_id file);

#endif
