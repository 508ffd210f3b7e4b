/* Lists the segments, caches their descriptors, and prefetches cold blobs on a thread. */
#include "store/segments.h"

#include "store/file.h"
#include "store/io_thread.h"
#include "store/reserve.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define NAME_LENGTH 8 /* Hexadecimal digits of an id. */
/* This many segments are kept open. That covers 2 GiB, and leaves most of the usual 1024 descriptors to
 * links. */
#define DESCRIPTORS_MAX 64
/* After a prefetch has failed, this many reads get EIO before it is tried again. A repair must see the blob
 * fail more than once. */
#define FAILED_READS_MAX 64
/* The most cold blobs that are prefetched at once. Further readers wait for the next wake-up. */
#define PREFETCHES_MAX 64
/* A reader that found no free descriptor is woken to try again after this long. */
#define DESCRIPTOR_PAUSE MILLISECONDS(10)

struct segment_entry {
	uint32_t id;
	bool hidden;
	uint64_t size;
};

struct descriptor {
	uint32_t segment; /* 0: unused. */
	int fd;
};

enum prefetch_state { PREFETCH_FREE, PREFETCH_WAITING, PREFETCH_CACHED, PREFETCH_FAILED };

/* A prefetch brings one blob into the page cache. */
struct prefetch {
	struct io_job job;
	struct segments *segments;
	struct blob blob;
	unsigned failed_reads;
	_Atomic enum prefetch_state state;
};

struct segments {
	int directory;
	struct wakeup *wakeup;
	struct segment_entry *list; /* In order of id. */
	size_t count, capacity;
	uint64_t listed_size;
	struct descriptor descriptors[DESCRIPTORS_MAX]; /* Indexed by id modulo their number. */
	bool always_waits;                              /* The file system lacks RWF_NOWAIT. */
	struct io_thread *prefetcher;
	struct prefetch prefetches[PREFETCHES_MAX];
	size_t next_prefetch;
};

static void name_of(uint32_t id, char name[NAME_LENGTH + 1])
{
	snprintf(name, NAME_LENGTH + 1, "%08x", id);
}

static uint32_t id_of(const char *name)
{
	bool ours = strlen(name) == NAME_LENGTH && strspn(name, "0123456789abcdef") == NAME_LENGTH;

	return ours ? (uint32_t)strtoul(name, NULL, 16) : 0;
}

int segment_file_open(int directory, uint32_t id, int flags)
{
	char name[NAME_LENGTH + 1];

	name_of(id, name);
	return openat(directory, name, flags | O_CLOEXEC | O_NOFOLLOW, S_IRUSR | S_IWUSR);
}

int segment_file_remove(int directory, uint32_t id)
{
	char name[NAME_LENGTH + 1];

	name_of(id, name);
	return unlinkat(directory, name, 0);
}

bool segment_file_make(int directory, uint32_t id)
{
	int fd = segment_file_open(directory, id, O_WRONLY | O_CREAT);
	bool done = fd >= 0 && fsync(fd) == 0 && fsync(directory) == 0;

	file_close(fd);
	return done;
}

void segments_link(const struct segments *segments, uint32_t first, int directory)
{
	char name[NAME_LENGTH + 1];

	for (size_t at = 0; at < segments->count; at++) {
		name_of(segments->list[at].id, name);
		if (segments->list[at].id >= first)
			linkat(segments->directory, name, directory, name, 0);
	}
}

static uint64_t id_of_segment(const void *entry)
{
	return ((const struct segment_entry *)entry)->id;
}

/* Returns the index of the first segment whose id is at least `id`. */
static size_t segment_index(const struct segments *segments, uint64_t id)
{
	return lower_bound(segments->list, segments->count, sizeof(*segments->list), id, id_of_segment);
}

static struct segment_entry *find(const struct segments *segments, uint32_t id)
{
	size_t at = segment_index(segments, id);

	return at < segments->count && segments->list[at].id == id ? &segments->list[at] : NULL;
}

