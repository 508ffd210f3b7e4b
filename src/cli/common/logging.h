/* The daemon's log. In the foreground it goes to standard error, with priorities if that is the journal. Once
 * detached, it goes to a file of bounded size in the store, and to syslog. */
#ifndef COPSE_CLI_COMMON_LOGGING_H
#define COPSE_CLI_COMMON_LOGGING_H

#include "cli/common/log_file.h"
#include "cli/common/text.h"
#include "copse/core/platform/world.h"

/* A zeroed logger writes only errors, to standard error. */
struct logger {
	enum severity threshold; /* Less severe lines are dropped. */
	bool journal;            /* Standard error is systemd's journal. */
	const char *syslog_name; /* If set, lines go to syslog too, under this name of the mount. */
	struct log_file *file;   /* If set, lines go there and not to standard error. */
};

/* Whether standard error is the stream that systemd names in JOURNAL_STREAM. */
bool stderr_is_journal(void);

/* From now on write to the log file in `directory`. This starts a thread; see log_file_open(). */
int logger_to_store(struct logger *log, int directory);
/* Redirect standard error to the log file, to keep what libraries and failed assertions print. */
void logger_capture_stderr(struct logger *log);
/* Log as errors what complain() and advise() say from now on. NULL has them print again. */
void logger_capture_complaints(struct logger *log);
/* Waits until the log file has all lines. Later ones go to standard error. */
void logger_close(struct logger *log);

void logger_printf(struct logger *log, enum severity severity, const char *format, ...) PRINTF(3);

#endif
