/* The clock for timeouts and deadlines. It never goes back, and keeps running during a suspend. */
#ifndef COPSE_CLI_COMMON_BOOT_CLOCK_H
#define COPSE_CLI_COMMON_BOOT_CLOCK_H

#include "copse/core/util/base.h"

usec boot_clock(void);

#endif
