/* Handles fault signals, and calls the guard of the thread that faulted. */
#include "store/fault_guard.h"

#include "copse/core/util/base.h"

static const int FAULTS[] = {SIGSEGV, SIGBUS, SIGFPE};

static struct sigaction previous[COUNT(FAULTS)];
static _Thread_local struct fault_guard *volatile current;

static void on_fault(int number, siginfo_t *info, void *context)
{
	/* A signal that a process sent must be raised again below. A real fault repeats by itself. */
	bool sent = info->si_code <= 0;

	(void)context;
	if (current && !sent)
		current->on_fault(current, number, info->si_addr);
	for (size_t i = 0; i < COUNT(FAULTS); i++)
		if (FAULTS[i] == number)
			sigaction(number, &previous[i], NULL);
	if (sent)
		raise(number);
}

void fault_guard_install(void)
{
	struct sigaction ours = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_ONSTACK}, found;

	for (size_t i = 0; i < COUNT(FAULTS); i++)
		if (sigaction(FAULTS[i], &ours, &found) == 0 && found.sa_sigaction != on_fault)
			previous[i] = found;
}

void fault_guard_unblock_signals(sigset_t *blocked)
{
	for (size_t i = 0; i < COUNT(FAULTS); i++)
		sigdelset(blocked, FAULTS[i]);
}

void fault_guard_set(struct fault_guard *guard)
{
	current = guard;
}
