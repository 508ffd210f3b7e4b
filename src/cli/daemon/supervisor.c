#include "cli/daemon/supervisor.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PATIENCE_SECONDS 1 /* At boot the manager's queue may be full, and READY=1 must not be dropped. */

void supervisor_find(struct supervisor *supervisor)
{
	const char *name = getenv("NOTIFY_SOCKET");
	size_t size = name ? strlen(name) : 0;

	*supervisor = (struct supervisor){.address.sun_family = AF_UNIX};
	if (size > 1 && size <= sizeof(supervisor->address.sun_path) && (*name == '/' || *name == '@')) {
		memcpy(supervisor->address.sun_path, name, size);
		if (*name == '@')
			supervisor->address.sun_path[0] = '\0';
		supervisor->size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + size);
	}
	unsetenv("NOTIFY_SOCKET");
}

int supervisor_tell(const struct supervisor *supervisor, const char *format, ...)
{
	const struct sockaddr *address = (const struct sockaddr *)&supervisor->address;
	const struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
	va_list arguments;

	if (supervisor->size == 0)
		return 0;
	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	va_start(arguments, format);
	char *lines = text_vformat(format, arguments);

	va_end(arguments);
	setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
	int error =
		sendto(fd, lines, strlen(lines), MSG_NOSIGNAL, address, supervisor->size) < 0 ? -errno : 0;

	free(lines);
	close(fd);
	return error;
}
