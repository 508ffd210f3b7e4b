/* A host's exchange with its subscribers: it takes their messages, sends batches of updates as fast as they
 * are acknowledged, and drops a subscriber that stalls. */
#ifndef COPSE_CORE_HOSTING_UPDATE_FLOW_H
#define COPSE_CORE_HOSTING_UPDATE_FLOW_H

#include "core/stream/stream.h"

struct peer;

int hosting_receive(struct peer *peer, peer_id from, const struct message *message);
/* `displaced` is the file that had the record's name before. */
void hosting_note_record(struct peer *peer, struct stream *stream, const struct record *record,
			 file_id displaced);
void hosting_note_drop(struct peer *peer, file_id file);
void hosting_run(struct peer *peer);
void hosting_tick(struct peer *peer);
void hosting_drop(struct peer *peer, peer_id other);
void hosting_close(struct peer *peer);
/* Send all that a guest has not been told. False if that has to wait. */
bool hosting_flush(struct peer *peer, peer_id other);

#endif
