/* Queues the notifications, and hands them to the threads of the watchdog's process. */
#include "fs/notifier.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"
#include "fs/notifier_threads.h"
#include "fs/watchdog.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <unistd.h>

#define START_WAIT MILLISECONDS(250)  /* Time for a thread to get a processor; well within a lease. */
#define START_POLL ((usec)200)        /* A thread cannot report that it blocks, so it is polled this often. */
#define KERNEL_ENTRY_TIME ((usec)500) /* Far more processor time than a thread needs to enter the kernel. */
#define STUCK_AFTER ((usec)500)       /* A lock is free sooner, unless its holder waits for the daemon. */

STAILQ_HEAD(notifications, notification);

/* The daemon's side of one thread. */
struct worker {
	struct notifier_slot *slot;
	struct notification *notification; /* The one under way, or NULL. */
	struct stale_name *first_name;     /* The first of its names that is in the slot. */
	usec since;
};

struct notifier {
	struct watchdog watchdog;
	int fuse_fd, slots_fd, done_fd;
	struct notifier_slots *shared;
	struct notifications queued[NOTIFICATION_KINDS], done;
	bool stopping;
	struct worker workers[NOTIFIER_SLOTS];
};

#define EACH_WORKER(notifier, worker)                                                                        \
	for (struct worker *worker = (notifier)->workers; worker < (notifier)->workers + NOTIFIER_SLOTS;     \
	     worker++)

struct notification *notification_new(enum notification_kind kind, file_id file, uint64_t ticket)
{
	struct notification *notification = allocate(sizeof(*notification));

	*notification = (struct notification){.kind = kind, .file = file, .ticket = ticket};
	STAILQ_INIT(&notification->names);
	return notification;
}

struct stale_name *notification_add_name(struct notification *notification, struct slice name, bool recheck)
{
	struct stale_name *stale = allocate(sizeof(*stale) + name.size + 1);

	stale->recheck = recheck;
	stale->size = name.size;
	memcpy(stale->text, name.data, name.size);
	STAILQ_INSERT_TAIL(&notification->names, stale, link);
	return stale;
}

void notification_free(struct notification *notification)
{
	for (struct stale_name *name = notification ? STAILQ_FIRST(&notification->names) : NULL, *next; name;
	     name = next) {
		next = STAILQ_NEXT(name, link);
		free(name);
	}
	free(notification);
}

static int share_slots(struct notifier *notifier)
{
	notifier->slots_fd = memfd_create("copse-notifier", MFD_CLOEXEC);
	if (notifier->slots_fd < 0 || ftruncate(notifier->slots_fd, sizeof(*notifier->shared)) < 0)
		return -errno;
	struct notifier_slots *shared =
		mmap(NULL, sizeof(*shared), PROT_READ | PROT_WRITE, MAP_SHARED, notifier->slots_fd, 0);

	if (shared == MAP_FAILED)
		return -errno;
	notifier->shared = shared;
	sem_init(&shared->progressed, true, 0);
	for (size_t i = 0; i < COUNT(shared->slots); i++) {
		notifier->workers[i].slot = &shared->slots[i];
		shared->slots[i].kind = i % NOTIFICATION_KINDS;
		sem_init(&shared->slots[i].filled, true, 0);
	}
	return 0;
}

static void release(struct notifier *notifier)
{
	if (notifier->shared)
		munmap(notifier->shared, sizeof(*notifier->shared));
	if (notifier->slots_fd >= 0)
		close(notifier->slots_fd);
	close(notifier->done_fd);
	free(notifier);
}

int notifier_new(struct notifier **result)
{
	int done_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

	if (done_fd < 0)
		return -errno;

	struct notifier *notifier = allocate(sizeof(*notifier));

	notifier->done_fd = done_fd;
	STAILQ_INIT(&notifier->done);
	for (int kind = 0; kind < NOTIFICATION_KINDS; kind++)
		STAILQ_INIT(&notifier->queued[kind]);

	int error = share_slots(notifier);

	if (!error)
		error = watchdog_start(&notifier->watchdog);
	if (error)
		release(notifier);
	else
		*result = notifier;
	return error;
}

int notifier_start(struct notifier *notifier, int device, int abort_fd)
{
	const int fds[WATCHDOG_FDS] = {[WATCHDOG_DEVICE] = device,
				       [WATCHDOG_SLOTS] = notifier->slots_fd,
				       [WATCHDOG_DONE] = notifier->done_fd,
				       [WATCHDOG_ABORT] = abort_fd};

	notifier->fuse_fd = device;
	return watchdog_attach(&notifier->watchdog, fds);
}

void notifier_stop(struct notifier *notifier)
{
	notifier->stopping = true;
}

bool notifier_stopped(struct notifier *notifier)
{
	EACH_WORKER (notifier, worker)
		if (worker->slot->busy)
			return false;
	return true;
}

void notifier_free(struct notifier *notifier)
{
	watchdog_stop(&notifier->watchdog, notifier_stopped(notifier));
	release(notifier);
}

int notifier_drop_attributes(struct notifier *notifier, file_id file)
{
	return notify_drop_attributes(notifier->fuse_fd, file);
}

