#include "store/segment_writer.h"

#include "store/file.h"
#include "store/segments.h"

#include <fcntl.h>
#include <unistd.h>

#define WRITEBACK_STEP MIB    /* Given to the device unasked, so that a large sync finds little left to do. */
#define SMALL_SYNC (32 * KIB) /* Up to here, growing the file would cost a sync more than its data does. */
#define PADDING (512 * KIB)   /* Enough for a hundred small syncs, and a millisecond to write. */
#define PADDING_STEP (16 * KIB) /* Larger writes get large folios, which are slow to flush in part. */

int tail_open(struct tail *tail, uint32_t segment, uint32_t offset)
{
	struct need need = {0};

	do
		tail->fd = segment_file_open(tail->directory, segment, O_WRONLY | O_CREAT);
	while (tail->fd < 0 && reserve_retry(tail->reserve, &need));
	reserve_settle(tail->reserve, &need);
	if (tail->fd < 0 || ftruncate(tail->fd, offset) < 0 || fsync(tail->fd) < 0 ||
	    fsync(tail->directory) < 0)
		return alarm_fail_call(tail->alarm, "begin a segment of the log");
	tail->segment = segment;
	tail->written = tail->started = tail->durable = tail->padded = offset;
	return 0;
}

void tail_close(struct tail *tail)
{
	file_close(tail->fd);
	tail->fd = -1;
}

int tail_append(struct tail *tail, struct slice bytes)
{
	struct need need = {0};
	bool done;

	do
		done = file_write(tail->fd, bytes, tail->written);
	while (!done && reserve_retry(tail->reserve, &need));
	reserve_settle(tail->reserve, &need);
	if (!done)
		return alarm_fail_call(tail->alarm, "write the log");
	tail->written += (uint32_t)bytes.size;
	uint32_t whole = tail->written - tail->written % WRITEBACK_STEP;

	if (whole > tail->started) {
		/* Only a hint: it does not wait, and so leaves any error for fdatasync() to report. */
		sync_file_range(tail->fd, tail->started, whole - tail->started, SYNC_FILE_RANGE_WRITE);
		tail->started = whole;
	}
	return 0;
}

/* A sync that overwrites zeros changes neither the file's size nor its blocks, and so commits no journal. */
static void pad(struct tail *tail)
{
	static const uint8_t zeros[PADDING_STEP];

	if (tail->written - tail->durable > SMALL_SYNC || tail->padded > tail->written)
		return;
	for (tail->padded = tail->written; tail->padded < tail->written + PADDING;) {
		uint32_t step = PADDING_STEP - tail->padded % PADDING_STEP;

		if (!file_write(tail->fd, slice_of(zeros, step), tail->padded))
			return; /* The disk is nearly full, and no record is harmed. */
		tail->padded += step;
	}
}

static int flush(struct tail *tail)
{
	if (fdatasync(tail->fd) < 0)
		return alarm_fail_call(tail->alarm, "flush the log to its device");
	tail->started = tail->durable = tail->written;
	return 0;
}

int tail_sync(struct tail *tail)
{
	if (tail->durable == tail->written)
		return 0;
	pad(tail);
	return flush(tail);
}

int tail_advance(struct tail *tail)
{
	if (tail->padded > tail->written && ftruncate(tail->fd, tail->written) < 0)
		return alarm_fail_call(tail->alarm, "end a segment of the log");
	int result = flush(tail);

	if (result < 0)
		return result;
	tail_close(tail);
	return tail_open(tail, tail->segment + 1, 0);
}
