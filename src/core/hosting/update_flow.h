/* A host's exchange with its subscribers: it takes their messages, sends batches of updates as fast as they
 * are acknowledged, and drops a subscriber that stalls. No window waits for a subscriber. */
#ifndef COPSE_CORE_HOSTING_UPDATE_FLOW_H
#define COPSE_CORE_HOSTING_UPDATE_FLOW_H

#include "core/hosting/hosting.h"

/* An edge that is handed over and its new host have this long to hear from each other. */
#define HANDOVER_TIME SECONDS(3)

/* Drop all subscribers. They may subscribe again, unless this peer is closing. */
void hosting_close(struct hosting *hosting);
/* Have this peer's records go down their trees with no batching, if updates wait for that. */
void hosting_hasten_records(struct hosting *hosting);
/* Send the batches that are due. */
void hosting_run(struct hosting *hosting);
/* Drop the subscribers that have stalled, are out of reach, or need too much. */
void hosting_tick(struct hosting *hosting);
/* Handle a message from an edge. -EPROTO if it breaks the protocol. */
int hosting_receive(struct hosting *hosting, peer_id from, const struct message *message);

/* Call these before and after each record is applied. */
void hosting_before_record(struct hosting *hosting, const struct record *record);
void hosting_note_record(struct hosting *hosting, const struct record *record);
/* The file has left this replica. */
void hosting_note_dropped(struct hosting *hosting, file_id file);

/* Send a subscriber all that it has not been told. Returns false if some of that has to wait. */
bool hosting_flush(struct hosting *hosting, peer_id other);
/* End that peer's subscription, if it has one. */
void hosting_unsubscribe(struct hosting *hosting, peer_id other);

/* Call only between records, so that the batch shows a state that this peer has had. */
void hosting_end_batch(struct hosting *hosting, struct subscriber *subscriber);

#endif