static void add(struct segments *segments, uint32_t id, uint64_t size)
{
	if (segments->count == segments->capacity) {
		segments->capacity = 2 * segments->capacity + 1;
		segments->list = reallocate(segments->list, segments->capacity, sizeof(*segments->list));
	}
	segments->list[segments->count++] = (struct segment_entry){.id = id, .size = size};
	segments->listed_size += size;
}

static int by_id(const void *a, const void *b)
{
	const struct segment_entry *left = a, *right = b;

	return (left->id > right->id) - (left->id < right->id);
}

static int scan(struct segments *segments)
{
	DIR *listing = file_list_directory(segments->directory, ".");
	struct stat info;

	if (!listing)
		return wakeup_fail_errno(segments->wakeup, "list the segments");
	for (struct dirent *entry; (entry = file_next_entry(listing));) {
		uint32_t id = id_of(entry->d_name);

		if (!id)
			continue;
		if (fstatat(segments->directory, entry->d_name, &info, AT_SYMLINK_NOFOLLOW) < 0)
			break;
		add(segments, id, (uint64_t)info.st_size);
	}
	int result = errno ? wakeup_fail_errno(segments->wakeup, "list the segments") : 0;

	closedir(listing);
	if (segments->count)
		qsort(segments->list, segments->count, sizeof(*segments->list), by_id);
	return result;
}

int segments_open(struct segments **segments, int directory, struct wakeup *wakeup)
{
	struct segments *made = *segments = allocate(sizeof(*made));

	made->directory = directory;
	made->wakeup = wakeup;
	int result = scan(made);

	return result < 0 ? result : io_thread_start(&made->prefetcher, "copse-fetch", wakeup);
}

static void descriptor_close(struct descriptor *descriptor)
{
	if (descriptor->segment)
		close(descriptor->fd);
	descriptor->segment = 0;
}

static void close_descriptors(struct segments *segments)
{
	for (size_t n = 0; n < DESCRIPTORS_MAX; n++)
		descriptor_close(&segments->descriptors[n]);
}

void segments_close(struct segments *segments)
{
	if (!segments)
		return;
	io_thread_stop(segments->prefetcher);
	close_descriptors(segments);
	free(segments->list);
	free(segments);
}

uint32_t segments_last(const struct segments *segments)
{
	return segments->count ? segments->list[segments->count - 1].id : 0;
}

uint64_t segments_size(const struct segments *segments)
{
	return segments->listed_size;
}

void segments_set_last(struct segments *segments, uint32_t id, uint64_t size)
{
	if (id != segments_last(segments))
		add(segments, id, 0);
	struct segment_entry *last = &segments->list[segments->count - 1];

	segments->listed_size += size - last->size;
	last->size = size;
}

bool segments_next(const struct segments *segments, uint32_t after, struct segment *segment)
{
	for (size_t at = segment_index(segments, (uint64_t)after + 1); at < segments->count; at++) {
		const struct segment_entry *listed = &segments->list[at];

		if (!listed->hidden) {
			*segment = (struct segment){listed->id, listed->size, at + 1 < segments->count};
			return true;
		}
	}
	return false;
}

bool segments_hide(struct segments *segments, uint32_t id)
{
	struct segment_entry *listed = find(segments, id);

	if (!listed || listed->hidden || id == segments_last(segments))
		return false;
	listed->hidden = true;

	return true;
}

void segments_forget(struct segments *segments, uint32_t id)
{
	struct descriptor *descriptor = &segments->descriptors[id % DESCRIPTORS_MAX];
	size_t at = segment_index(segments, id);

	if (descriptor->segment == id)
		descriptor_close(descriptor);
	segments->listed_size -= segments->list[at].size;
	segments->count--;
	memmove(&segments->list[at], &segments->list[at + 1],
		(segments->count - at) * sizeof(*segments->list));
}

