/* The reserve is room on the device that the store allocates, and releases bit by bit when a write finds no
 * other. It is a file with no name, so no backup includes it and it lasts only while the store is open. Any
 * thread may call. */
#ifndef COPSE_STORE_RESERVE_H
#define COPSE_STORE_RESERVE_H

#include "store/wakeup.h"

struct reserve;

/* Allocate as much of `size` bytes as is free. Close the result even after a failure. */
int reserve_open(struct reserve **reserve, int directory, uint64_t size, struct wakeup *wakeup);
void reserve_close(struct reserve *reserve);

uint64_t reserve_allocated(const struct reserve *reserve);
/* Whether the device has run out of room, and has not had enough since to replenish the reserve in full. */
bool reserve_short(const struct reserve *reserve);
/* The loop calls this to replenish the reserve in the background. The owner is woken if it grew. Returns when
 * to call again. */
usec reserve_run(struct reserve *reserve, usec now);
/* Set whether reserve_retry() may wait for room or resources. At first it may not. */
void reserve_set_blocking(struct reserve *reserve, bool blocking);

/* What one call has taken from the reserve while it is retried. Zeroed at first. */
struct reserve_use {
	uint64_t given; /* Bytes asked of the reserve at the last try. */
};

bool lacks_room(int cause);
bool lacks_resources(int cause); /* Descriptors or memory. */
/* Call this after a call has failed with errno, to learn whether to retry it. For lack of room it releases
 * some of the reserve. With none left, or for lack of resources, it pauses so that others can free some. It
 * keeps errno. */
bool reserve_retry(struct reserve *reserve, struct reserve_use *use);
/* Call this after the last try. Until then the reserve is not replenished. */
void reserve_end_use(struct reserve *reserve, const struct reserve_use *use);

#endif