/* Have the thread send the worker's notification, with as many names from `name` on as the slot takes. */
static void fill_slot(struct worker *worker, struct stale_name *name)
{
	struct notifier_slot *slot = worker->slot;

	worker->first_name = name;
	worker->since = fs_now();
	slot->file = worker->notification->file;
	slot->span = worker->notification->span;
	slot->raise = worker->notification->withdrawn ? RAISE_WITHDRAWN : RAISE_DUE;
	slot->entered_at = NEVER;
	for (slot->name_count = 0; name && slot->name_count < SLOT_NAMES; name = STAILQ_NEXT(name, link)) {
		struct slot_name *copy = &slot->names[slot->name_count++];

		assert(name->size < sizeof(copy->text));
		copy->recheck = name->recheck;
		copy->size = name->size;
		memcpy(copy->text, name->text, name->size + 1);
	}
	slot->busy = true;
	sem_post(&slot->filled);
}

/* Take the outcome from a slot that is done, and go on with any further names. */
static void empty_slot(struct notifier *notifier, struct worker *worker)
{
	struct stale_name *name = worker->first_name;

	for (uint32_t i = 0; i < worker->slot->name_count; i++, name = STAILQ_NEXT(name, link))
		name->missing = worker->slot->names[i].missing;
	if (name) {
		fill_slot(worker, name);
		return;
	}
	worker->notification->done = true;
	STAILQ_INSERT_TAIL(&notifier->done, worker->notification, link);
	worker->notification = NULL;
}

static void advance(struct notifier *notifier)
{
	if (notifier->stopping)
		return;
	EACH_WORKER (notifier, worker) {
		struct notifications *queue = &notifier->queued[worker->slot->kind];

		if (worker->notification && !worker->slot->busy)
			empty_slot(notifier, worker);
		if (worker->notification || STAILQ_EMPTY(queue))
			continue;
		worker->notification = STAILQ_FIRST(queue);
		STAILQ_REMOVE_HEAD(queue, link);
		fill_slot(worker, STAILQ_FIRST(&worker->notification->names));
	}
}

void notifier_post(struct notifier *notifier, struct notification *notification)
{
	STAILQ_INSERT_TAIL(&notifier->queued[notification->kind], notification, link);
	advance(notifier);
}

static void wait_for_progress(struct notifier *notifier, usec longest)
{
	struct timespec until;

	clock_gettime(CLOCK_MONOTONIC, &until);
	until.tv_nsec += longest * 1000;
	until.tv_sec += until.tv_nsec / 1000000000;
	until.tv_nsec %= 1000000000;
	sem_clockwait(&notifier->shared->progressed, CLOCK_MONOTONIC, &until);
}

static struct worker *worker_of(struct notifier *notifier, const struct notification *notification)
{
	EACH_WORKER (notifier, worker)
		if (worker->notification == notification)
			return worker;
	return NULL;
}

static bool is_blocked(const struct worker *worker)
{
	return worker->slot->busy && caller_blocked(worker->slot->thread);
}

/* Whether the notification's thread is surely in the kernel, or all threads that could take it are blocked
 * there. Elapsed time proves nothing on a busy machine, so this measures processor time. */
static bool started_or_stuck(struct notifier *notifier, const struct notification *notification)
{
	const struct worker *own = worker_of(notifier, notification);

	if (own) {
		usec entered_at = own->slot->entered_at;

		return entered_at != NEVER &&
		       (is_blocked(own) ||
			caller_processor_time(own->slot->thread) - entered_at >= KERNEL_ENTRY_TIME);
	}
	EACH_WORKER (notifier, worker)
		if (worker->slot->kind == notification->kind && !is_blocked(worker))
			return false;
	return true;
}

void notifier_await_start(struct notifier *notifier, const struct notification *notification)
{
	usec deadline = fs_now() + START_WAIT;

	while (sem_trywait(&notifier->shared->progressed) == 0)
		continue;
	advance(notifier);
	while (!notification->done && fs_now() < deadline) {
		wait_for_progress(notifier, START_POLL);
		advance(notifier);
		if (!notification->done && started_or_stuck(notifier, notification))
			break;
	}
}

void notifier_withdraw(struct notifier *notifier, struct notification *notification)
{
	struct worker *worker = worker_of(notifier, notification);
	enum raise_state state = RAISE_DUE;

	notification->withdrawn = true;
	if (worker && !atomic_compare_exchange_strong(&worker->slot->raise, &state, RAISE_WITHDRAWN) &&
	    state == RAISE_BEGUN)
		notifier_await_start(notifier, notification);
}

struct notification *notifier_collect(struct notifier *notifier)
{
	if (STAILQ_EMPTY(&notifier->done))
		advance(notifier);

	struct notification *notification = STAILQ_FIRST(&notifier->done);

	if (notification)
		STAILQ_REMOVE_HEAD(&notifier->done, link);
	return notification;
}

int notifier_done_fd(const struct notifier *notifier)
{
	return notifier->done_fd;
}

void notifier_on_done(struct notifier *notifier)
{
	eventfd_read(notifier->done_fd, &(eventfd_t){0});
	advance(notifier);
}

int notifier_lost_fd(const struct notifier *notifier)
{
	return notifier->watchdog.socket;
}

size_t notifier_stuck(struct notifier *notifier, file_id directories[NOTIFIER_THREADS])
{
	size_t count = 0;

	EACH_WORKER (notifier, worker)
		if (worker->slot->kind == NOTIFICATION_NAMES && worker->notification &&
		    fs_now() - worker->since >= STUCK_AFTER && is_blocked(worker))
			directories[count++] = worker->notification->file;
	return count;
}
