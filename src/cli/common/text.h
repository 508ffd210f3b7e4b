/* Words for people. A function of the command line that returns false has already said why. */
#ifndef COPSE_CLI_COMMON_TEXT_H
#define COPSE_CLI_COMMON_TEXT_H

#include "copse/core/util/base.h"

#include <stdarg.h>

#define PRINTF(at) __attribute__((format(printf, at, (at) + 1)))

/* These return strings that the caller frees. */
char *text_format(const char *format, ...) PRINTF(1);
char *text_vformat(const char *format, va_list arguments) __attribute__((format(printf, 1, 0)));
/* Any bytes as one line of harmless UTF-8. A backslash is doubled, and each byte of a control
 * character, of one that reorders text, or of no character at all becomes \xNN. */
char *text_escape(const char *bytes);

/* One escaped line on standard error: the thing and the cause, then the next step. Both return false. */
bool complain(const char *format, ...) PRINTF(1);
bool advise(const char *format, ...) PRINTF(1);
/* The same for another module's message: a cause, and perhaps a line with the next step. */
bool complain_with(const char *message, const char *format, ...) PRINTF(2);

/* Hand each such line, not yet escaped, to `handler` and not to standard error. NULL undoes that. */
void complaints_redirect(void (*handler)(void *context, const char *line), void *context);

/* One escaped line on standard output. */
void say(const char *format, ...) PRINTF(1);

#endif
