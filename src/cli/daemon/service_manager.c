/* Implements sd_notify(3) without libsystemd. */
#include "cli/daemon/service_manager.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* A send may wait, since at boot the manager's queue may be full, and READY=1 must not be dropped. */
#define SEND_TIMEOUT_SECONDS 1

void service_manager_find(struct service_manager *manager)
{
	const char *name = getenv("NOTIFY_SOCKET");
	size_t size = name ? strlen(name) : 0;

	*manager = (struct service_manager){.address.sun_family = AF_UNIX};
	if (size > 1 && size <= sizeof(manager->address.sun_path) && (*name == '/' || *name == '@')) {
		memcpy(manager->address.sun_path, name, size);
		if (*name == '@')
			manager->address.sun_path[0] = '\0';
		manager->size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + size);
	}
	unsetenv("NOTIFY_SOCKET");
}

int service_manager_notify(const struct service_manager *manager, const char *format, ...)
{
	const struct sockaddr *address = (const struct sockaddr *)&manager->address;
	const struct timeval timeout = {.tv_sec = SEND_TIMEOUT_SECONDS};
	va_list arguments;

	if (manager->size == 0)
		return 0;
	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	va_start(arguments, format);
	char *lines = text_vformat(format, arguments);

	va_end(arguments);
	setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout));
	int error = sendto(fd, lines, strlen(lines), MSG_NOSIGNAL, address, manager->size) < 0 ? -errno : 0;

	free(lines);
	close(fd);
	return error;
}
