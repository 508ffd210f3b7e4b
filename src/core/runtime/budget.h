/* The bytes of records that a peer holds in memory, for each link or stream and in total. An edge may
 * always carry one record besides, as other streams may be waiting for it. */
#ifndef COPSE_CORE_RUNTIME_BUDGET_H
#define COPSE_CORE_RUNTIME_BUDGET_H

#include "core/runtime/env.h"

/* Sent to a child and not yet applied there. Pulling may add three quarters as much. */
static inline size_t budget_ahead(const struct env *env)
{
	return LESSER(env->memory / 2 / env->view->stream_count, 8 * MIB);
}

/* Applied, and kept whole for a child. Beyond it, data is read back from the disk when it is sent. */
static inline size_t budget_with_data(const struct env *env)
{
	return LESSER(env->memory / 4 / env->view->stream_count, 12 * MIB);
}

/* A whole log, but for what the window holds. A child that needs more takes a catch-up. */
static inline size_t budget_log(const struct env *env)
{
	return LESSER(env->memory / env->view->stream_count, 24 * MIB);
}

/* Queued on a link, which another stream's small edit waits behind. */
static inline size_t budget_backlog(const struct env *env)
{
	return LESSER(env->memory / 4 / env->view->member_count, MIB);
}

/* Queued for one edge, apart from what it has asked for. The other bounds on hosting follow from it. */
static inline size_t budget_hosting(const struct env *env)
{
	return GREATER(env->memory, MIB);
}

/* Of the values of a file's xattrs, what an edge is sent before it asks: 64 KiB by default. */
static inline size_t budget_xattrs(const struct env *env)
{
	return env->memory / 2048;
}

#define ROOM_RESERVED (128 * MIB) /* For the store's index, and for the records that remove files. */

#endif
