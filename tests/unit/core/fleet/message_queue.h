/* Messages in flight between the peers of a test, delivered in the order of their sending. */
#ifndef COPSE_TESTS_MESSAGE_QUEUE_H
#define COPSE_TESTS_MESSAGE_QUEUE_H

#include "copse/core/util/wire.h"

#include <sys/queue.h>

struct queued_message {
	peer_id from, to;
	struct buffer *bytes;
	STAILQ_ENTRY(queued_message) link;
};

STAILQ_HEAD(message_queue, queued_message);

/* Queue the bytes that were written to `wire`, and finish it. */
void message_queue_send(struct message_queue *queue, peer_id from, peer_id to, struct wire *wire);
/* Deliver messages until none is left. Fails the test if that never happens, or if `deliver` leaves a message
 * half read. */
void message_queue_deliver(struct message_queue *queue,
			   void (*deliver)(peer_id from, peer_id to, struct wire *wire));

#endif
