/* Implements the watchdog as a shell that waits for a pipe to close. */
#include "fs/watchdog.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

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

/* Closes `connections`. The result stays tied to this connection, even if its number is used again. */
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

/* This runs a shell, since a fork would keep the daemon's memory and mapped files. Returns 0 on failure. */
static pid_t spawn(int input, int output)
{
	char *arguments[] = {"copse-sentinel", "-c", "trap '' HUP INT TERM; read -r nothing; echo 1", NULL};
	posix_spawn_file_actions_t actions;
	pid_t process = 0;

	if (posix_spawn_file_actions_init(&actions))
		return 0;
	if (posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO) ||
	    posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO) ||
	    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO) ||
	    posix_spawn_file_actions_addchdir_np(&actions, "/") ||
	    posix_spawn(&process, "/bin/sh", &actions, NULL, arguments, (char *[]){NULL}))
		process = 0;
	posix_spawn_file_actions_destroy(&actions);
	return process;
}

struct watchdog watchdog_start(dev_t device_number)
{
	struct watchdog watchdog = {0};
	int file = open_abort_file(open(CONNECTIONS, O_PATH | O_CLOEXEC), device_number), ends[2];

	if (file < 0)
		file = open_abort_file(mount_connections(), device_number);
	if (file < 0)
		return watchdog;
	if (pipe2(ends, O_CLOEXEC) == 0) {
		watchdog = (struct watchdog){.process = spawn(ends[0], file), .pipe_fd = ends[1]};
		close(ends[0]);
		if (!watchdog.process)
			close(ends[1]);
	}
	close(file);
	return watchdog;
}

void watchdog_stop(struct watchdog *watchdog)
{
	if (!watchdog->process)
		return;
	close(watchdog->pipe_fd);
	kill(watchdog->process, SIGCONT); /* The wait must end even if someone has stopped it. */
	while (waitpid(watchdog->process, NULL, 0) < 0 && errno == EINTR)
		continue;
	*watchdog = (struct watchdog){0};
}
