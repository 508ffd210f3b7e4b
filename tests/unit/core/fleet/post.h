/* Messages in flight between the peers of a test, delivered in the order of their sending. */
#ifndef COPSE_TESTS_POST_H
#define COPSE_TESTS_POST_H

#include "copse/core/util/wire.h"

#include <sys/queue.h>

struct letter {
	peer_id from, to;
	struct buffer *bytes;
	STAILQ_ENTRY(letter) link;
};

STAILQ_HEAD(post, letter);

/* Finishes the wire. */
void post_send(struct post *post, peer_id from, peer_id to, struct wire *wire);
/* Until none is left. Fails the test if that never happens, or if `deliver` leaves a letter half read. */
void post_deliver(struct post *post, void (*deliver)(peer_id from, peer_id to, struct wire *wire));

#endif
