/* Replays the log one segment at a time, and tells a torn tail from damage. */
#include "store/replay.h"

#include "store/batch.h"
#include "store/file.h"
#include "store/segments.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

struct replayer {
	struct log_position *position;
	struct memtable *table;
	struct wakeup *wakeup;
	const char *damage;
};

static int note_damage(struct replayer *replayer, const char *damage)
{
	replayer->damage = damage;
	return 0;
}

/* Read the segment from the position on. This drops it from the page cache first, since after a failed flush
 * the cache may have bytes that the device will never get. */
static int load(struct replayer *replayer, int fd, struct buffer **bytes)
{
	uint32_t offset = replayer->position->offset;
	struct stat info;

	if (fdatasync(fd) < 0 || fstat(fd, &info) < 0)
		return wakeup_fail_errno(replayer->wakeup, "flush the log to its device");
	if (info.st_size < offset)
		return note_damage(replayer, "truncated");
	if (info.st_size > UINT32_MAX)
		return note_damage(replayer, "too large");
	posix_fadvise(fd, offset, 0, POSIX_FADV_DONTNEED);
	*bytes = buffer_new((size_t)info.st_size - offset);
	if (!file_read(fd, (*bytes)->data, (*bytes)->size, offset))
		return wakeup_fail_errno(replayer->wakeup, "read the log");
	return 1;
}

/* Apply the batches of one segment. Returns 1 if the log continues in the next. */
static int apply(struct replayer *replayer, struct slice rest, bool last)
{
	struct log_position *position = replayer->position;

	for (struct segment_record record;;) {
		if (!segment_record_decode(position, rest, &record)) {
			if (last && !segment_record_find_sync_proof(position, rest))
				return 0;
			if (!segment_record_skip_blob(position, rest, &record))
				return note_damage(replayer, "damaged in a part that was synced");
		}
		struct slice body = slice_of(rest.data + SEGMENT_RECORD_HEADER_SIZE, record.size);

		if (record.kind == SEGMENT_RECORD_END)
			return 1;
		if (record.kind == SEGMENT_RECORD_BATCH && !batch_apply(body, replayer->table))
			return wakeup_report_failure(replayer->wakeup, -EUCLEAN,
						     SEGMENTS_DIRECTORY
						     "/%08x is malformed\nrestore the store from a backup",
						     position->segment);
		rest = slice_of(body.data + body.size, rest.size - SEGMENT_RECORD_HEADER_SIZE - body.size);
	}
}

static int replay_segment(struct replayer *replayer, int directory, bool last)
{
	struct buffer *bytes = NULL;
	int fd = segment_file_open(directory, replayer->position->segment, O_RDWR);

	if (fd < 0)
		return errno == ENOENT ? note_damage(replayer, "missing")
				       : wakeup_fail_errno(replayer->wakeup, "open the log");
	int result = load(replayer, fd, &bytes);

	if (bytes && result > 0)
		result = apply(replayer, buffer_slice(bytes), last);
	buffer_unref(bytes);
	close(fd);
	return result;
}

int replay(int directory, uint32_t last, struct log_position *position, struct memtable *table,
	   const char **damage, struct wakeup *wakeup)
{
	struct replayer replayer = {position, table, wakeup, NULL};
	int result;

	do
		result = replay_segment(&replayer, directory, position->segment == last);
	while (result > 0 && position->segment <= last);
	*damage = replayer.damage;
	return LESSER(result, 0);
}
