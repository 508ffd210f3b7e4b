/* Formats strings and prints messages for the user. To "complain" is to print an error with complain(). A
 * function of the command line that fails by returning false has already done so. */
#ifndef COPSE_CLI_COMMON_TEXT_H
#define COPSE_CLI_COMMON_TEXT_H

#include "copse/core/util/base.h"

#include <stdarg.h>

#define PRINTF(at) __attribute__((format(printf, at, (at) + 1)))

/* These return strings that the caller frees. */
char *text_format(const char *format, ...) PRINTF(1);
char *text_vformat(const char *format, va_list arguments) __attribute__((format(printf, 1, 0)));
/* Turn any bytes into one line of UTF-8 that is safe to print. A backslash is doubled. Each byte of a control
 * character, of a character that reorders text, or of malformed UTF-8 becomes \xNN. */
char *text_escape(const char *bytes);

/* Print one escaped line on standard error. complain() names what failed and why; advise() follows it with
 * the next step. Both return false. */
bool complain(const char *format, ...) PRINTF(1);
bool advise(const char *format, ...) PRINTF(1);
/* Complain with another module's message, which is a cause and perhaps a second line with the next step. The
 * format says what failed. Returns false. */
bool complain_with(const char *message, const char *format, ...) PRINTF(2);

/* Pass each line of complain() and advise(), not yet escaped, to `handler` in place of standard error. A NULL
 * handler undoes that. */
void complaints_redirect(void (*handler)(void *context, const char *line), void *context);

/* Print one escaped line on standard output. */
void say(const char *format, ...) PRINTF(1);

#endif
