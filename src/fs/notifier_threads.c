/* Implements the notifications as writes to /dev/fuse. */
#include "fs/notifier_threads.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#define EXPIRE_ONLY 1 /* A kernel without this flag, such as an early 6.1, drops the name instead. */

static const char *const thread_names[NOTIFICATION_KINDS] = {[NOTIFICATION_PAGES] = "copse-pages",
							     [NOTIFICATION_NAMES] = "copse-names",
							     [NOTIFICATION_SIZE] = "copse-sizes"};

/* Set before the threads start. */
static struct {
	int device, done_fd;
	void *unreadable; /* A byte that nobody can read. */
	struct notifier_slots *shared;
} process;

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

int notify_drop_attributes(int device, file_id file)
{
	return drop_inode(device, file, -1, 0);
}

static void drop_pages(file_id file, uint64_t from, uint64_t to)
{
	drop_inode(process.device, file, (int64_t)from, to > INT64_MAX ? 0 : (int64_t)(to - from));
}

static void note_entry(struct notifier_slot *slot)
{
	struct timespec used = {0};

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
	slot->entered_at = SECONDS(used.tv_sec) + used.tv_nsec / 1000;
}

/* Only FUSE_NOTIFY_STORE raises the kernel's size. The kernel raises it before it copies the data, so storing
 * an unreadable last byte raises the size and changes no page. The real byte might be stale on arrival. */
static void raise_size(struct notifier_slot *slot)
{
	struct fuse_notify_store_out body = {.nodeid = slot->file, .offset = slot->span.to - 1, .size = 1};
	enum raise_state expected = RAISE_DUE;

	/* The old last page is padded with zeros, which the new size would show or write back. */
	drop_pages(slot->file, slot->span.from, UINT64_MAX);
	note_entry(slot);
	if (!atomic_compare_exchange_strong(&slot->raise, &expected, RAISE_BEGUN))
		return;
	notify(process.device, FUSE_NOTIFY_STORE, slice_of(&body, sizeof(body)),
	       slice_of(process.unreadable, body.size));
	/* The store leaves a blank page, which the kernel would not read ahead. */
	drop_pages(slot->file, body.offset, slot->span.to);
}

static int drop_name(file_id directory, const struct slot_name *name)
{
	/* As fuse_notify_inval_entry_out, whose last field has two names in the kernel's headers. */
	struct {
		uint64_t parent;
		uint32_t size, flags;
	} body = {directory, name->size, name->recheck ? EXPIRE_ONLY : 0};

	return notify(process.device, FUSE_NOTIFY_INVAL_ENTRY, slice_of(&body, sizeof(body)),
		      slice_of(name->text, name->size + 1));
}

/* A failure means that the kernel has nothing to drop, or that the mount is gone. */
static void deliver(struct notifier_slot *slot)
{
	note_entry(slot);
	if (slot->kind == NOTIFICATION_PAGES)
		drop_pages(slot->file, slot->span.from, slot->span.to);
	if (slot->kind == NOTIFICATION_SIZE)
		raise_size(slot);
	for (uint32_t i = 0; i < slot->name_count; i++)
		slot->names[i].missing = drop_name(slot->file, &slot->names[i]) == -ENOENT;
}

static void await(sem_t *semaphore)
{
	while (sem_wait(semaphore) < 0)
		continue;
}

static void *thread_main(void *argument)
{
	struct notifier_slot *slot = argument;
	sem_t *progressed = &process.shared->progressed;

	pthread_setname_np(pthread_self(), thread_names[slot->kind]);
	slot->thread = gettid();
	sem_post(progressed);
	for (int count;;) {
		await(&slot->filled);
		deliver(slot);
		slot->busy = false;
		if (sem_getvalue(progressed, &count) == 0 && count == 0)
			sem_post(progressed);
		eventfd_write(process.done_fd, 1);
	}
	return NULL;
}

/* The requests that the daemon has read fail once its own descriptor is closed, unless this process has
 * that same one. */
static int clone_if_possible(int device)
{
	int clone = open("/dev/fuse", O_RDWR | O_CLOEXEC);

	if (clone < 0)
		return device;
	bool cloned = ioctl(clone, FUSE_DEV_IOC_CLONE, &(uint32_t){device}) == 0;

	close(cloned ? device : clone);
	return cloned ? clone : device;
}

int notifier_threads_start(int device, int slots_fd, int done_fd)
{
	process.device = clone_if_possible(device);
	process.done_fd = done_fd;
	process.unreadable = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	process.shared = mmap(NULL, sizeof(*process.shared), PROT_READ | PROT_WRITE, MAP_SHARED, slots_fd, 0);
	if (process.unreadable == MAP_FAILED || process.shared == MAP_FAILED)
		return -errno;
	for (size_t i = 0; i < COUNT(process.shared->slots); i++) {
		pthread_t thread;
		int error = pthread_create(&thread, NULL, thread_main, &process.shared->slots[i]);

		if (error)
			return -error;
		await(&process.shared->progressed);
	}
	return 0;
}
