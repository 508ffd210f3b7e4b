/* Making records durable and stable, which is what fsync waits for.
 *
 * Every stable record is durable on the root and on all shadows. The rules that keep this true:
 *
 * - A record becomes stable only when every shadow has it, and every peer that the council may yet enter.
 * - A peer is proposed as a shadow only once it has all that is stable.
 * - Only a keeper is made root, and an epoch goes on from all that its root holds. */
#ifndef COPSE_CORE_STREAM_STABILITY_H
#define COPSE_CORE_STREAM_STABILITY_H

#include "core/stream/shadows.h"

void stream_flush(struct stream *stream);
/* Whether it can no longer be lost. If it can, this asks its root to see to it. */
bool stamp_make_stable(struct streams *streams, struct stamp stamp);
/* Raise `stamps` to the records that made and named the directory and those above it, where they may not
 * be stable yet. */
void stamps_of_path(struct streams *streams, file_id directory, struct vector *stamps);
/* `asker` is told when it is stable; 0 for no one. */
void root_want_stable(struct stream *stream, position at, peer_id asker);
/* Whether the keepers hold a record of another stream durably. If not, this sees to it. */
bool root_keepers_have(struct stream *stream, struct stamp stamp);
void stability_run(struct stream *stream, const struct shadow_list *chosen);

void stability_receive(struct stream *stream, peer_id from, const struct message *message);

#endif
