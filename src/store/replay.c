#include "store/replay.h"

#include "store/batch.h"
#include "store/file.h"
#include "store/segments.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

struct replayer {
	struct mark *mark;
	struct memtable *table;
	struct alarm *alarm;
	const char *harm;
};

static int end_in(struct replayer *replayer, const char *harm)
{
	replayer->harm = harm;
	return 0;
}

/* The segment from the mark on, as the device has it: after a failed flush, the page cache may hold bytes
 * that it will never write. */
static int load(struct replayer *replayer, int fd, struct buffer **bytes)
{
	uint32_t offset = replayer->mark->offset;
	struct stat info;

	if (fdatasync(fd) < 0 || fstat(fd, &info) < 0)
		return alarm_fail_call(replayer->alarm, "flush the log to its device");
	if (info.st_size < offset)
		return end_in(replayer, "truncated");
	if (info.st_size > UINT32_MAX)
		return end_in(replayer, "too large");
	posix_fadvise(fd, offset, 0, POSIX_FADV_DONTNEED);
	*bytes = buffer_new((size_t)info.st_size - offset);
	if (!file_read(fd, (*bytes)->data, (*bytes)->size, offset))
		return alarm_fail_call(replayer->alarm, "read the log");
	return 1;
}

/* Returns 1 if the log goes on in the next segment. */
static int apply(struct replayer *replayer, struct slice rest, bool last)
{
	struct mark *mark = replayer->mark;

	for (struct record record;;) {
		if (!record_decode(mark, rest, &record)) {
			if (last && !record_find_witness(mark, rest))
				return 0;
			if (!record_skip_blob(mark, rest, &record))
				return end_in(replayer, "damaged in a part that was synced");
		}
		struct slice body = slice_of(rest.data + RECORD_HEADER_SIZE, record.size);

		if (record.kind == RECORD_END)
			return 1;
		if (record.kind == RECORD_BATCH && !batch_apply(body, replayer->table))
			return alarm_fail(replayer->alarm, -EUCLEAN,
					  SEGMENTS_DIRECTORY
					  "/%08x is malformed\nrestore the store from a backup",
					  mark->segment);
		rest = slice_of(body.data + body.size, rest.size - RECORD_HEADER_SIZE - body.size);
	}
}

static int replay_segment(struct replayer *replayer, int directory, bool last)
{
	struct buffer *bytes = NULL;
	int fd = segment_file_open(directory, replayer->mark->segment, O_RDWR);

	if (fd < 0)
		return errno == ENOENT ? end_in(replayer, "missing")
				       : alarm_fail_call(replayer->alarm, "open the log");
	int result = load(replayer, fd, &bytes);

	if (bytes && result > 0)
		result = apply(replayer, buffer_slice(bytes), last);
	buffer_unref(bytes);
	close(fd);
	return result;
}

int replay(int directory, uint32_t last, struct mark *mark, struct memtable *table, const char **harm,
	   struct alarm *alarm)
{
	struct replayer replayer = {mark, table, alarm, NULL};
	int result;

	do
		result = replay_segment(&replayer, directory, mark->segment == last);
	while (result > 0 && mark->segment <= last);
	*harm = replayer.harm;
	return LESSER(result, 0);
}
