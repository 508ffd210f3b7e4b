/* Starts the watchdog as another run of this program, and is that run's main function. */
#include "fs/watchdog.h"

#include "copse/fs/fs.h"
#include "fs/caller.h"
#include "fs/connection.h"
#include "fs/notifier_threads.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define PROCESS_NAME "fuse-watchdog" /* So that `pkill -9 copse` spares it. */
#define START_WAIT_MS 30000
#define SOCKET_FD STDIN_FILENO
#define ABORT_FD STDOUT_FILENO

union descriptors {
	struct cmsghdr header;
	char bytes[CMSG_SPACE(WATCHDOG_FDS * sizeof(int))];
};

/* It gets its own process group and blocks all signals, so that few ways to stop the daemon also end it. */
static int spawn(pid_t *process, int socket)
{
	char *arguments[] = {FS_WATCHDOG_PROGRAM, NULL};
	posix_spawn_file_actions_t actions;
	posix_spawnattr_t attributes;
	sigset_t all;
	int error = ENOMEM;

	sigfillset(&all);
	posix_spawn_file_actions_init(&actions);
	posix_spawnattr_init(&attributes);
	if (!posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK) &&
	    !posix_spawnattr_setsigmask(&attributes, &all) &&
	    !posix_spawn_file_actions_adddup2(&actions, socket, SOCKET_FD) &&
	    !posix_spawn_file_actions_addopen(&actions, ABORT_FD, "/dev/null", O_WRONLY, 0) &&
	    !posix_spawn_file_actions_adddup2(&actions, ABORT_FD, STDERR_FILENO) &&
	    !posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1))
		error = posix_spawn(process, "/proc/self/exe", &actions, &attributes, arguments, environ);
	posix_spawnattr_destroy(&attributes);
	posix_spawn_file_actions_destroy(&actions);
	return -error;
}

/* After each step of its start, the watchdog sends the result. */
static int await_result(const struct watchdog *watchdog)
{
	struct pollfd socket = {.fd = watchdog->socket, .events = POLLIN};
	int ready, result;

	while ((ready = poll(&socket, 1, START_WAIT_MS)) < 0 && errno == EINTR)
		continue;
	if (ready < 1)
		return -ETIMEDOUT;
	return read(socket.fd, &result, sizeof(result)) == sizeof(result) ? result : -ESRCH;
}

static bool send_result(int result)
{
	return write(SOCKET_FD, &result, sizeof(result)) == sizeof(result) && result == 0;
}

int watchdog_start(struct watchdog *watchdog)
{
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
		return -errno;
	int error = spawn(&watchdog->process, ends[1]);

	close(ends[1]);
	watchdog->socket = ends[0];
	if (error) {
		close(ends[0]);
	} else if ((error = await_result(watchdog))) {
		kill(watchdog->process, SIGKILL);
		watchdog_stop(watchdog, error != -ETIMEDOUT);
	}
	return error;
}

int watchdog_attach(struct watchdog *watchdog, const int fds[WATCHDOG_FDS])
{
	size_t size = (fds[WATCHDOG_ABORT] < 0 ? WATCHDOG_ABORT : WATCHDOG_FDS) * sizeof(int);
	union descriptors control = {
		.header = {.cmsg_len = CMSG_LEN(size), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
	struct msghdr message = {.msg_iov = &(struct iovec){"", 1},
				 .msg_iovlen = 1,
				 .msg_control = &control,
				 .msg_controllen = CMSG_SPACE(size)};

	memcpy(control.bytes + CMSG_LEN(0), fds, size);
	return sendmsg(watchdog->socket, &message, MSG_NOSIGNAL) < 0 ? -errno : await_result(watchdog);
}

/* It is not killed, since fs_abort_abandoned() in another process might then abort the connection, after
 * which libfuse would not unmount. */
void watchdog_stop(struct watchdog *watchdog, bool wait)
{
	send(watchdog->socket, "", 1, MSG_NOSIGNAL);
	close(watchdog->socket);
	kill(watchdog->process, SIGCONT);
	while (wait && waitpid(watchdog->process, NULL, 0) < 0 && errno == EINTR)
		continue;
}

static int attach(void)
{
	int fds[WATCHDOG_FDS] = {-1, -1, -1, -1};
	union descriptors control = {0};
	struct msghdr message = {.msg_iov = &(struct iovec){&(char){0}, 1},
				 .msg_iovlen = 1,
				 .msg_control = &control,
				 .msg_controllen = sizeof(control)};

	if (recvmsg(SOCKET_FD, &message, 0) < 1 || control.header.cmsg_type != SCM_RIGHTS)
		return -EPROTO;
	memcpy(fds, control.bytes + CMSG_LEN(0), LESSER(control.header.cmsg_len - CMSG_LEN(0), sizeof(fds)));
	if (fds[WATCHDOG_ABORT] >= 0)
		dup2(fds[WATCHDOG_ABORT], ABORT_FD);
	return notifier_threads_start(fds[WATCHDOG_DEVICE], fds[WATCHDOG_SLOTS], fds[WATCHDOG_DONE]);
}

void fs_watchdog_main(void)
{
	prctl(PR_SET_NAME, PROCESS_NAME);
	prctl(PR_SET_PDEATHSIG, SIGCONT); /* It must act even if someone has stopped it. */
	if (!send_result(chdir("/") < 0 ? -errno : 0) || !send_result(attach()))
		_exit(EXIT_FAILURE);
	if (read(SOCKET_FD, &(char){0}, 1) != 1) /* No signal interrupts this, since none has a handler. */
		connection_abort(ABORT_FD);
	_exit(EXIT_SUCCESS);
}

/* Only the threads that are left still show the descriptors. */
static void abort_through_threads(pid_t process)
{
	char pattern[64];
	glob_t found;

	snprintf(pattern, sizeof(pattern), "/proc/%d/task/*/fd/%d", process, ABORT_FD);
	if (glob(pattern, GLOB_NOSORT, NULL, &found))
		return;
	for (size_t i = 0; i < found.gl_pathc; i++)
		connection_abort_at(found.gl_pathv[i]);
	globfree(&found);
}

void fs_abort_abandoned(void)
{
	glob_t found;

	if (glob("/proc/[1-9]*", GLOB_NOSORT, NULL, &found))
		return;
	for (size_t i = 0; i < found.gl_pathc; i++) {
		pid_t process = (pid_t)strtol(found.gl_pathv[i] + strlen("/proc/"), NULL, 10);

		if (caller_is(process, PROCESS_NAME) && caller_dying(process))
			abort_through_threads(process);
	}
	globfree(&found);
}
