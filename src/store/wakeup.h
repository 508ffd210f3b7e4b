/* How the store's threads reach its owner: a wake, and the first failure. Any thread may call. */
#ifndef COPSE_STORE_WAKEUP_H
#define COPSE_STORE_WAKEUP_H

#include "copse/store/store.h"

#include <stdatomic.h>

struct alarm {
	int fd;                /* An eventfd. */
	atomic_bool failed;    /* Nothing more may be written. */
	atomic_bool explained; /* The message is complete. */
	char message[STORE_ERROR_MAX];
	void (*stop)(const char *message);
};

int alarm_open(struct alarm *alarm);
void alarm_close(struct alarm *alarm);

void alarm_wake(struct alarm *alarm);
void alarm_clear(struct alarm *alarm);

/* Stop the store for good, and wake its owner. The first message is kept. Returns `error`. */
int alarm_fail(struct alarm *alarm, int error, const char *format, ...) __attribute__((format(printf, 3, 4)));
/* The same for a system call that has set errno: "cannot ACTION: CAUSE". */
int alarm_fail_call(struct alarm *alarm, const char *action);
const char *alarm_failure(struct alarm *alarm);
/* End the process, after a failure that leaves a caller with no true answer. */
_Noreturn void alarm_stop(struct alarm *alarm, const char *message);

#endif
