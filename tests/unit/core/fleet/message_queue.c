/* Implements the queue of messages in flight. */
#include "message_queue.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define DELIVERIES_MAX 2000000

void message_queue_send(struct message_queue *queue, peer_id from, peer_id to, struct wire *wire)
{
	struct queued_message *message = allocate(sizeof(*message));

	*message = (struct queued_message){.from = from, .to = to, .bytes = wire_finish(wire)};
	STAILQ_INSERT_TAIL(queue, message, link);
}

void message_queue_deliver(struct message_queue *queue,
			   void (*deliver)(peer_id from, peer_id to, struct wire *wire))
{
	for (int count = 0; !STAILQ_EMPTY(queue); count++) {
		struct queued_message *message = STAILQ_FIRST(queue);
		struct wire wire = wire_reader(buffer_slice(message->bytes));

		STAILQ_REMOVE_HEAD(queue, link);
		deliver(message->from, message->to, &wire);
		assert_true(wire_done(&wire) && count < DELIVERIES_MAX);
		buffer_unref(message->bytes);
		free(message);
	}
}
