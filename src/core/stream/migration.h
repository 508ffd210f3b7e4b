/* Node migration (Hu, Bhuyan and Feng). A parent asks a child to step down when that child blocks its window,
 * or before it does, when it sends on much more slowly than it is sent to.
 *
 * The paper swaps one layer at a time. Here all the swaps happen in one go: the fastest child takes the place
 * and adopts its siblings, and makes room for them by having its own fastest child do the same. That adds
 * no height, and the node that stepped down rejoins at the bottom. Many such nodes do make a tree higher,
 * since a newcomer is passed to them last.
 *
 *        p                p          Every step is an Add to a chosen peer. If a message is lost, the
 *        x                c          nodes are merely orphans, and rejoin as all orphans do.
 *      c   s     =>     e   s
 *     e f              f x */
#ifndef COPSE_CORE_STREAM_MIGRATION_H
#define COPSE_CORE_STREAM_MIGRATION_H

#include "core/proto/message.h"

struct stream;

struct migration {
	peer_id preferred_parent;  /* To send the next Add to. */
	struct promotion to_adopt; /* To adopt once this node has a parent. */
	peer_id former_parent;     /* Their parent so far. */
	usec adopt_until;
	usec backoff_until, backoff; /* Before this node asks another child to step down. */
};

void migration_review(struct stream *stream);
void migration_receive(struct stream *stream, peer_id from, const struct message *message);
void migration_run(struct stream *stream);
/* Give this node's place to its fastest child. False if it has none that is fit. */
bool migration_step_down(struct stream *stream);

#endif
