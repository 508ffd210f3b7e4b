/* Writes rescued files on a thread. Each burst of them is an event, with a directory of its own. */
#include "store/rescuer.h"

#include "store/file.h"
#include "store/io_thread.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define RESCUED_DIRECTORY "rescued"
#define EVENT_PAUSE_S 10 /* A file that comes this long after the last belongs to a new event. */
#define EVENTS_MAX 10000 /* The most events that can be named after the same second. */
/* Counting files takes a descriptor for each level. A directory that lies deeper than this counts as one
 * file. */
#define COUNT_DEPTH_MAX 128
#define PART_SIZE ((uint64_t)1024 * MIB) /* Any file system allows a file of this size. */
#define PART_NAME_KEPT 200

struct rescuer {
	int directory;
	struct wakeup *wakeup;
	struct io_thread *thread;
	struct io_job recount;
	LIST_HEAD(, rescue) unfinished; /* Only the loop uses this. */
	_Atomic int64_t backlog;
	_Atomic uint64_t count;
	atomic_int error;

	/* Only the thread uses these. */
	int event;
	unsigned begun;
	time_t last_active;
};

struct rescue {
	struct rescuer *rescuer;
	LIST_ENTRY(rescue) link;
	struct io_job begin, end;
	char *path;
	uint32_t mode;
	uint64_t size;

	/* Only the thread uses these. */
	int parent, fd;
	unsigned number; /* Tells apart the part files of files whose long names start alike. */
	char name[NAME_MAX + 1];
	char *target; /* The target, if this is a symbolic link. */
	int error;
};

struct write_job {
	struct io_job job;
	struct rescue *rescue;
	uint64_t offset;
	size_t size;
	uint8_t data[];
};

static time_t uptime_seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_BOOTTIME, &now);
	return now.tv_sec;
}

static bool start_event(struct rescuer *rescuer)
{
	int rescued = file_make_directory(rescuer->directory, RESCUED_DIRECTORY);
	time_t now = time(NULL);
	char name[NAME_MAX + 1];
	struct tm parts;
	size_t length = strftime(name, sizeof(name), "%Y-%m-%dT%H-%M-%SZ", gmtime_r(&now, &parts));

	file_close(rescuer->event);
	rescuer->event = -1;
	for (int n = 2; rescued >= 0 && n <= EVENTS_MAX; n++) {
		if (mkdirat(rescued, name, S_IRWXU) == 0) {
			rescuer->event = fsync(rescued) == 0 ? file_open_directory(rescued, name) : -1;
			break;
		}
		if (errno != EEXIST)
			break;
		snprintf(name + length, sizeof(name) - length, ".%d", n);
	}
	file_close(rescued);
	return rescuer->event >= 0;
}

