/* Grows and shrinks the reserve's file. */
#include "store/reserve.h"

#include "store/file.h"
#include "store/io_thread.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define RESERVE_FILE "reserve"
/* The reserve grows and shrinks in small steps, since whatever filled the device may take released room
 * first. */
#define STEP MIB
#define SLACK (2 * MIB) /* This much is left free, for the daemon's own small files. */
#define REPLENISH_INTERVAL MILLISECONDS(500)
#define PAUSE MILLISECONDS(100)

struct reserve {
	struct wakeup *wakeup;
	uint64_t size; /* Bytes when the reserve is full. */
	struct io_thread *thread;
	struct io_job replenish;
	usec replenish_due; /* Only the loop uses this. */
	atomic_bool blocking;

	/* These are changed under the mutex. */
	pthread_mutex_t mutex;
	int fd;
	unsigned active_uses;
	_Atomic uint64_t allocated;
	atomic_bool is_short;
};

bool lacks_room(int cause)
{
	return cause == ENOSPC || cause == EDQUOT;
}

bool lacks_resources(int cause)
{
	return cause == EMFILE || cause == ENFILE || cause == ENOMEM;
}

static void shrink(struct reserve *reserve, uint64_t bytes)
{
	uint64_t kept = reserve->allocated - LESSER(bytes, reserve->allocated);

	if (ftruncate(reserve->fd, (off_t)kept) == 0)
		reserve->allocated = kept;
}

static uint64_t free_bytes(int fd)
{
	struct statvfs device;

	if (fstatvfs(fd, &device) < 0)
		return UINT64_MAX;
	return (uint64_t)(geteuid() == 0 ? device.f_bfree : device.f_bavail) * device.f_frsize;
}

static void fill(struct reserve *reserve)
{
	int cause = 0;

	while (reserve->allocated < reserve->size && !cause && free_bytes(reserve->fd) >= STEP + SLACK) {
		cause = posix_fallocate(reserve->fd, (off_t)reserve->allocated, STEP);
		if (cause)
			/* The count of free bytes was wrong, as it is under a quota. */
			shrink(reserve, SLACK);
		else
			reserve->allocated += STEP;
	}
	/* If allocation fails for another cause than lack of room, the store does without a reserve. */
	reserve->is_short = reserve->allocated < reserve->size && (!cause || lacks_room(cause));
}

static void replenish_run(struct io_job *job)
{
	struct reserve *reserve = CONTAINER_OF(job, struct reserve, replenish);

	pthread_mutex_lock(&reserve->mutex);
	uint64_t before = reserve->allocated;

	if (reserve->active_uses == 0)
		fill(reserve);
	if (reserve->allocated > before || !reserve->is_short)
		wakeup_signal(reserve->wakeup);
	pthread_mutex_unlock(&reserve->mutex);
}

/* Make a file with no name on a file system that lacks O_TMPFILE. */
static int open_and_unlink(int directory)
{
	int fd = openat(directory, RESERVE_FILE, O_RDWR | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC,
			S_IRUSR | S_IWUSR);

	if (fd >= 0)
		unlinkat(directory, RESERVE_FILE, 0);
	return fd;
}

int reserve_open(struct reserve **reserve, int directory, uint64_t size, struct wakeup *wakeup)
{
	struct reserve *made = *reserve = allocate(sizeof(*made));

	made->wakeup = wakeup;
	made->size = size;
	made->replenish.run = replenish_run;
	pthread_mutex_init(&made->mutex, NULL);
	made->fd = openat(directory, ".", O_RDWR | O_TMPFILE | O_CLOEXEC, S_IRUSR | S_IWUSR);
	if (made->fd < 0)
		made->fd = open_and_unlink(directory);
	/* Lack of room for the inode is not an error, since the store can still be read. */
	if (made->fd < 0 && !lacks_room(errno))
		return wakeup_fail_errno(wakeup, "set room aside");
	fill(made);
	return io_thread_start(&made->thread, "copse-reserve", wakeup);
}

void reserve_close(struct reserve *reserve)
{
	if (!reserve)
		return;
	io_thread_stop(reserve->thread);
	file_close(reserve->fd);
	pthread_mutex_destroy(&reserve->mutex);
	free(reserve);
}

uint64_t reserve_allocated(const struct reserve *reserve)
{
	return reserve->allocated;
}

bool reserve_short(const struct reserve *reserve)
{
	return reserve->is_short;
}

usec reserve_run(struct reserve *reserve, usec now)
{
	if (!reserve->is_short)
		return NEVER;
	if (now >= reserve->replenish_due) {
		reserve->replenish_due = now + REPLENISH_INTERVAL;
		io_thread_submit(reserve->thread, &reserve->replenish);
	}
	return reserve->replenish_due;
}

void reserve_set_blocking(struct reserve *reserve, bool blocking)
{
	reserve->blocking = blocking;
}

/* Release twice as much at each try, since a checkpoint starts over each time. Returns whether any was
 * released. */
static bool release_room(struct reserve *reserve, struct reserve_use *use)
{
	pthread_mutex_lock(&reserve->mutex);
	uint64_t before = reserve->allocated;

	reserve->active_uses += use->given == 0;
	use->given = LESSER(GREATER(2 * use->given, STEP), reserve->size);
	shrink(reserve, use->given);
	bool gave = reserve->allocated < before;

	reserve->is_short = true;
	pthread_mutex_unlock(&reserve->mutex);
	/* A journalling file system reuses freed blocks only once its journal has committed. */
	if (gave)
		fsync(reserve->fd);
	wakeup_signal(reserve->wakeup);
	return gave;
}

bool reserve_retry(struct reserve *reserve, struct reserve_use *use)
{
	int cause = errno;
	bool again = lacks_room(cause) && release_room(reserve, use);

	if (!again && (lacks_room(cause) || lacks_resources(cause))) {
		again = reserve->blocking && !reserve->wakeup->failed;
		if (again)
			usleep(PAUSE);
	}
	errno = cause;
	return again;
}

void reserve_end_use(struct reserve *reserve, const struct reserve_use *use)
{
	if (use->given == 0)
		return;
	pthread_mutex_lock(&reserve->mutex);
	reserve->active_uses--;
	pthread_mutex_unlock(&reserve->mutex);
}
