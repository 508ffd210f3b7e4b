/* Colour and a line of progress, for terminals only. Files and pipes get neither. */
#ifndef COPSE_CLI_COMMON_TERMINAL_H
#define COPSE_CLI_COMMON_TERMINAL_H

#include "cli/common/text.h"

#define PROGRESS_INTERVAL MILLISECONDS(250) /* Quicker work shows none. */

enum colour { COLOUR_RED = 31, COLOUR_GREEN = 32, COLOUR_YELLOW = 33 };

/* On standard output; plain if NO_COLOR is set. */
void print_coloured(enum colour colour, const char *text);

/* One line on standard error, drawn over and over. */
struct progress_line {
	bool enabled, on_screen;
	usec started, shown;
};

struct progress_line progress_line_begin(void);
bool progress_line_due(const struct progress_line *progress);
/* Draw it if it is due. The text must be ASCII, and is cut to the terminal's width. */
void progress_line_show(struct progress_line *progress, const char *format, ...) PRINTF(2);
/* Before any other output, and at the end. */
void progress_line_clear(struct progress_line *progress);

#endif
