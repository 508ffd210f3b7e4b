#include "store/wakeup.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

int alarm_open(struct alarm *alarm)
{
	alarm->fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	return alarm->fd < 0 ? alarm_fail_call(alarm, "make an eventfd") : 0;
}

void alarm_close(struct alarm *alarm)
{
	if (alarm->fd >= 0)
		close(alarm->fd);
}

void alarm_wake(struct alarm *alarm)
{
	eventfd_write(alarm->fd, 1);
}

void alarm_clear(struct alarm *alarm)
{
	eventfd_t count;

	eventfd_read(alarm->fd, &count);
}

int alarm_fail(struct alarm *alarm, int error, const char *format, ...)
{
	va_list arguments;

	if (atomic_exchange(&alarm->failed, true))
		return error;
	va_start(arguments, format);
	vsnprintf(alarm->message, sizeof(alarm->message), format, arguments);
	va_end(arguments);
	alarm->explained = true;
	alarm_wake(alarm);
	return error;
}

int alarm_fail_call(struct alarm *alarm, const char *action)
{
	int cause = errno > 0 ? errno : EIO;

	return alarm_fail(alarm, -cause, "cannot %s: %s", action, strerror(cause));
}

const char *alarm_failure(struct alarm *alarm)
{
	return alarm->explained ? alarm->message : NULL;
}

void alarm_stop(struct alarm *alarm, const char *message)
{
	alarm_fail(alarm, -EUCLEAN, "%s", message);
	if (alarm->stop)
		alarm->stop(message);
	fprintf(stderr, "copse: %s\n", message);
	_exit(EXIT_FAILURE);
}
