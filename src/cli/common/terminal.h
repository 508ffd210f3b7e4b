/* Coloured text and a progress line, for terminals only. Files and pipes get neither. */
#ifndef COPSE_CLI_COMMON_TERMINAL_H
#define COPSE_CLI_COMMON_TERMINAL_H

#include "cli/common/text.h"

#define PROGRESS_INTERVAL MILLISECONDS(250) /* The time between redraws. Quicker work shows no progress. */

enum colour { COLOUR_RED = 31, COLOUR_GREEN = 32, COLOUR_YELLOW = 33 };

/* Print on standard output, without colour if NO_COLOR is set. */
void print_coloured(enum colour colour, const char *text);

/* One line on standard error that is redrawn in place. */
struct progress_line {
	bool enabled, on_screen;
	usec started, shown;
};

struct progress_line progress_line_begin(void);
bool progress_line_due(const struct progress_line *progress);
/* Redraw the line if that is due. The text must be ASCII, and is cut to the terminal's width. */
void progress_line_show(struct progress_line *progress, const char *format, ...) PRINTF(2);
/* Erase the line. Call this before any other output, and at the end. */
void progress_line_clear(struct progress_line *progress);

#endif
