/* A file's tree is its stream's, less the peers that neither hold the file nor have a descendant that does.
 * Each node tells its parent how many follow a file in its subtree. One that has evicted the content keeps
 * its children's counts, and so still passes their updates on: the path cache of Forsyth and Daudjee. */
#ifndef COPSE_CORE_STREAM_FOLLOW_H
#define COPSE_CORE_STREAM_FOLLOW_H

#include "core/stream/stream.h"

/* Count anew who follows the file here and below. */
void follow_review(struct stream *stream, file_id file);
int follow_receive(struct stream *stream, peer_id from, const struct message *message);
void follow_run(struct stream *stream);
/* A child has gone, whose these were. */
void follow_forget(struct stream *stream, struct id_map *follows);
/* Tell a new parent everything. */
void follow_resend_all(struct stream *stream);

#endif
