/* Adds files to the lists of missing content. */
#include "core/cache/missing.h"

#include <stdlib.h>

struct list_pass *missing_pass(struct missing *missing, uint32_t list)
{
	if (list == LIST_RETAINED || list == LIST_LOST)
		return list == LIST_LOST ? &missing->lost : &missing->retained;
	if (!streams_get(missing->streams, list))
		return NULL;
	if (missing->stream_count < missing->streams->count)
		missing->of_streams = reallocate(missing->of_streams, missing->streams->count,
						 sizeof(*missing->of_streams));
	while (missing->stream_count < missing->streams->count)
		missing->of_streams[missing->stream_count++] = (struct list_pass){0};
	return &missing->of_streams[list - 1];
}

void missing_add(struct missing *missing, uint32_t list, file_id file)
{
	struct list_pass *round = missing_pass(missing, list);

	bool added = cells_list(&missing->replica->cells, TAG_LACKING, list, file, true);

	if (round) {
		round->waiting = true;
		round->overtaken |= added && file < round->from;
	}
}

bool missing_any(const struct missing *missing, stream_id stream)
{
	return stream <= missing->stream_count && missing->of_streams[stream - 1].waiting;
}

void missing_restart(struct missing *missing, stream_id stream)
{
	*missing_pass(missing, stream) = (struct list_pass){
		.waiting = cells_next_listed(&missing->replica->cells, TAG_LACKING, stream, 0) != 0};
}

void missing_open(struct missing *missing)
{
	missing->retained.waiting = missing->lost.waiting = true;
}

void missing_close(struct missing *missing)
{
	free(missing->of_streams);
}
