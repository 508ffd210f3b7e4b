/* A thread that runs jobs in order, so that the event loop need not wait for the device. */
#ifndef COPSE_STORE_IO_THREAD_H
#define COPSE_STORE_IO_THREAD_H

#include "store/wakeup.h"

#include <sys/queue.h>

struct job {
	void (*run)(struct job *job); /* May free the job. */
	bool queued;
	STAILQ_ENTRY(job) link;
};

struct worker;

int worker_start(struct worker **worker, const char *name, struct alarm *alarm);
/* Run the jobs that are left, and end the thread. NULL is harmless. */
void worker_stop(struct worker *worker);

/* The job runs at least once after this call. One that still waits for its turn is not queued twice. */
void worker_submit(struct worker *worker, struct job *job);
/* Wait until the jobs submitted so far have run. Any other thread may call. */
void worker_drain(struct worker *worker);

#endif
