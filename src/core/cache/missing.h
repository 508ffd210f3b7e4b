/* The lists of files whose content is missing here and must be fetched. They are kept under TAG_LACKING. */
#ifndef COPSE_CORE_CACHE_MISSING_H
#define COPSE_CORE_CACHE_MISSING_H

#include "core/stream/stream.h"

/* Lists under TAG_LACKING, besides one for each stream. */
enum missing_list { LIST_RETAINED = 0, LIST_LOST = STREAMS_MAX + 1 };

/* A pass over one such list. */
struct list_pass {
	bool has_work;     /* The list may not be empty. */
	bool failed;       /* In this pass, so the next comes after a pause. */
	bool added_behind; /* A file has been listed that it has passed. */
	file_id from;
	usec due;
};

struct missing {
	struct replica *replica;
	struct streams *streams;

	struct list_pass retained, lost;
	uint32_t stream_count;
	struct list_pass *of_streams; /* That of stream n is at n - 1. */
};

void missing_add(struct missing *missing, uint32_t list, file_id file);
struct list_pass *missing_pass(struct missing *missing, uint32_t list);

/* Whether some file of the stream may be listed. */
bool missing_any(const struct missing *missing, stream_id stream);
/* Start the pass over a stream's list anew. */
void missing_restart(struct missing *missing, stream_id stream);
void missing_open(struct missing *missing);
void missing_close(struct missing *missing);

#endif
