/* Checks the room of a root and its shadows, and bounds the wait for more. */
#include "core/write/room.h"

#include "core/stream/shadows.h"

#include <errno.h>

#define WAIT_MAX SECONDS(10) /* With no content moving meanwhile. */

static bool room_is_coming(const struct stream *stream, uint64_t bytes)
{
	struct space *space = stream->streams->space;
	struct disk *disk = stream->env->disk;
	uint64_t ample = bytes + disk->margin / 4;

	/* The cache or compaction is about to give some up. */
	if (disk->room(disk) < disk->margin + bytes &&
	    space_spare(space, stream->env->self) >= (int64_t)ample)
		return true;
	return stream->env->view->level >= LEVEL_2 &&
	       space_of_volume(space, &stream->config->policy).free >= ample;
}

static int wait_or_refuse(struct rules *rules, struct stream *stream, bool coming)
{
	usec *since = &stream->root_state->no_room_since;

	if (!coming) {
		*since = 0;
		return -ENOSPC;
	}
	if (!*since)
		*since = rules->env->now;
	stream->root_state->room_wanted_at = rules->env->now;
	return rules->env->now - GREATER(*since, rules->transfers->progressed_at) < WAIT_MAX ? ORDER_SLOWED
											     : -ENOSPC;
}

int room_for_content(struct rules *rules, struct stream *stream, uint64_t bytes)
{
	/* Every size stops at the point at which a peer counts as full. */
	if (root_spare(stream) < (int64_t)WRITE_MAX)
		return wait_or_refuse(rules, stream, room_is_coming(stream, bytes));
	stream->root_state->no_room_since = 0;
	return 0;
}

int room_for_names(struct rules *rules, struct stream *stream, uint64_t bytes)
{
	struct disk *disk = rules->env->disk;
	uint64_t floor = disk->margin / 8 * 5 + bytes;

	if (disk->room(disk) >= floor)
		return 0;
	return wait_or_refuse(rules, stream,
			      space_spare(rules->streams->space, rules->env->self) + (int64_t)disk->margin >=
					      (int64_t)floor ||
				      room_is_coming(stream, bytes));
}

int room_for_allocation(struct rules *rules, struct stream *stream, const struct inode *file, uint64_t length)
{
	struct space *space = rules->streams->space;
	uint64_t more = length - LESSER(length, file->allocated);

	if (rules->env->view->level < LEVEL_2)
		return (int64_t)more <= GREATER(root_spare(stream), 0) ? 0 : -ENOSPC;
	return !more || (more <= space_of_volume(space, &stream->config->policy).free &&
			 length <= space_largest_file(space, &stream->config->policy))
		       ? 0
		       : -ENOSPC;
}

int room_while_busy(struct rules *rules, struct stream *stream)
{
	struct disk *disk = rules->env->disk;

	return disk->room(disk) < disk->margin / 16 ? wait_or_refuse(rules, stream, room_is_coming(stream, 0))
						    : ORDER_SLOWED;
}
