/* Node migration (Hu, Bhuyan and Feng). A parent asks a child to step down when that child blocks its window,
 * or earlier, when the child sends records on much more slowly than it receives them.
 *
 * The paper swaps one layer at a time. Here all the swaps happen in one go: the fastest child takes the place
 * and adopts its siblings, and makes room for them by having its own fastest child do the same. That adds
 * no height, and the node that stepped down rejoins at the bottom. Many such nodes do make a tree higher,
 * since a newcomer is passed to them last. In the picture, x steps down:
 *
 *        p                p          Every step is an Add to a chosen peer. If a message is lost, the
 *        x                c          nodes merely have no parent, and rejoin as usual.
 *      c   s     =>     e   s
 *     e f              f x */
#ifndef COPSE_CORE_STREAM_MIGRATION_H
#define COPSE_CORE_STREAM_MIGRATION_H

#include "core/proto/message.h"

struct stream;

struct migration {
	peer_id preferred_parent;  /* The next Add goes to this peer; 0 for the usual choice. */
	struct promotion to_adopt; /* The former siblings to adopt once this node has a parent. */
	peer_id former_parent;     /* Their parent so far. */
	usec adopt_until;          /* After this time they are no longer asked to move. */
	usec backoff_until;        /* This node asks no child to step down before then. */
	usec backoff;              /* The length of that pause. */
};

/* Ask a child that has been slow for some time to step down. Call after each interval of the load meter. */
void migration_review(struct stream *stream);
/* Handle MESSAGE_DEMOTE, MESSAGE_PROMOTE or MESSAGE_REPARENT. */
void migration_receive(struct stream *stream, peer_id from, const struct message *message);
/* After a promotion, make room for the former siblings and ask them to move here. */
void migration_run(struct stream *stream);
/* Give this node's place to its fastest child. False if it has no parent, or no suitable child. */
bool migration_step_down(struct stream *stream);

#endif
