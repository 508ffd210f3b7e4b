/* What the core needs of the world besides a disk: clocks, dice, a network and a log.
 * The daemon and the simulator each fill this table. No function calls back into the core. */
#ifndef COPSE_CORE_PLATFORM_WORLD_H
#define COPSE_CORE_PLATFORM_WORLD_H

#include "copse/core/util/base.h"

#define MESSAGE_MAX (4 * MIB) /* Holds the largest write, and the view of the largest volume. */

/* A link keeps the order of messages within a lane, and loses none until it breaks. The control
 * lane overtakes the others even in the middle of a message; those two share what is left. */
enum lane { LANE_CONTROL, LANE_DATA, LANE_BULK, LANES };

enum severity { SEVERITY_ERROR, SEVERITY_WARNING, SEVERITY_INFO, SEVERITY_DEBUG };

struct rescue;

struct world {
	usec (*now)(struct world *world); /* Above zero, and runs on during suspend. */
	struct walltime (*wall)(struct world *world);
	uint64_t (*random)(struct world *world);

	/* Queue a message, taking a reference of its own. Without a link it is dropped. */
	void (*send)(struct world *world, peer_id to, enum lane lane, struct buffer *message);
	/* Bytes queued and not yet given to the network. The core is run again when they shrink. */
	size_t (*backlog)(struct world *world, peer_id to, enum lane lane);

	/* One line, which may hold any bytes of a user's file names. */
	void (*log)(struct world *world, enum severity severity, const char *line);

	/* Save a file whose last writes the volume lost, with no wait for the device. `path` is relative,
	 * with no "." or ".." in it. A symbolic link's content is its target. Bytes not written are holes. */
	struct rescue *(*rescue_open)(struct world *world, const char *path, uint32_t mode, uint64_t size);
	void (*rescue_write)(struct world *world, struct rescue *rescue, uint64_t offset, struct slice bytes);
	void (*rescue_close)(struct world *world, struct rescue *rescue);
	/* Bytes and files that are not yet durable, at least 1 for each. The core is run again when they
	 * shrink. Negative errno, once, if some file could not be saved. */
	int64_t (*rescue_backlog)(struct world *world);
};

#endif
