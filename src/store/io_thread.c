/* Implements an I/O thread and its queue of jobs. */
#include "store/io_thread.h"

#include "store/fault_guard.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>

struct io_thread {
	pthread_t id;
	pthread_mutex_t mutex;
	pthread_cond_t submitted, finished;
	STAILQ_HEAD(, io_job) jobs;
	uint64_t submitted_count, finished_count;
	bool stopping;
};

static void *run_jobs(void *argument)
{
	struct io_thread *thread = argument;

	pthread_mutex_lock(&thread->mutex);
	while (!thread->stopping || !STAILQ_EMPTY(&thread->jobs)) {
		struct io_job *job = STAILQ_FIRST(&thread->jobs);

		if (!job) {
			pthread_cond_wait(&thread->submitted, &thread->mutex);
			continue;
		}
		STAILQ_REMOVE_HEAD(&thread->jobs, link);
		job->queued = false;
		pthread_mutex_unlock(&thread->mutex);
		job->run(job);
		pthread_mutex_lock(&thread->mutex);
		thread->finished_count++;
		pthread_cond_broadcast(&thread->finished);
	}
	pthread_mutex_unlock(&thread->mutex);
	return NULL;
}

static void io_thread_free(struct io_thread *thread)
{
	pthread_cond_destroy(&thread->finished);
	pthread_cond_destroy(&thread->submitted);
	pthread_mutex_destroy(&thread->mutex);
	free(thread);
}

int io_thread_start(struct io_thread **thread, const char *name, struct wakeup *wakeup)
{
	struct io_thread *made = allocate(sizeof(*made));
	sigset_t all, before;

	pthread_mutex_init(&made->mutex, NULL);
	pthread_cond_init(&made->submitted, NULL);
	pthread_cond_init(&made->finished, NULL);
	STAILQ_INIT(&made->jobs);

	sigfillset(&all);
	fault_guard_unblock_signals(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	int cause = pthread_create(&made->id, NULL, run_jobs, made);

	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (cause) {
		io_thread_free(made);
		errno = cause;
		return wakeup_fail_errno(wakeup, "start a thread");
	}
	pthread_setname_np(made->id, name);
	*thread = made;
	return 0;
}

void io_thread_stop(struct io_thread *thread)
{
	if (!thread)
		return;
	pthread_mutex_lock(&thread->mutex);
	thread->stopping = true;
	pthread_mutex_unlock(&thread->mutex);
	pthread_cond_signal(&thread->submitted);
	pthread_join(thread->id, NULL);
	io_thread_free(thread);
}

void io_thread_submit(struct io_thread *thread, struct io_job *job)
{
	pthread_mutex_lock(&thread->mutex);
	if (!job->queued) {
		job->queued = true;
		thread->submitted_count++;
		STAILQ_INSERT_TAIL(&thread->jobs, job, link);
	}
	pthread_mutex_unlock(&thread->mutex);
	pthread_cond_signal(&thread->submitted);
}

void io_thread_drain(struct io_thread *thread)
{
	pthread_mutex_lock(&thread->mutex);
	for (uint64_t goal = thread->submitted_count; thread->finished_count < goal;)
		pthread_cond_wait(&thread->finished, &thread->mutex);
	pthread_mutex_unlock(&thread->mutex);
}