static int descriptor_of(struct segments *segments, uint32_t id)
{
	struct descriptor *descriptor = &segments->descriptors[id % DESCRIPTORS_MAX];

	if (id && descriptor->segment == id)
		return descriptor->fd;
	if (!find(segments, id))
		return -ENOENT;
	descriptor_close(descriptor);
	int fd = segment_file_open(segments->directory, id, O_RDONLY);

	if (fd < 0 && lacks_resources(errno)) {
		close_descriptors(segments);
		fd = segment_file_open(segments->directory, id, O_RDONLY);
	}
	if (fd < 0)
		return -errno;
	*descriptor = (struct descriptor){id, fd};
	return fd;
}

static void prefetch_run(struct io_job *job)
{
	struct prefetch *prefetch = CONTAINER_OF(job, struct prefetch, job);
	struct segments *segments = prefetch->segments;
	uint8_t scratch[DISK_BLOB_MAX];
	int fd = segment_file_open(segments->directory, prefetch->blob.segment, O_RDONLY);
	/* If no descriptor is free, the prefetch counts as done: the reader then uses its own, and waits for
	 * the device. */
	bool read = fd >= 0 && file_read(fd, scratch, prefetch->blob.size, prefetch->blob.offset);
	bool lacked = !read && lacks_resources(errno), failed = fd >= 0 && !read && !lacked;

	if (lacked)
		usleep(DESCRIPTOR_PAUSE);
	file_close(fd);
	prefetch->state = failed ? PREFETCH_FAILED : PREFETCH_CACHED;
	wakeup_signal(segments->wakeup);
}

static void prefetch_start(struct segments *segments, const struct blob *blob)
{
	struct prefetch *prefetch = &segments->prefetches[segments->next_prefetch];

	/* Prefetches end in order, so if the oldest still waits, all do. */
	if (prefetch->state == PREFETCH_WAITING)
		return;
	segments->next_prefetch = (segments->next_prefetch + 1) % PREFETCHES_MAX;
	prefetch->job.run = prefetch_run;
	prefetch->segments = segments;
	prefetch->blob = *blob;
	prefetch->failed_reads = 0;
	prefetch->state = PREFETCH_WAITING;
	io_thread_submit(segments->prefetcher, &prefetch->job);
}

static int read_waiting(struct segments *segments, int fd, const struct blob *blob, uint8_t *out)
{
	if (file_read(fd, out, blob->size, blob->offset))
		return 0;
	if (!lacks_resources(errno))
		return -EIO;
	prefetch_start(segments, blob);
	return -EAGAIN;
}

/* A blob that has been prefetched is read even if the cache has dropped it since, so that no reader
 * starves. */
static int read_cold(struct segments *segments, int fd, const struct blob *blob, uint8_t *out)
{
	for (struct prefetch *prefetch = segments->prefetches;
	     prefetch < segments->prefetches + PREFETCHES_MAX; prefetch++) {
		enum prefetch_state state = prefetch->state;

		if (state == PREFETCH_FREE || prefetch->blob.segment != blob->segment ||
		    prefetch->blob.offset != blob->offset)
			continue;
		if (state == PREFETCH_WAITING)
			return -EAGAIN;
		if (state == PREFETCH_CACHED || ++prefetch->failed_reads == FAILED_READS_MAX)
			prefetch->state = PREFETCH_FREE;
		return state == PREFETCH_CACHED ? read_waiting(segments, fd, blob, out) : -EIO;
	}
	prefetch_start(segments, blob);
	return -EAGAIN;
}

int segments_read(struct segments *segments, const struct blob *blob, uint8_t *out)
{
	int fd = descriptor_of(segments, blob->segment);

	if (fd < 0 && lacks_resources(-fd)) {
		prefetch_start(segments, blob);
		return -EAGAIN;
	}
	if (fd < 0)
		return -EIO;
	if (!segments->always_waits) {
		struct iovec whole = {out, blob->size};
		ssize_t got = preadv2(fd, &whole, 1, blob->offset, RWF_NOWAIT);

		if (got == (ssize_t)blob->size)
			return 0;
		if (got >= 0 || (errno != EOPNOTSUPP && errno != ENOSYS))
			return read_cold(segments, fd, blob, out);
		segments->always_waits = true;
	}
	return read_waiting(segments, fd, blob, out);
}
