/* Making records durable and stable, which is what fsync waits for.
 *
 * Every stable record is durable on the root and on all shadows. The rules that keep this true:
 *
 * - A record becomes stable only when every shadow has it, and every peer that is proposed as one.
 * - A peer is proposed as a shadow only once it has all that is stable.
 * - Nothing becomes stable while there are fewer keepers than view_min_copies().
 * - Only a keeper is made root, and an epoch goes on from all that its root holds. */
#ifndef COPSE_CORE_STREAM_STABILITY_H
#define COPSE_CORE_STREAM_STABILITY_H

#include "core/stream/shadows.h"

/* Whether the record is stable. If it is not, ask its root to make it so. */
bool stamp_make_stable(struct streams *streams, struct stamp stamp);
/* Raise `stamps` to the records that made and named the directory and those above it, where they may not
 * be stable yet. */
void stamps_of_path(struct streams *streams, file_id directory, struct vector *stamps);
/* As an active root: whether the keepers durably have a record of another stream. If that is not known yet,
 * start making it so. */
bool root_keepers_have(struct stream *stream, struct stamp stamp);
/* Handle MESSAGE_FLUSH, MESSAGE_SYNC or MESSAGE_STABLE. */
void stability_receive(struct stream *stream, peer_id from, const struct message *message);

/* The rest is for this folder alone. */

/* Start a disk sync if one is wanted, and advance `durable` when one has ended. */
void stream_flush(struct stream *stream);
/* As the root, make the records up to `at` stable soon, and then tell `asker`, unless that is 0. */
void root_want_stable(struct stream *stream, position at, peer_id asker);
/* As an active root, ask the present, proposed and `chosen` shadows to flush, and advance `stable` as far as
 * all of them have. */
void stability_run(struct stream *stream, const struct shadow_list *chosen);

#endif
