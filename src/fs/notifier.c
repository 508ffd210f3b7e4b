/* Implements the notifier as a pool of threads that write to /dev/fuse. */
#include "fs/notifier.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#define START_WAIT MILLISECONDS(250)  /* Time for a thread to get a processor; well within a lease. */
#define START_POLL ((usec)200)        /* A thread cannot report that it blocks, so it is polled this often. */
#define KERNEL_ENTRY_TIME ((usec)500) /* Far more processor time than a thread needs to enter the kernel. */
#define STUCK_AFTER ((usec)500)       /* A lock is free sooner, unless its holder waits for the daemon. */
#define EXPIRE_ONLY 1 /* A kernel without this flag, such as an early 6.1, drops the name instead. */

STAILQ_HEAD(notifications, notification);

static const char *const thread_names[NOTIFICATION_KINDS] = {[NOTIFICATION_PAGES] = "copse-pages",
							     [NOTIFICATION_NAMES] = "copse-names",
							     [NOTIFICATION_SIZE] = "copse-sizes"};

struct notifier_thread {
	struct notifier *notifier;
	enum notification_kind kind;
	pthread_t thread;
	pid_t tid;
	struct notification *notification; /* The one under way, or NULL. */
	usec since;
};

struct notifier {
	int fuse_fd, done_fd;
	void *unreadable;      /* A byte that nobody can read. */
	pthread_mutex_t mutex; /* Guards all below. It is never held in a call that can block. */
	pthread_cond_t posted[NOTIFICATION_KINDS], progressed;
	struct notifications queued[NOTIFICATION_KINDS], done;
	size_t load[NOTIFICATION_KINDS]; /* Notifications that are queued or under way. */
	bool stopping;
	size_t started, running;
	struct notifier_thread workers[NOTIFICATION_KINDS * NOTIFIER_THREADS];
};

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

static int notify(int device, int code, struct slice body, struct slice tail)
{
	struct fuse_out_header header = {.len = sizeof(header) + body.size + tail.size, .error = code};
	struct iovec parts[] = {
		{&header, sizeof(header)}, {(void *)body.data, body.size}, {(void *)tail.data, tail.size}};

	return writev(device, parts, COUNT(parts)) < 0 ? -errno : 0;
}

/* A negative offset stands for no pages, and a length of 0 for all from there on. */
static int drop_inode(int device, file_id file, int64_t offset, int64_t length)
{
	struct fuse_notify_inval_inode_out body = {.ino = file, .off = offset, .len = length};

	return notify(device, FUSE_NOTIFY_INVAL_INODE, slice_of(&body, sizeof(body)), slice_of(NULL, 0));
}

static void drop_pages(int device, file_id file, uint64_t from, uint64_t to)
{
	drop_inode(device, file, (int64_t)from, to > INT64_MAX ? 0 : (int64_t)(to - from));
}

/* Only FUSE_NOTIFY_STORE raises the kernel's size. The kernel raises it before it copies the data, so storing
 * an unreadable last byte raises the size and changes no page. The real byte might be stale on arrival. */
static void raise_size(struct notifier *notifier, struct notification *notification)
{
	struct fuse_notify_store_out body = {
		.nodeid = notification->file, .offset = notification->span.to - 1, .size = 1};

	/* The old last page is padded with zeros, which the new size would show or write back. */
	drop_pages(notifier->fuse_fd, notification->file, notification->span.from, UINT64_MAX);

	pthread_mutex_lock(&notifier->mutex);
	bool storing = notification->storing = !notification->withdrawn;
	pthread_mutex_unlock(&notifier->mutex);
	if (!storing)
		return;
	notify(notifier->fuse_fd, FUSE_NOTIFY_STORE, slice_of(&body, sizeof(body)),
	       slice_of(notifier->unreadable, body.size));
	/* The store leaves a blank page, which the kernel would not read ahead. */
	drop_pages(notifier->fuse_fd, notification->file, body.offset, notification->span.to);
}

static int drop_name(int device, file_id directory, const struct stale_name *name)
{
	/* As fuse_notify_inval_entry_out, whose last field has two names in the kernel's headers. */
	struct {
		uint64_t parent;
		uint32_t size, flags;
	} body = {directory, name->size, name->recheck ? EXPIRE_ONLY : 0};

	return notify(device, FUSE_NOTIFY_INVAL_ENTRY, slice_of(&body, sizeof(body)),
		      slice_of(name->text, name->size + 1));
}

/* A failure means that the kernel has nothing to drop, or that the mount is gone. */
static void deliver(struct notifier *notifier, struct notification *notification)
{
	struct stale_name *name;

	if (notification->kind == NOTIFICATION_PAGES)
		drop_pages(notifier->fuse_fd, notification->file, notification->span.from,
			   notification->span.to);
	if (notification->kind == NOTIFICATION_SIZE)
		raise_size(notifier, notification);
	STAILQ_FOREACH (name, &notification->names, link)
		name->missing = drop_name(notifier->fuse_fd, notification->file, name) == -ENOENT;
}

