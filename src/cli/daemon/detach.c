/* Implements the fork into the background, and the parent's wait for the daemon. */
#include "cli/daemon/detach.h"

#include "cli/common/text.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define FIRST_OTHER_FD 3

static int await_daemon(int socket, pid_t daemon)
{
	int status = 0;
	char ready;

	if (read(socket, &ready, 1) == 1)
		return EXIT_SUCCESS;
	if (waitpid(daemon, &status, 0) == daemon && WIFSIGNALED(status))
		complain("the daemon died while starting: %s", strsignal(WTERMSIG(status)));
	return EXIT_FAILURE;
}

/* Open /dev/null on any closed standard stream. Its number would otherwise be reused for a file of the store,
 * which would then be written to or replaced. */
static void normalize_descriptors(void)
{
	int fd;

	do
		fd = open("/dev/null", O_RDWR);
	while (fd >= 0 && fd < FIRST_OTHER_FD);
	/* Any other inherited descriptor may be a pipe or a lock that the caller waits on. */
	closefrom(FIRST_OTHER_FD);
}

int detach_begin(void)
{
	int ends[2];

	normalize_descriptors();
	signal(SIGCHLD, SIG_DFL);
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
		return -errno;
	pid_t daemon = fork();

	if (daemon < 0)
		return -errno;
	close(ends[daemon == 0 ? 0 : 1]);
	if (daemon > 0)
		_exit(await_daemon(ends[0], daemon));
	setsid();
	return ends[1];
}

void detach_streams(void)
{
	int null = open("/dev/null", O_RDWR | O_CLOEXEC);

	for (int fd = 0; fd < FIRST_OTHER_FD; fd++)
		dup2(null, fd);
	close(null);
}

void detach_finish(int socket)
{
	send(socket, "", 1, MSG_NOSIGNAL);
	close(socket);
}
