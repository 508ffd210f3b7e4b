#include "store/bootstrap_peers.h"

#include "store/file.h"
#include "store/io_thread.h"
#include "store/segment_record.h"

#include <endian.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define LIFELINE_DRAFT "lifeline.new"
#define CHECKSUM_SIZE sizeof(uint64_t) /* After the bytes. */

static const char *const FILES[LIFELINE_PARTS] = {
	[LIFELINE_MEMBERS] = "lifeline", [LIFELINE_ADDRESSES] = "addresses"};

struct lifeline {
	int directory;
	struct worker *worker;
	struct job job;
	struct buffer *_Atomic next[LIFELINE_PARTS]; /* The newest that is not written yet. */
};

/* After a failure the one before stays, which is the best there is. */
static void write_next(struct job *job)
{
	struct lifeline *lifeline = CONTAINER_OF(job, struct lifeline, job);

	for (size_t part = 0; part < LIFELINE_PARTS; part++) {
		struct buffer *content = atomic_exchange(&lifeline->next[part], NULL);

		if (content && file_save(lifeline->directory, LIFELINE_DRAFT, buffer_slice(content)))
			file_rename(lifeline->directory, LIFELINE_DRAFT, FILES[part]);
		buffer_unref(content);
	}
}

int lifeline_open(struct lifeline **lifeline, int directory, struct alarm *alarm)
{
	struct lifeline *made = *lifeline = allocate(sizeof(*made));

	made->directory = directory;
	made->job.run = write_next;
	return worker_start(&made->worker, "copse-lifeline", alarm);
}

void lifeline_close(struct lifeline *lifeline)
{
	if (lifeline)
		worker_stop(lifeline->worker);
	free(lifeline);
}

void lifeline_keep(struct lifeline *lifeline, enum lifeline_part part, struct slice bytes)
{
	struct buffer *content = buffer_new(bytes.size + CHECKSUM_SIZE);
	uint64_t checksum = htole64(record_checksum(bytes));

	memcpy(mempcpy(content->data, bytes.data, bytes.size), &checksum, CHECKSUM_SIZE);
	buffer_unref(atomic_exchange(&lifeline->next[part], content));
	worker_submit(lifeline->worker, &lifeline->job);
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
	    le64toh(checksum) == record_checksum(buffer_slice(bytes)))
		return bytes;
	buffer_unref(bytes);
	return NULL;
}

struct buffer *store_read_lifeline(const char *path, enum lifeline_part part)
{
	int directory = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
	int fd = directory < 0 ? -1 : openat(directory, FILES[part], O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	struct buffer *bytes = fd < 0 ? NULL : read_verified(fd);

	file_close(fd);
	file_close(directory);
	return bytes;
}