/* A thread that waits for a kernel lock outlives even SIGKILL. If it shared the daemon's descriptors, the
 * request that holds that lock would never fail, and the store and the port would stay taken. So the thread
 * keeps only the eventfd and a clone of the device. Returns whether it now has its own descriptor table. */
static bool unshare_descriptors(int device, int done_fd)
{
	unsigned low = LESSER(device, done_fd), high = GREATER(device, done_fd);
	uint32_t original = device;

	if (close_range(high + 1, ~0U, CLOSE_RANGE_UNSHARE) < 0)
		return false;
	if (low > 0)
		close_range(0, low - 1, 0);
	if (high > low + 1)
		close_range(low + 1, high - 1, 0);

	int clone = open("/dev/fuse", O_RDWR | O_CLOEXEC);

	if (clone >= 0) {
		if (ioctl(clone, FUSE_DEV_IOC_CLONE, &original) == 0)
			dup3(clone, device, O_CLOEXEC);
		close(clone);
	}
	return true;
}

static void run_notification(struct notifier_thread *worker, struct notification *notification)
{
	struct notifier *notifier = worker->notifier;

	worker->notification = notification;
	worker->since = fs_now();
	notification->begun = true;
	pthread_mutex_unlock(&notifier->mutex);

	deliver(notifier, notification);

	pthread_mutex_lock(&notifier->mutex);
	worker->notification = NULL;
	notification->done = true;
	notifier->load[worker->kind]--;
	STAILQ_INSERT_TAIL(&notifier->done, notification, link);
	pthread_mutex_unlock(&notifier->mutex);

	pthread_cond_signal(&notifier->progressed);
	eventfd_write(notifier->done_fd, 1);
	pthread_mutex_lock(&notifier->mutex);
}

static void *thread_main(void *argument)
{
	struct notifier_thread *worker = argument;
	struct notifier *notifier = worker->notifier;
	struct notifications *queue = &notifier->queued[worker->kind];
	bool unshared = unshare_descriptors(notifier->fuse_fd, notifier->done_fd);

	pthread_setname_np(pthread_self(), thread_names[worker->kind]);
	pthread_mutex_lock(&notifier->mutex);
	worker->tid = gettid();
	while (!notifier->stopping) {
		struct notification *notification = STAILQ_FIRST(queue);

		if (notification) {
			STAILQ_REMOVE_HEAD(queue, link);
			run_notification(worker, notification);
		} else {
			pthread_cond_wait(&notifier->posted[worker->kind], &notifier->mutex);
		}
	}
	if (unshared)
		close(notifier->fuse_fd);
	notifier->running--;
	pthread_mutex_unlock(&notifier->mutex);
	return NULL;
}

static int start_workers(struct notifier *notifier)
{
	sigset_t all, before;
	int error = 0;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	while (!error && notifier->started < COUNT(notifier->workers)) {
		struct notifier_thread *worker = &notifier->workers[notifier->started];

		worker->notifier = notifier;
		worker->kind = notifier->started % NOTIFICATION_KINDS;
		error = pthread_create(&worker->thread, NULL, thread_main, worker);
		notifier->started += !error;
	}
	notifier->running = notifier->started;
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return -error;
}

int notifier_start(struct notifier **result, int device)
{
	int done_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

	if (done_fd < 0)
		return -errno;

	struct notifier *notifier = allocate(sizeof(*notifier));

	notifier->fuse_fd = device;
	notifier->done_fd = done_fd;
	pthread_mutex_init(&notifier->mutex, NULL);
	pthread_cond_init(&notifier->progressed, NULL);
	STAILQ_INIT(&notifier->done);
	for (int kind = 0; kind < NOTIFICATION_KINDS; kind++) {
		pthread_cond_init(&notifier->posted[kind], NULL);
		STAILQ_INIT(&notifier->queued[kind]);
	}

	notifier->unreadable = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	int error = notifier->unreadable == MAP_FAILED ? -errno : start_workers(notifier);

	if (error) {
		notifier_stop(notifier);
		notifier_free(notifier);
		return error;
	}
	*result = notifier;
	return 0;
}

void notifier_stop(struct notifier *notifier)
{
	pthread_mutex_lock(&notifier->mutex);
	notifier->stopping = true;
	for (int kind = 0; kind < NOTIFICATION_KINDS; kind++)
		pthread_cond_broadcast(&notifier->posted[kind]);
	pthread_mutex_unlock(&notifier->mutex);
}

