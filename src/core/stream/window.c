/* Counts the versions of each file that are in the window. */
#include "core/stream/window.h"

#include <assert.h>

/* A window spans no more than this for all files together, so that an fsync never waits behind much. It is
 * enough to fill a gigabit link with a round trip of 200 ms. */
#define RECORDS_MAX 8192
#define BYTES_MAX (32 * MIB)
#define BYTES_MIN (4 * MIB)

static size_t bucket_of(file_id file)
{
	return (size_t)((file * 0x9e3779b97f4a7c15U) >> 32) % WINDOW_BUCKETS;
}

static void count_file(struct window *window, file_id file, int delta)
{
	uint16_t *versions = &window->versions[bucket_of(file)];

	assert(delta > 0 ? *versions < UINT16_MAX : *versions > 0);
	*versions += (uint16_t)delta;
}

static void count_entry(struct window *window, const struct log_entry *entry, int delta)
{
	if (entry->file)
		count_file(window, entry->file, delta);
	if (entry->other_file)
		count_file(window, entry->other_file, delta);
}

void window_reset(struct window *window, const struct record_log *log)
{
	*window = (struct window){.floor = log->end, .top = log->end};
}

bool window_has_room(const struct window *window, const struct record_log *log, uint32_t k, file_id file,
		     file_id other_file)
{
	assert(k > 0);
	assert(window->floor <= window->top);
	return window->top - window->floor < RECORDS_MAX &&
	       log_offset(log, window->top) - log_offset(log, window->floor) <
		       LESSER(GREATER(window->bytes, BYTES_MIN), BYTES_MAX) &&
	       (!file || window->versions[bucket_of(file)] < k) &&
	       (!other_file || window->versions[bucket_of(other_file)] < k);
}

void window_admit(struct window *window, const struct record_log *log)
{
	count_entry(window, log_at(log, window->top++), 1);
}

void window_slide(struct window *window, const struct record_log *log, position released)
{
	while (window->floor < window->top && log_at(log, window->floor)->at <= released)
		count_entry(window, log_at(log, window->floor++), -1);
}

void window_note_refusal(struct window *window)
{
	window->refused = true;
}
