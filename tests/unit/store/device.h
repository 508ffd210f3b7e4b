/* A device under the store's segments that counts flushes, fails them, and loses power.
 * It stands in for fsync() and fdatasync() through the linker's --wrap. */
#ifndef COPSE_TESTS_STORE_DEVICE_H
#define COPSE_TESTS_STORE_DEVICE_H

#include "fixture.h"

#include <stdatomic.h>

struct device {
	atomic_uint flushes; /* Of segments. */
	atomic_bool failing;
	bool imaging; /* Each flush keeps an image of what it made durable. */
};

extern struct device device;

/* Take each sector of each segment that differs from its image and keep it, undo it or spoil it. */
void device_lose_power(struct fixture *fixture, uint64_t *random_state);

#endif
