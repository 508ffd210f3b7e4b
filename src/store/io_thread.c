#include "store/io_thread.h"

#include "store/fault_guard.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>

struct worker {
	pthread_t thread;
	pthread_mutex_t mutex;
	pthread_cond_t submitted, finished;
	STAILQ_HEAD(, job) jobs;
	uint64_t submitted_count, finished_count;
	bool stopping;
};

static void *work(void *argument)
{
	struct worker *worker = argument;

	pthread_mutex_lock(&worker->mutex);
	while (!worker->stopping || !STAILQ_EMPTY(&worker->jobs)) {
		struct job *job = STAILQ_FIRST(&worker->jobs);

		if (!job) {
			pthread_cond_wait(&worker->submitted, &worker->mutex);
			continue;
		}
		STAILQ_REMOVE_HEAD(&worker->jobs, link);
		job->queued = false;
		pthread_mutex_unlock(&worker->mutex);
		job->run(job);
		pthread_mutex_lock(&worker->mutex);
		worker->finished_count++;
		pthread_cond_broadcast(&worker->finished);
	}
	pthread_mutex_unlock(&worker->mutex);
	return NULL;
}

static void worker_free(struct worker *worker)
{
	pthread_cond_destroy(&worker->finished);
	pthread_cond_destroy(&worker->submitted);
	pthread_mutex_destroy(&worker->mutex);
	free(worker);
}

int worker_start(struct worker **worker, const char *name, struct alarm *alarm)
{
	struct worker *made = allocate(sizeof(*made));
	sigset_t all, before;

	pthread_mutex_init(&made->mutex, NULL);
	pthread_cond_init(&made->submitted, NULL);
	pthread_cond_init(&made->finished, NULL);
	STAILQ_INIT(&made->jobs);

	sigfillset(&all);
	guards_spare(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	int cause = pthread_create(&made->thread, NULL, work, made);

	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (cause) {
		worker_free(made);
		errno = cause;
		return alarm_fail_call(alarm, "start a thread");
	}
	pthread_setname_np(made->thread, name);
	*worker = made;
	return 0;
}

void worker_stop(struct worker *worker)
{
	if (!worker)
		return;
	pthread_mutex_lock(&worker->mutex);
	worker->stopping = true;
	pthread_mutex_unlock(&worker->mutex);
	pthread_cond_signal(&worker->submitted);
	pthread_join(worker->thread, NULL);
	worker_free(worker);
}

void worker_submit(struct worker *worker, struct job *job)
{
	pthread_mutex_lock(&worker->mutex);
	if (!job->queued) {
		job->queued = true;
		worker->submitted_count++;
		STAILQ_INSERT_TAIL(&worker->jobs, job, link);
	}
	pthread_mutex_unlock(&worker->mutex);
	pthread_cond_signal(&worker->submitted);
}

void worker_drain(struct worker *worker)
{
	pthread_mutex_lock(&worker->mutex);
	for (uint64_t goal = worker->submitted_count; worker->finished_count < goal;)
		pthread_cond_wait(&worker->finished, &worker->mutex);
	pthread_mutex_unlock(&worker->mutex);
}
