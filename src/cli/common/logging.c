/* Implements the log's destinations: standard error, the journal, a file in the store, and syslog. */
#include "cli/common/logging.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#define LOG_NAME "log"
#define OLD_LOG_NAME "log.old"
#define LOG_SIZE_MAX MIB /* Some ten thousand lines. */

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
	int fd = openat(directory, LOG_NAME, O_WRONLY | O_CREAT | O_APPEND | O_NOFOLLOW | O_CLOEXEC, 0600);

	if (fd < 0)
		return -errno;
	logger_close(log);
	log->in_store = true;
	log->directory = directory;
	log->fd = fd;
	log->size = (size_t)lseek(fd, 0, SEEK_END);
	if (log->captures_stderr)
		logger_capture_stderr(log);
	return 0;
}

void logger_capture_stderr(struct logger *log)
{
	log->captures_stderr = log->in_store && dup2(log->fd, STDERR_FILENO) >= 0;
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
	if (log->in_store)
		close(log->fd);
	log->in_store = false;
}

static bool rotate_if_full(struct logger *log)
{
	if (!log->in_store || log->size < LOG_SIZE_MAX)
		return true;
	renameat(log->directory, LOG_NAME, log->directory, OLD_LOG_NAME);
	return logger_to_store(log, log->directory) == 0 && log->size < LOG_SIZE_MAX;
}

static void write_dated(struct logger *log, enum severity severity, const char *line)
{
	char when[sizeof("2000-01-01T00:00:00")] = "";
	struct timespec now;
	struct tm parts;

	clock_gettime(CLOCK_REALTIME, &now);
	if (gmtime_r(&now.tv_sec, &parts))
		strftime(when, sizeof(when), "%FT%T", &parts);
	int size = dprintf(log->in_store ? log->fd : STDERR_FILENO, "%s.%03ldZ %s: %s\n", when,
			   now.tv_nsec / 1000000, SEVERITIES[severity].name, line);

	log->size += (size_t)GREATER(size, 0);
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
	else if (rotate_if_full(log))
		write_dated(log, severity, line);
	if (log->syslog_name)
		write_syslog(log->syslog_name, severity, line);
	free(line);
	free(raw);
}
