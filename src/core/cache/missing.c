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
	struct list_pass *pass = missing_pass(missing, list);
	bool added = cells_set_listed(&missing->replica->cells, TAG_MISSING, list, file, true);

	if (pass) {
		pass->has_work = true;
		pass->added_behind |= added && file < pass->from;
	}
}

bool missing_any(const struct missing *missing, stream_id stream)
{
	return stream <= missing->stream_count && missing->of_streams[stream - 1].has_work;
}

bool missing_only_lost(const struct missing *missing, file_id file)
{
	const struct cells *cells = &missing->replica->cells;

	return cells_next_listed(cells, TAG_MISSING, LIST_LOST, file) == file &&
	       cells_next_listed(cells, TAG_MISSING, LIST_RETAINED, file) != file;
}

void missing_restart(struct missing *missing, stream_id stream)
{
	*missing_pass(missing, stream) = (struct list_pass){
		.has_work = cells_next_listed(&missing->replica->cells, TAG_MISSING, stream, 0) != 0};
}

void missing_open(struct missing *missing)
{
	missing->retained.has_work = missing->lost.has_work = true;
}

void missing_close(struct missing *missing)
{
	free(missing->of_streams);
}
