/* Writes, pads and syncs the last segment. */
#include "store/segment_writer.h"

#include "store/file.h"
#include "store/segments.h"

#include <fcntl.h>
#include <unistd.h>

/* Start writeback in steps of this size, so that a large sync finds little left to do. */
#define WRITEBACK_STEP MIB
/* For a sync of up to this many bytes, growing the file would cost more than writing the data. */
#define SMALL_SYNC (32 * KIB)
/* This many zeros last for a hundred small syncs, and take a millisecond to write. */
#define PADDING (512 * KIB)
/* Zeros are written in steps, since larger writes get large folios, which are slow to flush in part. */
#define PADDING_STEP (16 * KIB)

int segment_writer_open(struct segment_writer *writer, uint32_t segment, uint32_t offset)
{
	struct reserve_use use = {0};

	do
		writer->fd = segment_file_open(writer->directory, segment, O_WRONLY | O_CREAT);
	while (writer->fd < 0 && reserve_retry(writer->reserve, &use));
	reserve_end_use(writer->reserve, &use);
	if (writer->fd < 0 || ftruncate(writer->fd, offset) < 0 || fsync(writer->fd) < 0 ||
	    fsync(writer->directory) < 0)
		return wakeup_fail_errno(writer->wakeup, "begin a segment of the log");
	writer->segment = segment;
	writer->written = writer->started = writer->durable = writer->padded = offset;
	return 0;
}

void segment_writer_close(struct segment_writer *writer)
{
	file_close(writer->fd);
	writer->fd = -1;
}

int segment_writer_append(struct segment_writer *writer, struct slice bytes)
{
	struct reserve_use use = {0};
	bool done;

	do
		done = file_write(writer->fd, bytes, writer->written);
	while (!done && reserve_retry(writer->reserve, &use));
	reserve_end_use(writer->reserve, &use);
	if (!done)
		return wakeup_fail_errno(writer->wakeup, "write the log");
	writer->written += (uint32_t)bytes.size;
	uint32_t whole = writer->written - writer->written % WRITEBACK_STEP;

	if (whole > writer->started) {
		/* Only a hint: it does not wait, and so leaves any error for fdatasync() to report. */
		sync_file_range(writer->fd, writer->started, whole - writer->started, SYNC_FILE_RANGE_WRITE);
		writer->started = whole;
	}
	return 0;
}

/* Write zeros ahead of small syncs. A sync that overwrites zeros changes neither the file's size nor its
 * blocks, and so commits no journal. */
static void pad(struct segment_writer *writer)
{
	static const uint8_t zeros[PADDING_STEP];

	if (writer->written - writer->durable > SMALL_SYNC || writer->padded > writer->written)
		return;
	for (writer->padded = writer->written; writer->padded < writer->written + PADDING;) {
		uint32_t step = PADDING_STEP - writer->padded % PADDING_STEP;

		if (!file_write(writer->fd, slice_of(zeros, step), writer->padded))
			return; /* The disk is nearly full. No record depends on the padding. */
		writer->padded += step;
	}
}

static int flush(struct segment_writer *writer)
{
	if (fdatasync(writer->fd) < 0)
		return wakeup_fail_errno(writer->wakeup, "flush the log to its device");
	writer->started = writer->durable = writer->written;
	return 0;
}

int segment_writer_sync(struct segment_writer *writer)
{
	if (writer->durable == writer->written)
		return 0;
	pad(writer);
	return flush(writer);
}

int segment_writer_advance(struct segment_writer *writer)
{
	if (writer->padded > writer->written && ftruncate(writer->fd, writer->written) < 0)
		return wakeup_fail_errno(writer->wakeup, "end a segment of the log");
	int result = flush(writer);

	if (result < 0)
		return result;
	segment_writer_close(writer);
	return segment_writer_open(writer, writer->segment + 1, 0);
}
