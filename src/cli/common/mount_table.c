/* Reads /proc/self/mountinfo, and unmounts. */
#include "cli/common/mount_table.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#define MOUNT_TYPE "fuse.copse"

enum { FIELD_DEVICE = 2, FIELD_POINT = 4, LEADING_FIELDS };

/* The table writes a space, a tab, a newline, a backslash and '#' as \ooo. */
static bool unescape(const char *field, char path[PATH_MAX])
{
	for (size_t size = 0; size < PATH_MAX; size++) {
		if (*field == '\\' && strspn(field + 1, "01234567") >= 3) {
			path[size] = (char)((field[1] - '0') << 6 | (field[2] - '0') << 3 | (field[3] - '0'));
			field += 4;
		} else {
			path[size] = *field++;
		}
		if (!path[size])
			return true;
	}
	return false;
}

bool mount_parse(char *line, struct mount_entry *mount)
{
	static const char SEPARATOR[] = " - " MOUNT_TYPE " ";
	char *source = strstr(line, SEPARATOR), *fields[LEADING_FIELDS], *colon;

	if (!source)
		return false;
	*source = '\0';
	source += strlen(SEPARATOR);
	for (size_t i = 0; i < LEADING_FIELDS; i++) {
		fields[i] = strsep(&line, " ");
		if (!fields[i])
			return false;
	}
	unsigned major = (unsigned)strtoul(fields[FIELD_DEVICE], &colon, 10);

	if (*colon != ':')
		return false;
	mount->device = makedev(major, (unsigned)strtoul(colon + 1, NULL, 10));
	return unescape(fields[FIELD_POINT], mount->point) && unescape(strsep(&source, " \n"), mount->store);
}

static bool find_mount(const char *point, const char *store, dev_t device, struct mount_entry *found)
{
	FILE *table = fopen("/proc/self/mountinfo", "re");
	struct mount_entry mount;
	char *line = NULL;
	size_t capacity = 0;
	bool any = false;

	while (table && getline(&line, &capacity, table) > 0) {
		if (!mount_parse(line, &mount))
			continue;
		if (point   ? strcmp(mount.point, point) == 0
		    : store ? strcmp(mount.store, store) == 0
			    : mount.device == device) {
			*found = mount;
			any = true;
		}
	}
	free(line);
	if (table)
		fclose(table);
	return any;
}

bool mount_at(const char *point, struct mount_entry *mount)
{
	return find_mount(point, NULL, 0, mount);
}

bool mount_of_store(const char *store, struct mount_entry *mount)
{
	return find_mount(NULL, store, 0, mount);
}

bool mount_of_device(dev_t device, struct mount_entry *mount)
{
	return find_mount(NULL, NULL, device, mount);
}

/* fusermount3 reports the cause of a failure only as text, so this searches its standard error for it. */
static int read_fusermount_error(int fd)
{
	static const int KNOWN[] = {EBUSY, EINVAL};
	char words[PATH_MAX + 256] = "";

	if (read(fd, words, sizeof(words) - 1) > 0)
		for (size_t i = 0; i < COUNT(KNOWN); i++)
			if (strstr(words, strerror(KNOWN[i])))
				return -KNOWN[i];
	return -EPERM;
}

static int run_fusermount(const char *point, bool lazily)
{
	const char *argv[] = {"fusermount3", lazily ? "-uz" : "-u", "--", point, NULL};
	posix_spawn_file_actions_t actions;
	int words[2], status = 0;
	pid_t child;

	if (pipe2(words, O_CLOEXEC | O_NONBLOCK) < 0)
		return -errno;
	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, words[1], STDERR_FILENO);
	int error = -posix_spawnp(&child, argv[0], &actions, NULL, (char **)argv, environ);

	posix_spawn_file_actions_destroy(&actions);
	if (error == 0 && (waitpid(child, &status, 0) < 0 || status != 0))
		error = read_fusermount_error(words[0]);
	close(words[0]);
	close(words[1]);
	return error;
}

int mount_remove(const char *point, bool lazily)
{
	if (umount2(point, UMOUNT_NOFOLLOW | (lazily ? MNT_DETACH : 0)) == 0)
		return 0;
	return errno == EPERM ? run_fusermount(point, lazily) : -errno;
}
