/* LMDB trusts its pages: a damaged one makes it fault, and so does a mapped file that is cut short or that
 * the device cannot read. A guard turns such a fault into a call. */
#ifndef COPSE_STORE_FAULT_GUARD_H
#define COPSE_STORE_FAULT_GUARD_H

#include <signal.h>

struct fault_guard {
	/* Called in a signal handler. It ends the process. */
	void (*on_fault)(struct fault_guard *guard, int number, void *address);
};

/* Catch faults from now on. One outside a guard goes where it went before. */
void fault_guard_install(void);
/* Take the signals of faults out of a set, since a thread that blocks one dies of it. */
void fault_guard_unblock_signals(sigset_t *blocked);

/* Guard this thread, until a call with NULL. */
void fault_guard_set(struct fault_guard *guard);

#endif
