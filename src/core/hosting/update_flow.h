/* A host's exchange with its subscribers: it takes their messages, sends batches of updates as fast as they
 * are acknowledged, and drops a subscriber that stalls. */
#ifndef COPSE_CORE_HOSTING_UPDATE_FLOW_H
#define COPSE_CORE_HOSTING_UPDATE_FLOW_H

#include "core/hosting/hosting.h"

int hosting_receive(struct hosting *hosting, peer_id from, const struct message *message);

void hosting_note_record(struct hosting *hosting, struct stream *stream, const struct record *record);
void hosting_note_dropped(struct hosting *hosting, file_id file);
void hosting_run(struct hosting *hosting);
void hosting_tick(struct hosting *hosting);
void hosting_unsubscribe(struct hosting *hosting, peer_id other);
void hosting_close(struct hosting *hosting);
/* Send all that a guest has not been told. False if that has to wait. */
bool hosting_flush(struct hosting *hosting, peer_id other);

void hosting_before_record(struct hosting *hosting, const struct record *record);

#endif
