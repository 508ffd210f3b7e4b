/* Parses numbers, times, sizes and words as people type them: in any letter case, with spaces or quotes
 * around. */
#ifndef COPSE_CLI_COMMON_QUANTITY_H
#define COPSE_CLI_COMMON_QUANTITY_H

#include "copse/core/util/base.h"

#define TIME_MAX SECONDS(366 * 24 * 3600)
#define BYTES_MAX ((uint64_t)1 << 60)
#define SIZE_TEXT_MAX 16

bool word_is(const char *text, const char *word);
/* Parse a whole decimal number from `min` to `max`. */
bool number_parse(const char *text, uint32_t min, uint32_t max, uint32_t *number);
/* Parse a time such as 500ms, 1.5s, 10m, 2h, 7d or 1h30m, from a millisecond to TIME_MAX. A bare number is
 * seconds. */
bool time_parse(const char *text, usec *time);
/* Parse a size such as 512M, 1.5G or 10GiB, which count in 1024s, or 10GB, in 1000s; from a byte to
 * BYTES_MAX. A bare number is bytes. */
bool size_parse(const char *text, uint64_t *bytes);

/* These parse the value of the option `name` in the same way, and complain if it is bad. */
bool number_option(const char *name, const char *text, uint32_t min, uint32_t max, uint32_t *number);
bool time_option(const char *name, const char *text, usec *time);
bool size_option(const char *name, const char *text, uint64_t *bytes);

/* Format a size such as "1.5 GiB". Returns `text`. */
const char *size_format(uint64_t bytes, char text[SIZE_TEXT_MAX]);

#endif