bool notifier_stopped(struct notifier *notifier)
{
	pthread_mutex_lock(&notifier->mutex);
	bool stopped = notifier->running == 0;
	pthread_mutex_unlock(&notifier->mutex);
	return stopped;
}

void notifier_free(struct notifier *notifier)
{
	for (size_t i = 0; i < notifier->started; i++)
		pthread_join(notifier->workers[i].thread, NULL);
	for (int kind = 0; kind < NOTIFICATION_KINDS; kind++)
		pthread_cond_destroy(&notifier->posted[kind]);
	pthread_cond_destroy(&notifier->progressed);
	pthread_mutex_destroy(&notifier->mutex);
	if (notifier->unreadable != MAP_FAILED)
		munmap(notifier->unreadable, 1);
	close(notifier->done_fd);
	free(notifier);
}

int notifier_drop_attributes(struct notifier *notifier, file_id file)
{
	return drop_inode(notifier->fuse_fd, file, -1, 0);
}

void notifier_post(struct notifier *notifier, struct notification *notification)
{
	enum notification_kind kind = notification->kind;

	pthread_mutex_lock(&notifier->mutex);
	STAILQ_INSERT_TAIL(&notifier->queued[kind], notification, link);
	notifier->load[kind]++;
	pthread_mutex_unlock(&notifier->mutex);
	pthread_cond_signal(&notifier->posted[kind]);
}

static void wait_for_progress(struct notifier *notifier, usec longest)
{
	struct timespec until;

	clock_gettime(CLOCK_MONOTONIC, &until);
	until.tv_nsec += longest * 1000;
	until.tv_sec += until.tv_nsec / 1000000000;
	until.tv_nsec %= 1000000000;
	pthread_cond_clockwait(&notifier->progressed, &notifier->mutex, CLOCK_MONOTONIC, &until);
}

static usec processor_time(const struct notifier_thread *worker)
{
	struct timespec used = {0};
	clockid_t clock;

	if (!pthread_getcpuclockid(worker->thread, &clock))
		clock_gettime(clock, &used);
	return SECONDS(used.tv_sec) + used.tv_nsec / 1000;
}

/* Whether the notification's thread is surely in the kernel, or all threads that could take it are blocked
 * there. Elapsed time proves nothing on a busy machine, so this measures processor time. `first_seen` keeps
 * the first measurement between calls. */
static bool started_or_stuck(const struct notifier *notifier, const struct notification *notification,
			     usec *first_seen)
{
	for (size_t i = 0; i < notifier->started; i++) {
		const struct notifier_thread *worker = &notifier->workers[i];

		if (worker->notification == notification) {
			usec used = processor_time(worker);

			*first_seen = LESSER(*first_seen, used);
			return used - *first_seen >= KERNEL_ENTRY_TIME || caller_blocked(worker->tid);
		}
		if (!notification->begun && worker->kind == notification->kind &&
		    !(worker->notification && caller_blocked(worker->tid)))
			return false;
	}
	return true;
}

void notifier_await_start(struct notifier *notifier, const struct notification *notification)
{
	usec deadline = fs_now() + START_WAIT, first_seen = NEVER;

	pthread_mutex_lock(&notifier->mutex);
	while (!notification->done && fs_now() < deadline) {
		wait_for_progress(notifier, START_POLL);
		if (started_or_stuck(notifier, notification, &first_seen))
			break;
	}
	pthread_mutex_unlock(&notifier->mutex);
}

void notifier_withdraw(struct notifier *notifier, struct notification *notification)
{
	pthread_mutex_lock(&notifier->mutex);
	notification->withdrawn = true;
	bool storing = notification->storing;
	pthread_mutex_unlock(&notifier->mutex);
	if (storing)
		notifier_await_start(notifier, notification);
}

struct notification *notifier_collect(struct notifier *notifier)
{
	pthread_mutex_lock(&notifier->mutex);
	struct notification *notification = STAILQ_FIRST(&notifier->done);
	if (notification)
		STAILQ_REMOVE_HEAD(&notifier->done, link);
	pthread_mutex_unlock(&notifier->mutex);
	return notification;
}

int notifier_eventfd(const struct notifier *notifier)
{
	return notifier->done_fd;
}

size_t notifier_stuck(struct notifier *notifier, file_id directories[NOTIFIER_THREADS])
{
	size_t count = 0;

	for (size_t i = 0; i < notifier->started; i++) {
		const struct notifier_thread *worker = &notifier->workers[i];
		file_id directory = 0;

		pthread_mutex_lock(&notifier->mutex);
		if (worker->kind == NOTIFICATION_NAMES && worker->notification &&
		    fs_now() - worker->since >= STUCK_AFTER)
			directory = worker->notification->file;
		pthread_mutex_unlock(&notifier->mutex);
		if (directory && caller_blocked(worker->tid))
			directories[count++] = directory;
	}
	return count;
}
