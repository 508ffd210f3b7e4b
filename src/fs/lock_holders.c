/* Implements the table of lock holders, indexed by file and by process. */
#include "fs/lock_holders.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"

#include <stdlib.h>

#define HOLDERS_MAX 65536            /* For the whole mount: about 16 MiB. */
#define THREAD_CACHE_SLOTS 64        /* Caching a thread's process spares a read of /proc for each write. */
#define THREAD_CACHE_TIME SECONDS(1) /* Too short for a thread id to be used again. */

/* The holders of one file, or of one process. */
struct holder_group {
	uint64_t key;
	LIST_HEAD(, lock_holder) members;
	UT_hash_handle hh;
};

struct cached_thread {
	pid_t id, process;
	usec seen;
};

struct lock_holders {
	struct lock_holder *all;
	struct holder_group *files, *processes;
	lock_holder_status_fn *status_of;
	void *context;
	struct cached_thread threads[THREAD_CACHE_SLOTS];
};

static struct holder_group *group_find(struct holder_group *table, uint64_t key)
{
	struct holder_group *group;

	HASH_FIND(hh, table, &key, sizeof(key), group);
	return group;
}

static struct holder_group *group_get(struct holder_group **table, uint64_t key)
{
	struct holder_group *group = group_find(*table, key);

	if (!group) {
		group = allocate(sizeof(*group));
		group->key = key;
		HASH_ADD(hh, *table, key, sizeof(key), group);
	}
	return group;
}

static void group_free_if_empty(struct holder_group **table, uint64_t key)
{
	struct holder_group *group = group_find(*table, key);

	if (group && LIST_EMPTY(&group->members)) {
		HASH_DEL(*table, group);
		free(group);
	}
}

static pid_t process_of(struct lock_holders *holders, pid_t id)
{
	struct cached_thread *thread = &holders->threads[(size_t)id % THREAD_CACHE_SLOTS];
	usec now = fs_now();

	if (thread->id != id || now - thread->seen > THREAD_CACHE_TIME)
		*thread = (struct cached_thread){id, caller_process(id), now};
	return thread->process;
}

static void add_to_groups(struct lock_holders *holders, struct lock_holder *holder)
{
	struct holder_group *of_file = group_get(&holders->files, holder->file);
	struct holder_group *of_process = group_get(&holders->processes, holder->process);

	LIST_INSERT_HEAD(&of_file->members, holder, of_file);
	LIST_INSERT_HEAD(&of_process->members, holder, of_process);
}

static void remove_from_groups(struct lock_holders *holders, struct lock_holder *holder)
{
	LIST_REMOVE(holder, of_file);
	LIST_REMOVE(holder, of_process);
	group_free_if_empty(&holders->files, holder->file);
	group_free_if_empty(&holders->processes, holder->process);
}

void lock_holders_update(struct lock_holders *holders, struct lock_holder *holder)
{
	bool holds = holder->held.count > 0;

	if (holds != holder->indexed)
		(holds ? add_to_groups : remove_from_groups)(holders, holder);
	holder->indexed = holds;
	if (holds || holder->locking || holder->unlocking)
		return;
	HASH_DEL(holders->all, holder);
	ranges_clear(&holder->held);
	free(holder);
}

struct lock_holders *lock_holders_new(lock_holder_status_fn *status_of, void *context)
{
	return duplicate(&(struct lock_holders){.status_of = status_of, .context = context},
			 sizeof(struct lock_holders));
}

void lock_holders_free(struct lock_holders *holders)
{
	while (holders->all) {
		struct lock_holder *holder = holders->all;

		holder->locking = holder->unlocking = 0; // NOLINT(clang-analyzer-unix.Malloc)
		ranges_clear(&holder->held);
		lock_holders_update(holders, holder);
	}
	free(holders);
}

struct lock_holder *lock_holders_of_file(struct lock_holders *holders, file_id file)
{
	struct holder_group *group = group_find(holders->files, file);

	return group ? LIST_FIRST(&group->members) : NULL;
}

struct lock_holder *lock_holders_find(struct lock_holders *holders, file_id file, uint32_t space,
				      uint64_t owner)
{
	const uint64_t key[] = {file, space, owner};
	struct lock_holder *holder;

	// NOLINTNEXTLINE(clang-analyzer-core.UndefinedBinaryOperatorResult): it cannot read a word by bytes.
	HASH_FIND(hh, holders->all, key, sizeof(key), holder);
	return holder;
}

struct lock_holder *lock_holders_get(struct lock_holders *holders, file_id file, uint32_t space,
				     uint64_t owner, pid_t thread)
{
	struct lock_holder *holder = lock_holders_find(holders, file, space, owner);

	if (holder || HASH_COUNT(holders->all) == HOLDERS_MAX)
		return holder;
	holder = allocate(sizeof(*holder));
	*holder = (struct lock_holder){.key = {file, space, owner},
				       .file = file,
				       .space = space,
				       .owner = owner,
				       .process = process_of(holders, thread)};
	HASH_ADD(hh, holders->all, key, sizeof(holder->key), holder);
	return holder;
}

/* On a file that only one host may use, an fcntl lock's status is no better than that of the host's claim. */
static enum lock_status lock_status_of(struct lock_holders *holders, const struct lock_holder *holder)
{
	const struct lock_holder *host =
		holder->space == LOCK_SPACE_FCNTL
			? lock_holders_find(holders, holder->file, LOCK_SPACE_HOST, 0)
			: NULL;
	enum lock_status own = holders->status_of(holders->context, holder);
	enum lock_status of_host = host ? holders->status_of(holders->context, host) : LOCKS_NONE;

	return GREATER(own, of_host);
}

enum lock_status lock_holders_worst_status(struct lock_holders *holders, pid_t thread, file_id file,
					   uint64_t handle)
{
	enum lock_status worst = LOCKS_NONE;
	bool exclusive = false;
	struct lock_holder *holder;

	if (!holders->files)
		return LOCKS_NONE;
	pid_t process = thread ? process_of(holders, thread) : 0;

	for (holder = lock_holders_of_file(holders, file); holder; holder = LIST_NEXT(holder, of_file)) {
		if (handle != ANY_HANDLE && !(handle && holder->handle == handle) &&
		    !(process && holder->process == process))
			continue;
		enum lock_status status = lock_status_of(holders, holder);

		worst = lock_status_worse(worst, status);
		exclusive |= holder->exclusive && status != LOCKS_NONE;
	}

	struct holder_group *group = process && !exclusive ? group_find(holders->processes, process) : NULL;

	for (holder = group ? LIST_FIRST(&group->members) : NULL; holder;
	     holder = LIST_NEXT(holder, of_process)) {
		enum lock_status status = lock_status_of(holders, holder);

		worst = lock_status_worse(worst, status);
	}
	return worst;
}
