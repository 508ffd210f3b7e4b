/* The lists of files whose content is missing here and must be fetched. They are kept under TAG_MISSING. */
#ifndef COPSE_CORE_CACHE_MISSING_H
#define COPSE_CORE_CACHE_MISSING_H

#include "core/stream/stream.h"

/* Each stream has a list under its id. These two more are for the files that this peer retains, and for those
 * with content that no peer has. */
enum missing_list { LIST_RETAINED = 0, LIST_LOST = STREAMS_MAX + 1 };

/* A pass over one such list. */
struct list_pass {
	bool has_work;     /* The list may not be empty. */
	bool failed;       /* A fetch has failed in this pass, so the next pass comes after a pause. */
	bool added_behind; /* A file has been listed behind the point that the pass has reached. */
	file_id from;      /* Where the pass goes on. */
	usec due;          /* When it may begin. */
};

struct missing {
	struct replica *replica;
	struct streams *streams;

	struct list_pass retained, lost;
	uint32_t stream_count;
	struct list_pass *of_streams; /* That of stream n is at n - 1. */
};

void missing_open(struct missing *missing);
void missing_close(struct missing *missing);

/* `list` is a stream's id, or one of enum missing_list. */
void missing_add(struct missing *missing, uint32_t list, file_id file);
/* Whether the stream's list may have a file on it. */
bool missing_any(const struct missing *missing, stream_id stream);
/* Whether all of a retained file has been searched for, and some of it was on no peer. */
bool missing_only_lost(const struct missing *missing, file_id file);
/* The pass over a list, or NULL if there is no such stream. */
struct list_pass *missing_pass(struct missing *missing, uint32_t list);
/* Start the pass over a stream's list anew. */
void missing_restart(struct missing *missing, stream_id stream);

#endif
