/* Reads CLOCK_BOOTTIME. */
#include "cli/common/boot_clock.h"

#include <time.h>

usec boot_clock(void)
{
	struct timespec now;

	clock_gettime(CLOCK_BOOTTIME, &now);
	return SECONDS(now.tv_sec) + now.tv_nsec / 1000;
}
