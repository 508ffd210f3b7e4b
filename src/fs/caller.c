/* Implements the questions about a calling thread by parsing its files in /proc. */
#include "fs/caller.h"

#include "copse/core/util/base.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#ifndef RWF_NOAPPEND
#define RWF_NOAPPEND 0x20 /* From Linux 6.9. */
#endif

#define SIGNAL_BIT(number) (UINT64_C(1) << ((number)-1))
#define TEXT_MAX 4096 /* Bytes: enough for a status file, unless it lists hundreds of groups. */

/* This cannot deadlock. The files read here take no lock that a thread may hold while it waits for the
 * daemon, except "syscall" in the middle of an exec, when no path is walked. */
static bool read_proc(pid_t thread, const char *name, char text[TEXT_MAX])
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/%d/%s", thread, name);
	int fd = thread > 0 ? open(path, O_RDONLY | O_CLOEXEC) : -1;
	if (fd < 0)
		return false;
	ssize_t size = read(fd, text, TEXT_MAX - 1);
	close(fd);
	text[GREATER(size, 0)] = '\0';
	return size > 0;
}

static const char *field(const char *status, const char *label)
{
	const char *found = strstr(status, label);

	return found ? found + strlen(label) : "";
}

static const char *status_field(pid_t thread, const char *label, char text[TEXT_MAX])
{
	return read_proc(thread, "status", text) ? field(text, label) : "";
}

bool caller_is(pid_t thread, const char *program)
{
	char text[TEXT_MAX];
	size_t size = strlen(program);

	return read_proc(thread, "comm", text) && !strncmp(text, program, size) && !strcmp(text + size, "\n");
}

static uint64_t signal_set(const char *status, const char *label)
{
	return strtoull(field(status, label), NULL, 16);
}

/* The kernel turns a fatal signal into SIGKILL for each thread, but not if it dumps core, nor if the
 * thread has another signal to take first. */
bool caller_dying(pid_t thread)
{
	const uint64_t harmless = SIGNAL_BIT(SIGCHLD) | SIGNAL_BIT(SIGCONT) | SIGNAL_BIT(SIGURG) |
				  SIGNAL_BIT(SIGWINCH) | SIGNAL_BIT(SIGSTOP) | SIGNAL_BIT(SIGTSTP) |
				  SIGNAL_BIT(SIGTTIN) | SIGNAL_BIT(SIGTTOU);
	char text[TEXT_MAX];

	if (!read_proc(thread, "status", text))
		return false;
	uint64_t pending = signal_set(text, "\nSigPnd:\t") | signal_set(text, "\nShdPnd:\t");
	uint64_t survived = harmless | signal_set(text, "\nSigBlk:\t") | signal_set(text, "\nSigIgn:\t") |
			    signal_set(text, "\nSigCgt:\t");

	/* A debugger may discard any other signal. */
	if (strtol(field(text, "\nTracerPid:\t"), NULL, 10) != 0)
		survived = ~SIGNAL_BIT(SIGKILL);
	return pending & ~survived;
}

bool caller_blocked(pid_t thread)
{
	char text[TEXT_MAX];
	char state = *status_field(thread, "\nState:\t", text);

	return state == 'D' || state == '\0';
}

usec caller_processor_time(pid_t thread)
{
	char text[TEXT_MAX];

	return read_proc(thread, "schedstat", text) ? strtoll(text, NULL, 10) / 1000 : 0;
}

static bool is_among(long number, const long *numbers, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (number == numbers[i])
			return true;
	return false;
}

bool caller_idle(pid_t thread)
{
	static const long sleeping_calls[] = {
		SYS_futex, SYS_ppoll,      SYS_pselect6, SYS_epoll_pwait, SYS_clock_nanosleep,
		SYS_wait4, SYS_waitid,
#ifdef SYS_poll
		SYS_poll,  SYS_epoll_wait,
#endif
	};
	char text[TEXT_MAX];
	char *rest;

	if (!read_proc(thread, "syscall", text))
		return thread > 0 && kill(thread, 0) < 0 && errno == ESRCH;
	long number = strtol(text, &rest, 10);
	return rest != text && is_among(number, sleeping_calls, COUNT(sleeping_calls));
}

/* One of a system call's arguments, counting from 1. */
static unsigned long long argument(char *arguments, int position)
{
	unsigned long long value = 0;

	while (position-- > 0)
		value = strtoull(arguments, &arguments, 16);
	return value;
}

enum caller_activity caller_activity(pid_t thread)
{
	static const long walking_calls[] = {
		SYS_statx,      SYS_faccessat, SYS_faccessat2, SYS_readlinkat, SYS_execve, SYS_chdir,
		SYS_getxattr,   SYS_lgetxattr, SYS_listxattr,  SYS_llistxattr, SYS_statfs,
#ifdef SYS_newfstatat
		SYS_newfstatat,
#endif
#ifdef SYS_stat
		SYS_stat,       SYS_lstat,     SYS_access,     SYS_readlink,
#endif
	};
	char text[TEXT_MAX];
	char *rest;

	if (!read_proc(thread, "syscall", text))
		return ACTIVITY_HIDDEN;
	long number = strtol(text, &rest, 10);
	if (rest == text)
		return ACTIVITY_RUNNING;
	if (number == SYS_openat)
		return argument(rest, 3) & O_CREAT ? ACTIVITY_OTHER : ACTIVITY_WALKING;
	if (number == SYS_pwritev2 && (argument(rest, 6) & RWF_APPEND))
		return ACTIVITY_APPENDING;
	if (number == SYS_pwritev2 && (argument(rest, 6) & RWF_NOAPPEND))
		return ACTIVITY_WRITING_IN_PLACE;
	return is_among(number, walking_calls, COUNT(walking_calls)) ? ACTIVITY_WALKING : ACTIVITY_OTHER;
}

pid_t caller_process(pid_t thread)
{
	char text[TEXT_MAX];
	long process = strtol(status_field(thread, "\nTgid:\t", text), NULL, 10);

	return process > 0 ? (pid_t)process : thread;
}
