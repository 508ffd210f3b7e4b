/* Starts one flush at a time, with pauses between. */
#include "core/peer/read_flush.h"

/* A pause is also as long as the flush before it, which leaves the disk half of its time. */
#define PAUSE_MIN MILLISECONDS(10)

void read_flush_run(struct read_flush *flush)
{
	struct env *env = flush->env;

	if (flush->running) {
		if (env->disk->synced(env->disk) < flush->ticket)
			return;
		flush->running = false;
		flush->due = env->now + GREATER(PAUSE_MIN, env->now - flush->started);
	}
	if (!flush->wanted)
		return;
	if (env->now < flush->due) {
		env_wake(env, flush->due);
		return;
	}
	flush->wanted = false;
	flush->ticket = env->disk->sync(env->disk);
	flush->running = env->disk->synced(env->disk) < flush->ticket;
	flush->started = env->now;
}
