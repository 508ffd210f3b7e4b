/* The lists of files whose content is missing here and must be fetched. They are kept under TAG_LACKING. */
#ifndef COPSE_CORE_CACHE_MISSING_H
#define COPSE_CORE_CACHE_MISSING_H

#include "copse/core/model/view.h"

struct peer;

/* Lists under TAG_LACKING, besides one for each stream. */
enum missing_list { LIST_RETAINED = 0, LIST_LOST = STREAMS_MAX + 1 };

/* A pass over one such list. */
struct list_pass {
	bool waiting;   /* The list may not be empty. */
	bool failed;    /* In this pass, so the next comes after a pause. */
	bool overtaken; /* A file has been listed that it has passed. */
	file_id from;
	usec due;
};

void missing_add(struct peer *peer, uint32_t list, file_id file);
struct list_pass *missing_pass(struct peer *peer, uint32_t list);

#endif
