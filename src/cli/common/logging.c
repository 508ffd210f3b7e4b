/* Implements the log's destinations: standard error, the journal, a file in the store, and syslog. */
#include "cli/common/logging.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <syslog.h>
#include <unistd.h>

static const struct {
	const char *name;
	int priority;
} SEVERITIES[] = {
	[SEVERITY_ERROR] = {"error", LOG_ERR},
	[SEVERITY_WARNING] = {"warning", LOG_WARNING},
	[SEVERITY_INFO] = {"info", LOG_INFO},
	[SEVERITY_DEBUG] = {"debug", LOG_DEBUG},
};

bool stderr_is_journal(void)
{
	const char *named = getenv("JOURNAL_STREAM");
	struct stat stream;

	if (!named || fstat(STDERR_FILENO, &stream) < 0)
		return false;
	char *actual = text_format("%llu:%llu", (unsigned long long)stream.st_dev,
				   (unsigned long long)stream.st_ino);
	bool same = strcmp(named, actual) == 0;

	free(actual);
	return same;
}

int logger_to_store(struct logger *log, int directory)
{
	return log_file_open(&log->file, directory);
}

void logger_capture_stderr(struct logger *log)
{
	if (log->file)
		log_file_capture_stderr(log->file);
}

static void log_complaint(void *log, const char *line)
{
	logger_printf(log, SEVERITY_ERROR, "%s", line);
}

void logger_capture_complaints(struct logger *log)
{
	complaints_redirect(log ? log_complaint : NULL, log);
}

void logger_close(struct logger *log)
{
	log_file_close(log->file);
	log->file = NULL;
}

static void write_dated(struct logger *log, enum severity severity, const char *line)
{
	char when[LOG_TIME_MAX];

	log_time_format(when);
	char *dated = text_format("%s %s: %s\n", when, SEVERITIES[severity].name, line);

	if (log->file)
		log_file_append(log->file, dated);
	else
		dprintf(STDERR_FILENO, "%s", dated);
	free(dated);
}

/* syslog(3) would block the mount if the system's logger stalled. This drops the line instead. */
static void write_syslog(const char *syslog_name, enum severity severity, const char *line)
{
	static const struct sockaddr_un SYSLOG_SOCKET = {AF_UNIX, "/dev/log"};
	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return;
	char *name = text_escape(syslog_name);
	char *message = text_format("<%d>copse[%d]: %s: %s", LOG_DAEMON | SEVERITIES[severity].priority,
				    getpid(), name, line);

	sendto(fd, message, strlen(message), MSG_NOSIGNAL, (const struct sockaddr *)&SYSLOG_SOCKET,
	       sizeof(SYSLOG_SOCKET));
	free(message);
	free(name);
	close(fd);
}

void logger_printf(struct logger *log, enum severity severity, const char *format, ...)
{
	va_list arguments;

	if (SEVERITIES[severity].priority > SEVERITIES[log->threshold].priority)
		return;
	va_start(arguments, format);
	char *raw = text_vformat(format, arguments), *line = text_escape(raw);

	va_end(arguments);
	if (log->journal)
		dprintf(STDERR_FILENO, "<%d>%s\n", SEVERITIES[severity].priority, line);
	else
		write_dated(log, severity, line);
	if (log->syslog_name)
		write_syslog(log->syslog_name, severity, line);
	free(line);
	free(raw);
}
