/* The clock for all times in src/fs. */
#ifndef COPSE_FS_FS_CLOCK_H
#define COPSE_FS_FS_CLOCK_H

#include "copse/core/util/base.h"

#include <time.h>

static inline usec fs_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_BOOTTIME, &now);
	return SECONDS(now.tv_sec) + now.tv_nsec / 1000;
}

#endif
