/* The file "log" in a store, which becomes "log.old" when it is full. A thread writes it, so that a disk that
 * hangs holds up no caller. Lines that do not fit the queue are dropped, and the file later says how many. */
#ifndef COPSE_CLI_COMMON_LOG_FILE_H
#define COPSE_CLI_COMMON_LOG_FILE_H

#include "copse/core/util/base.h"

#define LOG_TIME_MAX sizeof("2000-01-01T00:00:00.000Z")

struct log_file;

/* This starts a thread, so call it after the fork into the background. From then on, abort() first calls
 * log_file_flush(). `directory` stays the caller's, and must stay open. */
int log_file_open(struct log_file **file, int directory);
/* Waits until all queued lines are written, however long that takes. NULL is harmless. */
void log_file_close(struct log_file *file);

/* Queue one line, which ends in a newline. Any thread may call this. */
void log_file_append(struct log_file *file, const char *line);
/* Make the file standard error, also after each rotation. What is printed there bypasses the queue. */
void log_file_capture_stderr(struct log_file *file);
/* Wait until the lines that this process has queued are written, but for two seconds at most. It is safe in a
 * signal handler, and with no file open. */
void log_file_flush(void);

/* Format the present time, with which each line begins. */
void log_time_format(char text[LOG_TIME_MAX]);

#endif
