/* Fetches files ahead of their moves, and reports on them. */
#include "core/cache/arrivals.h"

#include "core/runtime/budget.h"

#include <stdlib.h>
#include <sys/stat.h>

#define ARRIVALS_MAX 1024 /* A root that asks for more gets no answer, and asks again. */
#define CHECK_INTERVAL MILLISECONDS(3)
#define RETAIN_TIME SECONDS(10) /* After the root last asked. The record of the move has come by then. */

void arrivals_close(struct arrivals *arrivals)
{
	free(arrivals->all);
}

uint64_t arrivals_missing(const struct arrivals *arrivals)
{
	uint64_t bytes = 0;

	for (uint32_t i = 0; i < arrivals->count; i++)
		bytes += LESSER(arrivals->all[i].missing, SPACE_MAX);
	return bytes;
}

static void answer(struct arrivals *arrivals, const struct arrival *arrival, bool no_room)
{
	route_send(
		arrivals->streams->routes, arrival->root,
		&(struct message){.kind = MESSAGE_MOVE_READY,
				  .stream = arrival->target,
				  .move = {.file = arrival->file,
					   .edited = arrival->answered ? arrival->synced : (struct stamp){0},
					   .missing = arrival->missing,
					   .no_room = no_room}});
}

static struct arrival *find_arrival(const struct arrivals *arrivals, file_id file)
{
	for (uint32_t i = 0; i < arrivals->count; i++)
		if (arrivals->all[i].file == file)
			return &arrivals->all[i];
	return NULL;
}

void arrivals_receive(struct arrivals *arrivals, peer_id from, const struct message *message)
{
	struct arrival *arrival = find_arrival(arrivals, message->move.file);
	struct arrival asked = {.file = message->move.file, .target = message->stream, .root = from};
	struct inode inode;

	if (!replica_readable(arrivals->replica) ||
	    replica_stat(arrivals->replica, asked.file, &inode) != 0 || !S_ISREG(inode.mode) ||
	    inode.stream == asked.target || (!arrival && arrivals->count == ARRIVALS_MAX))
		return;
	if (!arrival) {
		asked.missing = inode.missing;
		if (inode.missing && (int64_t)LESSER(arrivals_missing(arrivals) + inode.missing, INT64_MAX) >
					     space_spare_now(arrivals->streams->space, arrivals->env->self)) {
			answer(arrivals, &asked, true);
			return;
		}
		arrivals->all = reallocate(arrivals->all, arrivals->count + 1, sizeof(*arrivals->all));
		arrival = &arrivals->all[arrivals->count++];
		*arrival = asked;
		id_map_set(&arrivals->cache->arriving, inode.id, 1);
		cache_update_file(arrivals->cache, &inode, false);
		missing_add(arrivals->missing, LIST_RETAINED, inode.id);
	}
	arrival->target = asked.target;
	arrival->root = from;
	arrival->answered &= stamp_equal(arrival->wanted, message->move.edited);
	arrival->wanted = message->move.edited;
	arrival->asked_at = arrivals->env->now;
	answer(arrivals, arrival, inode.missing && !room_for_copies(arrivals->env));
}

/* Returns whether the arrival is over. */
static bool check_arrival(struct arrivals *arrivals, struct arrival *arrival)
{
	struct disk *disk = arrivals->env->disk;
	struct inode inode;

	if (replica_stat(arrivals->replica, arrival->file, &inode) != 0 || inode.stream == arrival->target ||
	    arrivals->env->now - arrival->asked_at > RETAIN_TIME)
		return true;
	arrival->held = inode.held;
	arrival->missing =
		inode.missing && missing_only_lost(arrivals->missing, inode.id) ? 0 : inode.missing;
	if (arrival->answered || arrival->missing || !stamp_equal(inode.edited, arrival->wanted))
		return false;
	if (!stamp_equal(arrival->synced, arrival->wanted)) {
		arrival->synced = arrival->wanted;
		arrival->ticket = disk->sync(disk);
	}
	arrival->answered = disk->synced(disk) >= arrival->ticket;
	if (arrival->answered)
		answer(arrivals, arrival, false);
	return false;
}

void arrivals_run(struct arrivals *arrivals)
{
	if (arrivals->count && arrivals->env->now < arrivals->check_due) {
		env_wake(arrivals->env, arrivals->check_due);
		return;
	}
	arrivals->check_due = arrivals->env->now + CHECK_INTERVAL;
	for (uint32_t i = arrivals->count; i-- > 0;) {
		file_id file = arrivals->all[i].file;
		struct inode inode;

		if (!check_arrival(arrivals, &arrivals->all[i]))
			continue;
		arrivals->all[i] = arrivals->all[--arrivals->count];
		id_map_set(&arrivals->cache->arriving, file, 0);
		if (replica_stat(arrivals->replica, file, &inode) == 0)
			cache_update_file(arrivals->cache, &inode, false);
	}
}
