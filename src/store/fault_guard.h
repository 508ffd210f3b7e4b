/* A fault guard turns a SIGSEGV, SIGBUS or SIGFPE inside LMDB into a callback. LMDB trusts its pages, so a
 * damaged one makes it fault, and so does a mapped file that is cut short or that the device cannot read. */
#ifndef COPSE_STORE_FAULT_GUARD_H
#define COPSE_STORE_FAULT_GUARD_H

#include <signal.h>

struct fault_guard {
	/* This is called in a signal handler, and must end the process. */
	void (*on_fault)(struct fault_guard *guard, int number, void *address);
};

/* Install the signal handlers. A fault outside a guard goes to the previous handler. */
void fault_guard_install(void);
/* Remove the fault signals from a set that is to be blocked, since a blocked fault kills the process. */
void fault_guard_unblock_signals(sigset_t *blocked);

/* Guard this thread, until a call with NULL. */
void fault_guard_set(struct fault_guard *guard);

#endif
