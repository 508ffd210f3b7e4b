/* Implements the wake-up with an eventfd, and keeps the store's first failure. */
#include "store/wakeup.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

int wakeup_open(struct wakeup *wakeup)
{
	wakeup->fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	return wakeup->fd < 0 ? wakeup_fail_errno(wakeup, "make an eventfd") : 0;
}

void wakeup_close(struct wakeup *wakeup)
{
	if (wakeup->fd >= 0)
		close(wakeup->fd);
}

void wakeup_signal(struct wakeup *wakeup)
{
	eventfd_write(wakeup->fd, 1);
}

void wakeup_clear(struct wakeup *wakeup)
{
	eventfd_t count;

	eventfd_read(wakeup->fd, &count);
}

int wakeup_report_failure(struct wakeup *wakeup, int error, const char *format, ...)
{
	va_list arguments;

	if (atomic_exchange(&wakeup->failed, true))
		return error;
	va_start(arguments, format);
	vsnprintf(wakeup->message, sizeof(wakeup->message), format, arguments);
	va_end(arguments);
	wakeup->message_ready = true;
	wakeup_signal(wakeup);
	return error;
}

int wakeup_fail_errno(struct wakeup *wakeup, const char *action)
{
	int cause = errno > 0 ? errno : EIO;

	return wakeup_report_failure(wakeup, -cause, "cannot %s: %s", action, strerror(cause));
}

const char *wakeup_failure(struct wakeup *wakeup)
{
	return wakeup->message_ready ? wakeup->message : NULL;
}

void wakeup_fail_and_exit(struct wakeup *wakeup, const char *message)
{
	wakeup_report_failure(wakeup, -EUCLEAN, "%s", message);
	if (wakeup->stop)
		wakeup->stop(message);
	fprintf(stderr, "copse: %s\n", message);
	_exit(EXIT_FAILURE);
}
