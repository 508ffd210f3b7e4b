/* A thread that runs jobs in order, so that the event loop need not wait for the device. */
#ifndef COPSE_STORE_IO_THREAD_H
#define COPSE_STORE_IO_THREAD_H

#include "store/wakeup.h"

#include <sys/queue.h>

struct io_job {
	void (*run)(struct io_job *job); /* May free the job. */
	bool queued;
	STAILQ_ENTRY(io_job) link;
};

struct io_thread;

int io_thread_start(struct io_thread **thread, const char *name, struct wakeup *wakeup);
/* Run the jobs that are left, and end the thread. NULL is harmless. */
void io_thread_stop(struct io_thread *thread);

/* The job runs at least once after this call. A job that is still in the queue is not queued twice. */
void io_thread_submit(struct io_thread *thread, struct io_job *job);
/* Wait until the jobs submitted so far have run. Any other thread may call. */
void io_thread_drain(struct io_thread *thread);

#endif
