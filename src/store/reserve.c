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
#define STEP MIB        /* Small, since whatever filled the device may take it first. */
#define SLACK (2 * MIB) /* Left free, for the daemon's own small files. */
#define REFILL_INTERVAL MILLISECONDS(500)
#define PAUSE MILLISECONDS(100)

struct reserve {
	struct alarm *alarm;
	uint64_t size; /* When whole. */
	struct worker *worker;
	struct job refill;
	usec refill_due; /* The loop's. */
	atomic_bool patient;

	/* Changed under the mutex. */
	pthread_mutex_t mutex;
	int fd;
	unsigned needs;
	_Atomic uint64_t held;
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

static void give_up(struct reserve *reserve, uint64_t bytes)
{
	uint64_t kept = reserve->held - LESSER(bytes, reserve->held);

	if (ftruncate(reserve->fd, (off_t)kept) == 0)
		reserve->held = kept;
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

	while (reserve->held < reserve->size && !cause && free_bytes(reserve->fd) >= STEP + SLACK) {
		cause = posix_fallocate(reserve->fd, (off_t)reserve->held, STEP);
		if (cause)
			give_up(reserve, SLACK); /* The count was wrong, as it is under a quota. */
		else
			reserve->held += STEP;
	}
	/* Where no reserve can be had at all, the store does without. */
	reserve->is_short = reserve->held < reserve->size && (!cause || lacks_room(cause));
}

static void refill_run(struct job *job)
{
	struct reserve *reserve = CONTAINER_OF(job, struct reserve, refill);

	pthread_mutex_lock(&reserve->mutex);
	uint64_t before = reserve->held;

	if (reserve->needs == 0)
		fill(reserve);
	if (reserve->held > before || !reserve->is_short)
		alarm_wake(reserve->alarm);
	pthread_mutex_unlock(&reserve->mutex);
}

/* For file systems that lack O_TMPFILE. */
static int open_and_unlink(int directory)
{
	int fd = openat(directory, RESERVE_FILE, O_RDWR | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC,
			S_IRUSR | S_IWUSR);

	if (fd >= 0)
		unlinkat(directory, RESERVE_FILE, 0);
	return fd;
}

int reserve_open(struct reserve **reserve, int directory, uint64_t size, struct alarm *alarm)
{
	struct reserve *made = *reserve = allocate(sizeof(*made));

	made->alarm = alarm;
	made->size = size;
	made->refill.run = refill_run;
	pthread_mutex_init(&made->mutex, NULL);
	made->fd = openat(directory, ".", O_RDWR | O_TMPFILE | O_CLOEXEC, S_IRUSR | S_IWUSR);
	if (made->fd < 0)
		made->fd = open_and_unlink(directory);
	/* With no inode to spare, the store can still be read. */
	if (made->fd < 0 && !lacks_room(errno))
		return alarm_fail_call(alarm, "set room aside");
	fill(made);
	return worker_start(&made->worker, "copse-reserve", alarm);
}

void reserve_close(struct reserve *reserve)
{
	if (!reserve)
		return;
	worker_stop(reserve->worker);
	file_close(reserve->fd);
	pthread_mutex_destroy(&reserve->mutex);
	free(reserve);
}

uint64_t reserve_held(const struct reserve *reserve)
{
	return reserve->held;
}

bool reserve_short(const struct reserve *reserve)
{
	return reserve->is_short;
}

usec reserve_run(struct reserve *reserve, usec now)
{
	if (!reserve->is_short)
		return NEVER;
	if (now >= reserve->refill_due) {
		reserve->refill_due = now + REFILL_INTERVAL;
		worker_submit(reserve->worker, &reserve->refill);
	}
	return reserve->refill_due;
}

void reserve_set_patience(struct reserve *reserve, bool patient)
{
	reserve->patient = patient;
}

/* Twice as much each time, since a checkpoint starts over at each try. Returns whether there was any. */
static bool draw(struct reserve *reserve, struct need *need)
{
	pthread_mutex_lock(&reserve->mutex);
	uint64_t before = reserve->held;

	reserve->needs += need->given == 0;
	need->given = LESSER(GREATER(2 * need->given, STEP), reserve->size);
	give_up(reserve, need->given);
	bool gave = reserve->held < before;

	reserve->is_short = true;
	pthread_mutex_unlock(&reserve->mutex);
	/* A journal lets freed blocks be used again only once it has committed. */
	if (gave)
		fsync(reserve->fd);
	alarm_wake(reserve->alarm);
	return gave;
}

bool reserve_retry(struct reserve *reserve, struct need *need)
{
	int cause = errno;
	bool again = lacks_room(cause) && draw(reserve, need);

	if (!again && (lacks_room(cause) || lacks_resources(cause))) {
		again = reserve->patient && !reserve->alarm->failed;
		if (again)
			usleep(PAUSE);
	}
	errno = cause;
	return again;
}

void reserve_settle(struct reserve *reserve, const struct need *need)
{
	if (need->given == 0)
		return;
	pthread_mutex_lock(&reserve->mutex);
	reserve->needs--;
	pthread_mutex_unlock(&reserve->mutex);
}
