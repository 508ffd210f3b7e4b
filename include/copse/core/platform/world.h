/* What the core needs of the world besides a disk: clocks, random numbers, a network, a log, and a place for
 * rescued files. The daemon and the simulator each fill this table. No function calls back into the core. */
#ifndef COPSE_CORE_PLATFORM_WORLD_H
#define COPSE_CORE_PLATFORM_WORLD_H

#include "copse/core/util/base.h"

#define MESSAGE_MAX (4 * MIB) /* Enough for the largest write, and for the view of the largest volume. */

#define SIGNATURE_SIZE 64 /* Ed25519. */

/* A link delivers the messages of one lane in the order sent, and loses none until it breaks. The control
 * lane overtakes the other two even in the middle of a message, and they share the bandwidth that is left. */
enum lane { LANE_CONTROL, LANE_DATA, LANE_BULK, LANES };

enum severity { SEVERITY_ERROR, SEVERITY_WARNING, SEVERITY_INFO, SEVERITY_DEBUG };

struct rescue;

struct world {
	usec (*now)(struct world *world); /* Always above zero, and it runs on during suspend. */
	struct walltime (*wall)(struct world *world);
	uint64_t (*random)(struct world *world);

	/* Queue a message, and take a reference to it. It is dropped if there is no link. */
	void (*send)(struct world *world, peer_id to, enum lane lane, struct buffer *message);
	/* Bytes queued and not yet given to the network. The core is run again when they shrink. */
	size_t (*backlog)(struct world *world, peer_id to, enum lane lane);

	/* Log one line, which may contain any bytes of a user's file names. */
	void (*log)(struct world *world, enum severity severity, const char *line);

	/* Sign with this peer's key, and check another peer's signature. */
	void (*sign)(struct world *world, struct slice bytes, uint8_t signature[SIGNATURE_SIZE]);
	bool (*verify)(struct world *world, const uint8_t *key, struct slice bytes,
		       const uint8_t signature[SIGNATURE_SIZE]);

	/* Save a file whose last writes the volume lost, with no wait for the device. `path` is relative,
	 * with no "." or ".." in it. A symbolic link's content is its target. Bytes not written are holes. */
	struct rescue *(*rescue_open)(struct world *world, const char *path, uint32_t mode, uint64_t size);
	void (*rescue_write)(struct world *world, struct rescue *rescue, uint64_t offset, struct slice bytes);
	void (*rescue_close)(struct world *world, struct rescue *rescue);
	/* How much is not yet durable: the bytes, and at least 1 for each file. The core is run again when
	 * this shrinks. It returns a negative errno, once, if some file could not be saved. */
	int64_t (*rescue_backlog)(struct world *world);
};

#endif
