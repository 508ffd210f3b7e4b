/* Which children get the data of a file's writes. A peer follows a file if it wants that data. Each node
 * tells its parent how many peers in its subtree follow each file, and a subtree with none gets metadata-only
 * writes. A node that has evicted the content keeps its children's counts, and so still passes the data on to
 * them: the path cache of Forsyth and Daudjee. */
#ifndef COPSE_CORE_STREAM_FOLLOWERS_H
#define COPSE_CORE_STREAM_FOLLOWERS_H

#include "core/stream/stream.h"

/* Count anew how many follow the file in this peer's subtree, and queue any change for the parent. */
void follow_recount(struct stream *stream, file_id file);
/* Take in a child's counts; `child` is NULL if the sender is none. -EPROTO if they are malformed. */
int follow_receive(struct stream *stream, struct child *child, const struct message *message);

/* The rest is for this folder alone. */

/* Send the queued changes to the parent. */
void follow_run(struct stream *stream);
/* Count anew the files in `follows`, which belonged to a child that has gone, and clear it. */
void follow_forget(struct stream *stream, struct id_map *follows);
/* Queue all counts, for a new parent. */
void follow_resend_all(struct stream *stream);

#endif
