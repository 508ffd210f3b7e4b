#include "fs/holders.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"

#include <stdlib.h>

#define HOLDERS_MAX 65536        /* In the mount: about 16 MiB. */
#define THREADS_REMEMBERED 64    /* Spares a read of /proc for each write. */
#define THREAD_MEMORY SECONDS(1) /* Too short for an id to be used again. */

/* The holders of one file, or of one process. */
struct group {
	uint64_t key;
	LIST_HEAD(, holder) members;
	UT_hash_handle hh;
};

struct thread {
	pid_t id, process;
	usec seen;
};

struct holders {
	struct holder *all;
	struct group *files, *processes;
	holder_standing *standing;
	void *context;
	struct thread threads[THREADS_REMEMBERED];
};

static struct group *group_find(struct group *table, uint64_t key)
{
	struct group *group;

	HASH_FIND(hh, table, &key, sizeof(key), group);
	return group;
}

static struct group *group_get(struct group **table, uint64_t key)
{
	struct group *group = group_find(*table, key);

	if (!group) {
		group = allocate(sizeof(*group));
		group->key = key;
		HASH_ADD(hh, *table, key, sizeof(key), group);
	}
	return group;
}

static void group_tidy(struct group **table, uint64_t key)
{
	struct group *group = group_find(*table, key);

	if (group && LIST_EMPTY(&group->members)) {
		HASH_DEL(*table, group);
		free(group);
	}
}

static pid_t process_of(struct holders *holders, pid_t id)
{
	struct thread *thread = &holders->threads[(size_t)id % THREADS_REMEMBERED];
	usec now = fs_now();

	if (thread->id != id || now - thread->seen > THREAD_MEMORY)
		*thread = (struct thread){id, caller_process(id), now};
	return thread->process;
}

static void list(struct holders *holders, struct holder *holder)
{
	struct group *of_file = group_get(&holders->files, holder->file);
	struct group *of_process = group_get(&holders->processes, holder->process);

	LIST_INSERT_HEAD(&of_file->members, holder, of_file);
	LIST_INSERT_HEAD(&of_process->members, holder, of_process);
}

static void unlist(struct holders *holders, struct holder *holder)
{
	LIST_REMOVE(holder, of_file);
	LIST_REMOVE(holder, of_process);
	group_tidy(&holders->files, holder->file);
	group_tidy(&holders->processes, holder->process);
}

void holders_update(struct holders *holders, struct holder *holder)
{
	bool holds = holder->held.count > 0;

	if (holds != holder->listed)
		(holds ? list : unlist)(holders, holder);
	holder->listed = holds;
	if (holds || holder->locking || holder->unlocking)
		return;
	HASH_DEL(holders->all, holder);
	ranges_clear(&holder->held);
	free(holder);
}

struct holders *holders_new(holder_standing *standing, void *context)
{
	return duplicate(&(struct holders){.standing = standing, .context = context}, sizeof(struct holders));
}

void holders_free(struct holders *holders)
{
	while (holders->all) {
		struct holder *holder = holders->all;

		holder->locking = holder->unlocking = 0; // NOLINT(clang-analyzer-unix.Malloc)
		ranges_clear(&holder->held);
		holders_update(holders, holder);
	}
	free(holders);
}

struct holder *holders_of_file(struct holders *holders, file_id file)
{
	struct group *group = group_find(holders->files, file);

	return group ? LIST_FIRST(&group->members) : NULL;
}

struct holder *holders_find(struct holders *holders, file_id file, uint32_t space, uint64_t owner)
{
	const uint64_t key[] = {file, space, owner};
	struct holder *holder;

	// NOLINTNEXTLINE(clang-analyzer-core.UndefinedBinaryOperatorResult): it cannot read a word by bytes.
	HASH_FIND(hh, holders->all, key, sizeof(key), holder);
	return holder;
}

struct holder *holders_get(struct holders *holders, file_id file, uint32_t space, uint64_t owner,
			   pid_t thread)
{
	struct holder *holder = holders_find(holders, file, space, owner);

	if (holder || HASH_COUNT(holders->all) == HOLDERS_MAX)
		return holder;
	holder = allocate(sizeof(*holder));
	*holder = (struct holder){.key = {file, space, owner},
				  .file = file,
				  .space = space,
				  .owner = owner,
				  .process = process_of(holders, thread)};
	HASH_ADD(hh, holders->all, key, sizeof(holder->key), holder);
	return holder;
}

/* An fcntl lock on a file that only one host may use is worth no more than that host's claim to it. */
static enum lock_status standing_of(struct holders *holders, const struct holder *holder)
{
	const struct holder *host = holder->space == LOCK_SPACE_FCNTL
					    ? holders_find(holders, holder->file, LOCK_SPACE_HOST, 0)
					    : NULL;
	enum lock_status own = holders->standing(holders->context, holder);
	enum lock_status of_host = host ? holders->standing(holders->context, host) : LOCKS_NONE;

	return GREATER(own, of_host);
}

enum lock_status holders_guard(struct holders *holders, pid_t thread, file_id file, uint64_t handle)
{
	enum lock_status worst = LOCKS_NONE;
	bool exclusive = false;
	struct holder *holder;

	if (!holders->files)
		return LOCKS_NONE;
	pid_t process = thread ? process_of(holders, thread) : 0;

	for (holder = holders_of_file(holders, file); holder; holder = LIST_NEXT(holder, of_file)) {
		if (handle != ANY_HANDLE && !(handle && holder->handle == handle) &&
		    !(process && holder->process == process))
			continue;
		enum lock_status standing = standing_of(holders, holder);

		worst = GREATER(worst, standing);
		exclusive |= holder->exclusive && standing != LOCKS_NONE;
	}

	struct group *group = process && !exclusive ? group_find(holders->processes, process) : NULL;

	for (holder = group ? LIST_FIRST(&group->members) : NULL; holder;
	     holder = LIST_NEXT(holder, of_process)) {
		enum lock_status standing = standing_of(holders, holder);

		worst = GREATER(worst, standing);
	}
	return worst;
}
