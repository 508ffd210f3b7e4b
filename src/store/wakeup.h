/* The wake-up by which the store's threads signal its owner, and the first failure that they report with it.
 * Any thread may call. */
#ifndef COPSE_STORE_WAKEUP_H
#define COPSE_STORE_WAKEUP_H

#include "copse/store/store.h"

#include <stdatomic.h>

struct wakeup {
	int fd;                    /* An eventfd. */
	atomic_bool failed;        /* Nothing more may be written. */
	atomic_bool message_ready; /* The message is complete. */
	char message[STORE_ERROR_MAX];
	void (*stop)(const char *message);
};

int wakeup_open(struct wakeup *wakeup);
void wakeup_close(struct wakeup *wakeup);

void wakeup_signal(struct wakeup *wakeup);
void wakeup_clear(struct wakeup *wakeup);

/* Stop the store for good, and wake its owner. The first message is kept. Returns `error`. */
int wakeup_report_failure(struct wakeup *wakeup, int error, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* As wakeup_report_failure(), for a system call that has set errno. The message is "cannot ACTION: CAUSE". */
int wakeup_fail_errno(struct wakeup *wakeup, const char *action);
const char *wakeup_failure(struct wakeup *wakeup);
/* End the process, after a failure that leaves a caller with no correct answer. */
_Noreturn void wakeup_fail_and_exit(struct wakeup *wakeup, const char *message);

#endif
