/* Reads the clock, draws random numbers and writes the log, through the world. */
#include "core/runtime/env.h"

#include <stdarg.h>
#include <stdio.h>

/* A longer gap between two runs means that this peer was frozen or starved. */
#define STALL MILLISECONDS(400)
#define LINE_SIZE 1024

void env_read_clock(struct env *env)
{
	usec now = env->world->now(env->world);

	if (now - env->now > STALL)
		env->stalled(env, now - env->now);
	env->now = now;
}

uint32_t env_random(const struct env *env, uint32_t bound)
{
	return (uint32_t)(env->world->random(env->world) % bound);
}

void env_log(const struct env *env, enum severity severity, const char *format, ...)
{
	char line[LINE_SIZE];
	va_list arguments;

	va_start(arguments, format);
	(void)vsnprintf(line, sizeof(line), format, arguments);
	va_end(arguments);
	env->world->log(env->world, severity, line);
}
