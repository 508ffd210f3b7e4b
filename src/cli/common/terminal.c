/* Implements colour and the progress line with ANSI escape sequences. */
#include "cli/common/terminal.h"

#include "cli/common/boot_clock.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define CLEAR_LINE "\r\033[K"
#define DEFAULT_COLUMNS 80

static bool supports_escapes(int fd)
{
	const char *kind = getenv("TERM");

	return isatty(fd) && !(kind && strcmp(kind, "dumb") == 0);
}

void print_coloured(enum colour colour, const char *text)
{
	const char *no_colour = getenv("NO_COLOR");

	if (supports_escapes(STDOUT_FILENO) && !(no_colour && *no_colour))
		printf("\033[1;%dm%s\033[0m", colour, text);
	else
		fputs(text, stdout);
}

struct progress_line progress_line_begin(void)
{
	usec now = boot_clock();

	return (struct progress_line){
		.enabled = supports_escapes(STDERR_FILENO), .started = now, .shown = now};
}

bool progress_line_due(const struct progress_line *progress)
{
	return progress->enabled && boot_clock() - progress->shown >= PROGRESS_INTERVAL;
}

void progress_line_show(struct progress_line *progress, const char *format, ...)
{
	struct winsize window = {0};
	va_list arguments;

	if (!progress_line_due(progress))
		return;
	va_start(arguments, format);
	char *text = text_vformat(format, arguments);

	va_end(arguments);
	/* A line that wraps could not be drawn over. */
	ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
	fprintf(stderr, CLEAR_LINE "%.*s", (window.ws_col ? window.ws_col : DEFAULT_COLUMNS) - 1, text);
	free(text);
	progress->shown = boot_clock();
	progress->on_screen = true;
}

void progress_line_clear(struct progress_line *progress)
{
	if (progress->on_screen)
		fputs(CLEAR_LINE, stderr);
	progress->on_screen = false;
}
