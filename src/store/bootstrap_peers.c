/* Writes the bootstrap peers on a thread, and reads them back with their checksum. */
#include "store/bootstrap_peers.h"

#include "store/file.h"
#include "store/io_thread.h"
#include "store/segment_record.h"

#include <endian.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define DRAFT_FILE "lifeline.new"
#define CHECKSUM_SIZE sizeof(uint64_t) /* The checksum ends each file. */

static const char *const FILES[BOOTSTRAP_PARTS] = {
	[BOOTSTRAP_MEMBERS] = "lifeline", [BOOTSTRAP_ADDRESSES] = "addresses"};

struct bootstrap_peers {
	int directory;
	struct io_thread *thread;
	struct io_job job;
	struct buffer *_Atomic next[BOOTSTRAP_PARTS]; /* The newest content that is not written yet. */
};

/* If a write fails, the previous file stays, as the best that is known. */
static void write_next(struct io_job *job)
{
	struct bootstrap_peers *bootstrap = CONTAINER_OF(job, struct bootstrap_peers, job);

	for (size_t part = 0; part < BOOTSTRAP_PARTS; part++) {
		struct buffer *content = atomic_exchange(&bootstrap->next[part], NULL);

		if (content && file_save(bootstrap->directory, DRAFT_FILE, buffer_slice(content)))
			file_rename(bootstrap->directory, DRAFT_FILE, FILES[part]);
		buffer_unref(content);
	}
}

int bootstrap_peers_open(struct bootstrap_peers **bootstrap, int directory, struct wakeup *wakeup)
{
	struct bootstrap_peers *made = *bootstrap = allocate(sizeof(*made));

	made->directory = directory;
	made->job.run = write_next;
	return io_thread_start(&made->thread, "copse-bootstrap", wakeup);
}

void bootstrap_peers_close(struct bootstrap_peers *bootstrap)
{
	if (bootstrap)
		io_thread_stop(bootstrap->thread);
	free(bootstrap);
}

void bootstrap_peers_save(struct bootstrap_peers *bootstrap, enum bootstrap_part part, struct slice bytes)
{
	struct buffer *content = buffer_new(bytes.size + CHECKSUM_SIZE);
	uint64_t checksum = htole64(segment_record_checksum(bytes));

	memcpy(mempcpy(content->data, bytes.data, bytes.size), &checksum, CHECKSUM_SIZE);
	buffer_unref(atomic_exchange(&bootstrap->next[part], content));
	io_thread_submit(bootstrap->thread, &bootstrap->job);
}

static struct buffer *read_verified(int fd)
{
	struct stat info;
	uint64_t checksum;

	if (fstat(fd, &info) < 0 || (uint64_t)info.st_size - CHECKSUM_SIZE > DISK_VALUE_MAX)
		return NULL;
	struct buffer *bytes = buffer_new((size_t)info.st_size - CHECKSUM_SIZE);

	if (file_read(fd, bytes->data, bytes->size, 0) &&
	    file_read(fd, (uint8_t *)&checksum, CHECKSUM_SIZE, bytes->size) &&
	    le64toh(checksum) == segment_record_checksum(buffer_slice(bytes)))
		return bytes;
	buffer_unref(bytes);
	return NULL;
}

struct buffer *store_read_bootstrap_peers(const char *path, enum bootstrap_part part)
{
	int directory = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
	int fd = directory < 0 ? -1 : openat(directory, FILES[part], O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	struct buffer *bytes = fd < 0 ? NULL : read_verified(fd);

	file_close(fd);
	file_close(directory);
	return bytes;
}
