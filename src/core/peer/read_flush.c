/* Starts one flush at a time. It pauses for as long as each took, which leaves the disk half of its time. */
#include "core/peer/read_flush.h"

/* The reader gets the processor first, and a run of reads shares one flush. */
#define DELAY MILLISECONDS(5)

void read_flush_want(struct read_flush *flush)
{
	if (flush->wanted)
		return;
	env_read_clock(flush->env);
	flush->wanted = true;
	flush->due = GREATER(flush->due, flush->env->now + DELAY);
}

void read_flush_run(struct read_flush *flush)
{
	struct env *env = flush->env;

	if (flush->running) {
		if (env->disk->synced(env->disk) < flush->ticket)
			return;
		flush->running = false;
		flush->due = GREATER(flush->due, env->now + (env->now - flush->started));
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
