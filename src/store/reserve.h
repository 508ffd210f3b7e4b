/* Room on the device that the store holds, and gives up bit by bit when a write finds no other. It is a file
 * with no name, so no backup carries it and it lasts only while the store is open. Any thread may call. */
#ifndef COPSE_STORE_RESERVE_H
#define COPSE_STORE_RESERVE_H

#include "store/wakeup.h"

struct reserve;

/* Take what there is of `size` bytes. Close the result even after a failure. */
int reserve_open(struct reserve **reserve, int directory, uint64_t size, struct wakeup *wakeup);
void reserve_close(struct reserve *reserve);

uint64_t reserve_allocated(const struct reserve *reserve);
/* Whether the device has run out of room, and has not had enough since to make the reserve whole. */
bool reserve_short(const struct reserve *reserve);
/* From the loop: take back, in the background, what has come free. The owner is woken if there was any.
 * Returns when to call again. */
usec reserve_run(struct reserve *reserve, usec now);
/* Without patience, which is how it starts, reserve_retry() waits for nothing. */
void reserve_set_blocking(struct reserve *reserve, bool blocking);

/* One call that is being repeated. Zeroed at first. */
struct reserve_use {
	uint64_t given; /* Bytes, at the last try. */
};

bool lacks_room(int cause);
bool lacks_resources(int cause); /* Descriptors or memory. */
/* After a call has failed with errno, which this keeps: whether to repeat it. For lack of room it gives some
 * up. With none left, or for lack of resources, it pauses for others to make some. */
bool reserve_retry(struct reserve *reserve, struct reserve_use *use);
/* After the last try. Until then nothing is taken back. */
void reserve_end_use(struct reserve *reserve, const struct reserve_use *use);

#endif