/* Take the first name off a path. */
static bool take_name(const char **path, char name[NAME_MAX + 1])
{
	size_t length = strcspn(*path, "/");

	snprintf(name, NAME_MAX + 1, "%.*s", (int)LESSER(length, NAME_MAX), *path);
	*path += length + strspn(*path + length, "/");
	errno = length > NAME_MAX ? ENAMETOOLONG : EINVAL;
	return length > 0 && length <= NAME_MAX && strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

/* Create the file and its directories in the current event. For a symbolic link, an empty file reserves the
 * name. */
static bool create(struct rescue *rescue)
{
	const char *rest = rescue->path;

	file_close(rescue->parent);
	rescue->parent = file_open_directory(rescue->rescuer->event, ".");
	while (rescue->parent >= 0 && take_name(&rest, rescue->name)) {
		if (!*rest) {
			rescue->fd = S_ISDIR(rescue->mode) ? file_make_directory(rescue->parent, rescue->name)
							   : openat(rescue->parent, rescue->name,
								    O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
								    S_IRUSR | S_IWUSR);
			return rescue->fd >= 0;
		}
		int below = file_make_directory(rescue->parent, rescue->name);

		file_close(rescue->parent);
		rescue->parent = below;
	}
	return false;
}

static void begin_run(struct io_job *job)
{
	struct rescue *rescue = CONTAINER_OF(job, struct rescue, begin);
	struct rescuer *rescuer = rescue->rescuer;
	bool ongoing = rescuer->event >= 0 && uptime_seconds() - rescuer->last_active < EVENT_PAUSE_S;
	bool made = ongoing && create(rescue);

	/* If the path is taken, or the user has deleted the event's directory, a new event begins. */
	if (!made && (!ongoing || errno == EEXIST || errno == ENOTDIR || errno == ELOOP || errno == ENOENT))
		made = start_event(rescuer) && create(rescue);
	rescue->error = made ? 0 : errno;
	rescue->number = ++rescuer->begun;
	if (S_ISLNK(rescue->mode))
		rescue->target = allocate(PATH_MAX);
	rescuer->last_active = uptime_seconds();
}

static void reduce_backlog(struct rescuer *rescuer, int64_t backlog)
{
	rescuer->last_active = uptime_seconds();
	rescuer->backlog -= backlog;
	wakeup_signal(rescuer->wakeup);
}

/* A volume's files may be larger than this file system allows. What lies beyond goes to part files beside the
 * first, each named after the offset at which it starts. */
static bool write_part_file(struct rescue *rescue, const struct write_job *piece)
{
	uint64_t start = piece->offset / PART_SIZE * PART_SIZE;
	char name[NAME_MAX + 1];

	snprintf(name, sizeof(name), "%.*s.%u.from-%llu", PART_NAME_KEPT, rescue->name, rescue->number,
		 (unsigned long long)start);
	int fd = openat(rescue->parent, name, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, S_IRUSR | S_IWUSR);
	bool done = fd >= 0 && file_write(fd, slice_of(piece->data, piece->size), piece->offset - start) &&
		    fdatasync(fd) == 0;

	file_close(fd);
	return done;
}

static int write_piece(struct rescue *rescue, const struct write_job *piece)
{
	if (!rescue->target)
		return file_write(rescue->fd, slice_of(piece->data, piece->size), piece->offset) ||
				       (errno == EFBIG && write_part_file(rescue, piece))
			       ? 0
			       : errno;
	if (piece->offset >= PATH_MAX || piece->size >= PATH_MAX - piece->offset)
		return ENAMETOOLONG;
	memcpy(rescue->target + piece->offset, piece->data, piece->size);
	return 0;
}

static void piece_run(struct io_job *job)
{
	struct write_job *piece = CONTAINER_OF(job, struct write_job, job);
	struct rescue *rescue = piece->rescue;

	if (!rescue->error)
		rescue->error = write_piece(rescue, piece);
	reduce_backlog(rescue->rescuer, (int64_t)piece->size);
	free(piece);
}

static bool complete(struct rescue *rescue)
{
	if (rescue->target) {
		if (unlinkat(rescue->parent, rescue->name, 0) < 0 ||
		    symlinkat(rescue->target, rescue->parent, rescue->name) < 0)
			return false;
	} else if (!S_ISDIR(rescue->mode)) {
		if ((ftruncate(rescue->fd, (off_t)rescue->size) < 0 && errno != EFBIG) ||
		    fchmod(rescue->fd, (rescue->mode & ACCESSPERMS) | S_IRUSR) < 0)
			return false;
	}
	return fsync(rescue->fd) == 0 && fsync(rescue->parent) == 0;
}

static void end_run(struct io_job *job)
{
	struct rescue *rescue = CONTAINER_OF(job, struct rescue, end);
	struct rescuer *rescuer = rescue->rescuer;

	if (!rescue->error && !complete(rescue))
		rescue->error = errno;
	if (rescue->error)
		rescuer->error = rescue->error;
	else if (!S_ISDIR(rescue->mode))
		rescuer->count++;
	file_close(rescue->fd);
	file_close(rescue->parent);
	free(rescue->target);
	free(rescue->path);
	free(rescue);
	reduce_backlog(rescuer, 1);
}

static uint64_t count_files(int parent, const char *name, int depth)
{
	DIR *listing = depth < COUNT_DEPTH_MAX ? file_list_directory(parent, name) : NULL;
	uint64_t count = 0;

	if (!listing)
		return depth > 0;
	for (struct dirent *entry; (entry = file_next_entry(listing));) {
		bool may_hold_more = entry->d_type == DT_DIR || entry->d_type == DT_UNKNOWN;

		count += may_hold_more ? count_files(dirfd(listing), entry->d_name, depth + 1) : 1;
	}
	closedir(listing);
	return count;
}

static void recount_run(struct io_job *job)
{
	struct rescuer *rescuer = CONTAINER_OF(job, struct rescuer, recount);

	/* A file that is being saved would be counted here and again at its end. */
	if (rescuer->backlog == 0)
		rescuer->count = count_files(rescuer->directory, RESCUED_DIRECTORY, 0);
}

int rescuer_open(struct rescuer **rescuer, int directory, struct wakeup *wakeup)
{
	struct rescuer *made = *rescuer = allocate(sizeof(*made));

	made->directory = directory;
	made->wakeup = wakeup;
	made->event = -1;
	made->recount.run = recount_run;
	recount_run(&made->recount);
	return io_thread_start(&made->thread, "copse-rescue", wakeup);
}

void rescuer_close(struct rescuer *rescuer)
{
	if (!rescuer)
		return;
	while (!LIST_EMPTY(&rescuer->unfinished))
		rescuer_end(LIST_FIRST(&rescuer->unfinished));
	io_thread_stop(rescuer->thread);
	file_close(rescuer->event);
	free(rescuer);
}

struct rescue *rescuer_begin(struct rescuer *rescuer, const char *path, uint32_t mode, uint64_t size)
{
	struct rescue *rescue = allocate(sizeof(*rescue));

	*rescue = (struct rescue){
		.rescuer = rescuer,
		.begin.run = begin_run,
		.end.run = end_run,
		.path = duplicate(path, strlen(path) + 1),
		.mode = mode,
		.size = size,
		.parent = -1,
		.fd = -1,
	};
	LIST_INSERT_HEAD(&rescuer->unfinished, rescue, link);
	rescuer->backlog++;
	io_thread_submit(rescuer->thread, &rescue->begin);
	return rescue;
}

void rescuer_write(struct rescue *rescue, uint64_t offset, struct slice bytes)
{
	if (bytes.size == 0)
		return;
	struct write_job *piece = reallocate(NULL, 1, sizeof(*piece) + bytes.size);

	*piece = (struct write_job){
		.job.run = piece_run, .rescue = rescue, .offset = offset, .size = bytes.size};
	memcpy(piece->data, bytes.data, bytes.size);
	rescue->rescuer->backlog += (int64_t)bytes.size;
	io_thread_submit(rescue->rescuer->thread, &piece->job);
}

void rescuer_end(struct rescue *rescue)
{
	LIST_REMOVE(rescue, link);
	io_thread_submit(rescue->rescuer->thread, &rescue->end);
}

int64_t rescuer_backlog(struct rescuer *rescuer)
{
	/* Read the backlog before the error, so that a backlog of 0 is never reported before the error of its
	 * last file. */
	int64_t backlog = rescuer->backlog;
	int error = atomic_exchange(&rescuer->error, 0);

	return error ? -error : backlog;
}

uint64_t rescuer_count(struct rescuer *rescuer)
{
	io_thread_submit(rescuer->thread, &rescuer->recount);
	return rescuer->count;
}
