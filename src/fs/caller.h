/* Reads from /proc what the thread behind a request is doing. A thread in another PID namespace has the id 0,
 * and one that is hidden from the daemon cannot be read. Each function then gives its cautious answer. */
#ifndef COPSE_FS_CALLER_H
#define COPSE_FS_CALLER_H

#include "copse/core/util/base.h"

#include <sys/types.h>

enum caller_activity {
	ACTIVITY_OTHER,
	ACTIVITY_HIDDEN,           /* The daemon may not see it, as under Yama. */
	ACTIVITY_RUNNING,          /* It is not asleep yet, so its system call cannot be read. */
	ACTIVITY_WALKING,          /* It only walks a path, and so holds no directory's lock. */
	ACTIVITY_APPENDING,        /* It writes with RWF_APPEND. */
	ACTIVITY_WRITING_IN_PLACE, /* It writes with RWF_NOAPPEND. */
};

/* Whether the thread's program has this name. */
bool caller_is(pid_t thread, const char *program);
/* Whether a fatal signal is pending for the thread. */
bool caller_dying(pid_t thread);
/* Whether the thread is in an uninterruptible wait, as for a lock of the kernel's. */
bool caller_blocked(pid_t thread);
/* The processor time that the thread has used, as of the scheduler's last count; or 0. */
usec caller_processor_time(pid_t thread);
/* Whether the thread has ended, or sleeps in a call that reads no file. */
bool caller_idle(pid_t thread);
/* What the thread's system call is known to do. */
enum caller_activity caller_activity(pid_t thread);
/* The id of the thread's process, or the thread's own id if that cannot be read. */
pid_t caller_process(pid_t thread);

#endif
