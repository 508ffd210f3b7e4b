/* A number for each of some files. Zero it to begin. */
#ifndef COPSE_CORE_UTIL_TALLY_H
#define COPSE_CORE_UTIL_TALLY_H

#include "copse/core/util/base.h"

#include <uthash.h>

struct mark {
	file_id file;
	uint32_t count;
	UT_hash_handle hh; /* Its `next` is the next mark. */
};

struct tally {
	struct mark *marks;
};

uint32_t tally_get(const struct tally *tally, file_id file); /* 0 if it has none. */
void tally_set(struct tally *tally, file_id file, uint32_t count);
uint32_t tally_size(const struct tally *tally);
void tally_clear(struct tally *tally);

#endif
