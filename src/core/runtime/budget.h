/* Limits on the memory that records take, for each link or stream, as shares of one total. A parent may
 * always send a child one record beyond its limit, as other streams may be waiting for that record. */
#ifndef COPSE_CORE_RUNTIME_BUDGET_H
#define COPSE_CORE_RUNTIME_BUDGET_H

#include "core/runtime/env.h"

/* Bytes of a stream that are sent to a child and not yet applied there. Pulling may add three quarters as
 * much. */
static inline size_t budget_ahead(const struct env *env)
{
	return LESSER(env->memory / 2 / env->live_streams, 8 * MIB);
}

/* Bytes of a stream's applied records that keep their data in memory for a child. Beyond this, data is read
 * back from the disk when it is sent. */
static inline size_t budget_with_data(const struct env *env)
{
	return LESSER(env->memory / 4 / env->live_streams, 12 * MIB);
}

/* Bytes of a stream's whole log, apart from the records that are within the window. A child that needs older
 * records takes a catch-up. */
static inline size_t budget_log(const struct env *env)
{
	return LESSER(env->memory / env->live_streams, 24 * MIB);
}

/* Bytes queued on one link. It is small because another stream's small edit waits behind them. */
static inline size_t budget_backlog(const struct env *env)
{
	return LESSER(env->memory / 4 / env->view->member_count, MIB);
}

/* Bytes queued for one edge, apart from what it has asked for. The other limits on hosting follow from this
 * one. */
static inline size_t budget_hosting(const struct env *env)
{
	return GREATER(env->memory, MIB);
}

/* Bytes of a file's xattr values that an edge is sent before it asks for them: 64 KiB by default. */
static inline size_t budget_xattrs(const struct env *env)
{
	return env->memory / 2048;
}

/* The free space that the disk must have for content to be stored. New content needs the whole margin. The
 * writes that a root has accepted, and content that is fetched in the background, may take a part of it. What
 * a program waits to read may take more. The rest is for names, and for the records that remove files. */
static inline bool room_for_copies(const struct env *env)
{
	return env->disk->room(env->disk) >= env->disk->margin / 4 * 3;
}

static inline bool room_for_reads(const struct env *env)
{
	return env->disk->room(env->disk) >= env->disk->margin / 8 * 3;
}

#endif
