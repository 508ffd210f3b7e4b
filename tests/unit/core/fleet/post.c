#include "post.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define LETTERS_MAX 2000000

void post_send(struct post *post, peer_id from, peer_id to, struct wire *wire)
{
	struct letter *letter = allocate(sizeof(*letter));

	*letter = (struct letter){.from = from, .to = to, .bytes = wire_finish(wire)};
	STAILQ_INSERT_TAIL(post, letter, link);
}

void post_deliver(struct post *post, void (*deliver)(peer_id from, peer_id to, struct wire *wire))
{
	for (int count = 0; !STAILQ_EMPTY(post); count++) {
		struct letter *letter = STAILQ_FIRST(post);
		struct wire wire = wire_reader(buffer_slice(letter->bytes));

		STAILQ_REMOVE_HEAD(post, link);
		deliver(letter->from, letter->to, &wire);
		assert_true(wire_done(&wire) && count < LETTERS_MAX);
		buffer_unref(letter->bytes);
		free(letter);
	}
}
