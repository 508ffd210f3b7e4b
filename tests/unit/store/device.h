/* A simulated device under the store's segments, which counts flushes, fails them, and loses power. It stands
 * in for fsync() and fdatasync() through the linker's --wrap. */
#ifndef COPSE_TESTS_STORE_DEVICE_H
#define COPSE_TESTS_STORE_DEVICE_H

#include "fixture.h"

#include <stdatomic.h>

struct device {
	atomic_uint flushes; /* Only flushes of segments count. */
	atomic_bool failing;
	bool imaging; /* Each flush keeps an image of what it made durable. */
};

extern struct device device;

/* Simulate a power cut. Each sector of a segment that differs from its image is kept, undone or corrupted at
 * random. */
void device_lose_power(struct fixture *fixture, uint64_t *random_state);

#endif
