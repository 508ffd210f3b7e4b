/* What every module needs: this peer's identity, the view, the clock, random numbers, the log, and the time
 * of the next run. */
#ifndef COPSE_CORE_RUNTIME_ENV_H
#define COPSE_CORE_RUNTIME_ENV_H

#include "copse/core/model/view.h"
#include "copse/core/platform/disk.h"
#include "copse/core/platform/world.h"

#define TICK MILLISECONDS(50) /* The resolution of all timeouts. */

struct env {
	struct world *world;
	struct disk *disk;
	peer_id self;
	const struct capabilities *role;
	uint32_t known_level;  /* The newest feature level that this peer knows. */
	struct view *view;     /* The view in force. */
	size_t memory;         /* See budget.h. */
	uint32_t live_streams; /* How many of the view's streams are not retired, and at least 1. */
	usec now, started;     /* The last reading of the clock, and the first. */
	usec wake;             /* When to run again at the latest. */
	uint64_t progress;     /* Rises with each event that may let waiting work go on. */
	bool closing;          /* peer_close() has begun. */
	/* Called when this peer has not run for so long that it must have been frozen or starved. */
	void (*stalled)(struct env *env, usec duration);
};

/* Ask for the next run to come no later than `when`. */
static inline void env_wake(struct env *env, usec when)
{
	env->wake = LESSER(env->wake, when);
}

/* Update `now`. Each entry into the core that needs the time calls this first. */
void env_read_clock(struct env *env);
/* A random number from 0 up to but not including `bound`. */
uint32_t env_random(const struct env *env, uint32_t bound);
void env_log(const struct env *env, enum severity severity, const char *format, ...)
	__attribute__((format(printf, 3, 4)));

#endif
