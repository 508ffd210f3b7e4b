/* Implements aborting through the fusectl file system. */
#include "fs/connection.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define FUSECTL_MAGIC 0x65735543
#define CONNECTIONS "/sys/fs/fuse/connections"

/* Containers seldom mount fusectl. The root user can make a private mount of it that is attached nowhere. */
static int mount_connections(void)
{
	int context = fsopen("fusectl", FSOPEN_CLOEXEC), top = -1;

	if (context < 0)
		return -1;
	if (fsconfig(context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) == 0)
		top = fsmount(context, FSMOUNT_CLOEXEC, 0);
	close(context);
	return top;
}

/* Closes `connections`. */
static int open_abort_file(int connections, dev_t device_number)
{
	char path[32];

	if (connections < 0)
		return -1;
	snprintf(path, sizeof(path), "%u/abort", minor(device_number));

	int file = openat(connections, path, O_WRONLY | O_CLOEXEC);

	close(connections);
	return file;
}

int connection_open_abort_file(dev_t device_number)
{
	int file = open_abort_file(open(CONNECTIONS, O_PATH | O_CLOEXEC), device_number);

	return file < 0 ? open_abort_file(mount_connections(), device_number) : file;
}

/* The path may be another user's, so the file is checked before it is opened for writing. */
void connection_abort_at(const char *path)
{
	int found = open(path, O_PATH | O_CLOEXEC), file = -1;
	struct statfs system;
	char own_path[32];

	if (found < 0)
		return;
	snprintf(own_path, sizeof(own_path), "/proc/self/fd/%d", found);
	if (fstatfs(found, &system) == 0 && system.f_type == FUSECTL_MAGIC)
		file = open(own_path, O_WRONLY | O_CLOEXEC);
	close(found);
	if (file < 0)
		return;
	connection_abort(file);
	close(file);
}

void connection_abort(int abort_fd)
{
	(void)!write(abort_fd, "1", 1);
}
