/* Implements path resolution through /proc/self/fd, and the comparison of paths. */
#include "cli/common/pathname.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

int path_resolve(const char *path, char resolved[PATH_MAX])
{
	char link[sizeof("/proc/self/fd/2147483647")];
	int fd = open(path, O_PATH | O_CLOEXEC);

	if (fd < 0)
		return -errno;
	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	ssize_t size = readlink(link, resolved, PATH_MAX);
	int error = size < 0 ? -errno : size == PATH_MAX ? -ENAMETOOLONG : 0;

	if (error == 0)
		resolved[size] = '\0';
	close(fd);
	return error;
}

bool path_within(const char *path, const char *directory)
{
	size_t size = strlen(directory);

	return strncmp(path, directory, size) == 0 &&
	       (size == 0 || directory[size - 1] == '/' || path[size] == '/' || !path[size]);
}
