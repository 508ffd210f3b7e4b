/* Implements the mount by joining the FUSE operations to the event loop, the peer and the kernel. */
#include "fs/busy_poll.h"
#include "fs/fs_clock.h"
#include "fs/fuse_init.h"
#include "fs/kernel_mount.h"
#include "fs/op_attributes.h"
#include "fs/op_locks.h"
#include "fs/op_names.h"
#include "fs/op_open.h"
#include "fs/op_read.h"
#include "fs/op_readdir.h"
#include "fs/op_write.h"
#include "fs/op_xattrs.h"
#include "fs/operations.h"
#include "fs/readback.h"
#include "fs/watch_queue.h"

#include <errno.h>
#include <event2/event.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BATCH_TIME ((usec)250) /* Take requests for this long, then let the network and the core run. */
/* Keep a file this long after a lookup, so that an open can follow on a busy machine. */
#define LOOKUP_GRACE SECONDS(2)
/* Wait this long for the notifier to stop, once no request of ours blocks it. */
#define STOP_WAIT SECONDS(10)
#define STOP_POLL_MS 1

struct fs {
	struct mount mount;
	struct observer observer;
	struct kernel_mount kernel_mount;
	struct notifier *notifier;
	struct watch_queue watch_queue;
	LIST_HEAD(, barrier) barriers;
	struct event *readable, *notified, *notifier_lost;
	struct fuse_buf buffer;
	struct busy_poll busy_poll;
};

static void file_changed(struct observer *observer, file_id file, uint64_t offset, uint64_t length, bool own)
{
	struct fs *fs = CONTAINER_OF(observer, struct fs, observer);

	(void)offset;
	fs->mount.requests.unread_change |= !own;
	kernel_cache_file_changed(fs->mount.cache, file, length, own);
	watch_queue_file_changed(&fs->watch_queue, file, length, own);
}

static void overwritten(struct observer *observer, file_id file, uint64_t from, uint64_t to)
{
	struct fs *fs = CONTAINER_OF(observer, struct fs, observer);

	kernel_cache_file_overwritten(fs->mount.cache, file, (struct span){from, to});
}

static void entry_changed(struct observer *observer, file_id directory, struct slice name, file_id was,
			  file_id now, bool own)
{
	struct fs *fs = CONTAINER_OF(observer, struct fs, observer);

	kernel_cache_entry_changed(fs->mount.cache, directory, name, was, now,
				   own && !fs->mount.proxies.renames);
	watch_queue_entry_changed(&fs->watch_queue, directory, name, was, now, own);
}

static void forgotten(struct observer *observer, file_id directory, struct slice name, file_id file)
{
	struct fs *fs = CONTAINER_OF(observer, struct fs, observer);

	kernel_cache_file_changed(fs->mount.cache, file, UINT64_MAX, false);
	kernel_cache_entry_changed(fs->mount.cache, directory, name, file, 0, false);
}

/* The kernel opens special files and enters directories without telling the daemon. */
static bool in_use(struct observer *observer, file_id file)
{
	struct fs *fs = CONTAINER_OF(observer, struct fs, observer);
	const struct fs_node *node = fs_nodes_find(&fs->mount.nodes, file);

	return node && (node->opens || !node->regular || fs_now() - node->looked_up_at < LOOKUP_GRACE);
}

static bool should_busy_poll(const struct fs *fs, usec now)
{
	return TAILQ_EMPTY(&fs->mount.requests.all) && busy_poll_active(&fs->busy_poll, now);
}

/* Returns whether the kernel had a request. */
static bool process_one_request(struct fs *fs)
{
	struct fuse_session *session = fs->kernel_mount.session;
	int size = fuse_session_receive_buf(session, &fs->buffer);

	if (size > 0) {
		usec received = fs_now();

		fuse_init_reply(fs->kernel_mount.fuse_fd, slice_of(fs->buffer.mem, size),
				&fs->mount.handles.direct_maps);
		fuse_session_process_buf(session, &fs->buffer);
		busy_poll_note_request(&fs->busy_poll, received, fs_now());
	} else if (size != -EAGAIN && size != -EINTR) {
		event_del(fs->readable);
		fs->busy_poll = (struct busy_poll){0};
		if (fs->mount.options.unmounted)
			fs->mount.options.unmounted(fs->mount.options.context);
	}
	return size > 0;
}

static void on_readable(evutil_socket_t device, short what, void *argument)
{
	struct fs *fs = argument;
	usec end = fs_now() + BATCH_TIME;

	(void)device;
	(void)what;
	/* Work for the core ends the batch, so that a lone change is sent on at once. */
	fs->mount.requests.called = false;
	do {
		if (process_one_request(fs))
			continue;
		usec now = fs_now();

		if (!should_busy_poll(fs, now))
			return;
		sched_yield(); /* The caller may be waiting for this very processor. */
		busy_poll_note_yield(&fs->busy_poll, now, fs_now());
	} while (!fs->mount.requests.called && fs_now() < end);
}

void fs_busy_poll(struct fs *fs)
{
	if (should_busy_poll(fs, fs_now()))
		event_active(fs->readable, EV_READ, 0);
}

static void on_notified(evutil_socket_t fd, short what, void *argument)
{
	struct fs *fs = argument;

	(void)fd, (void)what;
	notifier_on_done(fs->notifier);
}

static void on_notifier_lost(evutil_socket_t fd, short what, void *argument)
{
	struct fs *fs = argument;

	(void)fd, (void)what;
	fs->mount.options.watchdog_lost();
}

static struct fuse_lowlevel_ops operations_table(void)
{
	struct fuse_lowlevel_ops table = {0};

	op_attributes_install(&table);
	op_read_install(&table);
	op_readdir_install(&table);
	op_locks_install(&table);
	op_names_install(&table);
	op_open_install(&table);
	readback_install(&table);
	op_write_install(&table);
	op_xattrs_install(&table);
	return table;
}

static enum lock_status lock_status_of(void *peer, const struct lock_holder *holder)
{
	return peer_lock_status(peer, holder->file, holder->space, holder->owner);
}

static void init_mount(struct fs *fs, struct peer *peer, const struct fs_options *options)
{
	struct mount *mount = &fs->mount;

	mount->peer = peer;
	mount->replica = peer_replica(peer);
	mount->options = *options;
	mount->options.mount_point = mount->options.fsname = mount->options.fuse_options = NULL;
	mount->role = peer_capabilities(peer);
	mount->holders = lock_holders_new(lock_status_of, peer);
	mount->cache = kernel_cache_new(&mount->nodes, fs->notifier, mount->replica);
	mount->scratch = allocate(WRITE_MAX);
	mount->requests = (struct fs_requests){.peer = peer, .cache = mount->cache, .notifier = fs->notifier};
	TAILQ_INIT(&mount->requests.all);
	TAILQ_INIT(&mount->requests.polled);
	fs_nodes_get(&mount->nodes, TOP_DIRECTORY, S_IFDIR)->lookups = 1;
	fs->observer = (struct observer){.file_changed = file_changed,
					 .entry_changed = entry_changed,
					 .in_use = in_use,
					 .forgotten = forgotten,
					 .overwritten = overwritten};
	peer_observe(peer, &fs->observer);
}

static struct event *add_read_event(struct event_base *base, int fd, event_callback_fn callback,
				    struct fs *fs)
{
	struct event *event = event_new(base, fd, EV_READ | EV_PERSIST, callback, fs);

	if (!event || event_add(event, NULL) < 0)
		abort(); /* Out of memory. */
	return event;
}

static int explain_notifier(int result, char error[FS_ERROR_MAX])
{
	snprintf(error, FS_ERROR_MAX,
		 "cannot start the process " FS_WATCHDOG_PROGRAM
		 ": %s\nraise the limits on processes and files, and see that /proc is mounted",
		 strerror(-result));
	return result;
}

static int mount_and_start_notifier(struct fs *fs, const struct fs_options *options, char error[FS_ERROR_MAX])
{
	struct fuse_lowlevel_ops table = operations_table();
	int result = notifier_new(&fs->notifier);

	if (result)
		return explain_notifier(result, error);
	result = kernel_mount_open(&fs->kernel_mount, options, &table, &fs->mount, error);
	if (result) {
		notifier_free(fs->notifier);
		return result;
	}
	result = notifier_start(fs->notifier, fs->kernel_mount.fuse_fd, fs->kernel_mount.abort_fd);
	if (!result)
		return 0;
	notifier_free(fs->notifier);
	kernel_mount_close(&fs->kernel_mount);
	return explain_notifier(result, error);
}

int fs_mount(struct fs **result, struct event_base *base, struct peer *peer, const struct fs_options *options,
	     char error[FS_ERROR_MAX])
{
	struct fs *fs = allocate(sizeof(*fs));
	int failure = mount_and_start_notifier(fs, options, error);

	if (failure) {
		free(fs);
		return failure;
	}
	fs->mount.session = fs->kernel_mount.session;
	init_mount(fs, peer, options);
	fs->readable = add_read_event(base, fs->kernel_mount.fuse_fd, on_readable, fs);
	fs->notified = add_read_event(base, notifier_done_fd(fs->notifier), on_notified, fs);
	fs->notifier_lost = add_read_event(base, notifier_lost_fd(fs->notifier), on_notifier_lost, fs);
	*result = fs;
	return 0;
}

void fs_barrier_set(struct fs *fs, struct barrier *barrier)
{
	barrier->ticket = kernel_cache_ticket(fs->mount.cache);
	LIST_INSERT_HEAD(&fs->barriers, barrier, link);
}

void fs_barrier_cancel(struct barrier *barrier)
{
	LIST_REMOVE(barrier, link);
}

static void pass_barriers(struct fs *fs)
{
	struct barrier *barrier, *next;

	LIST_FOREACH_SAFE (barrier, &fs->barriers, link, next) {
		if (kernel_cache_pages_clean(fs->mount.cache, barrier->ticket)) {
			LIST_REMOVE(barrier, link);
			barrier->passed(barrier);
		}
	}
}

usec fs_run(struct fs *fs)
{
	struct mount *mount = &fs->mount;

	if (!peer_readable(mount->peer))
		return fs_requests_run(&mount->requests);

	bool may_reply = kernel_cache_run(mount->cache);
	usec deadline = fs_requests_run(&mount->requests);

	if (!peer_readable(mount->peer))
		return deadline;
	watch_queue_deliver(&fs->watch_queue, mount->replica);
	if (kernel_cache_run(mount->cache)) {
		pass_barriers(fs);
		if (!may_reply)
			return fs_now();
	}
	return LESSER(deadline, kernel_cache_deadline(mount->cache));
}

void fs_watch(struct fs *fs, struct watcher *watcher)
{
	watch_queue_add_watcher(&fs->watch_queue, watcher);
}

void fs_unwatch(struct fs *fs, struct watcher *watcher)
{
	watch_queue_remove_watcher(&fs->watch_queue, watcher);
}

static void refuse_one_request(struct fs *fs)
{
	struct pollfd device = {.fd = fs->kernel_mount.fuse_fd, .events = POLLIN};

	if (poll(&device, 1, STOP_POLL_MS) < 1 ||
	    fuse_session_receive_buf(fs->kernel_mount.session, &fs->buffer) <= 0)
		return;

	const struct fuse_in_header *header = fs->buffer.mem;
	struct fuse_out_header refusal = {
		.len = sizeof(refusal), .error = -ENOTCONN, .unique = header->unique};

	/* The kernel rejects this for the few requests that take no reply. */
	(void)!write(device.fd, &refusal, sizeof(refusal));
}

/* A notifier's thread may wait for a lock that a request holds, so requests are refused until it ends. */
static void stop_notifier(struct fs *fs)
{
	usec deadline = fs_now() + STOP_WAIT;

	notifier_stop(fs->notifier);
	while (!notifier_stopped(fs->notifier) && fs_now() < deadline)
		refuse_one_request(fs);
	notifier_free(fs->notifier);
}

void fs_unmount(struct fs *fs)
{
	if (!fs)
		return;

	struct mount *mount = &fs->mount;

	event_free(fs->readable);
	event_free(fs->notified);
	event_free(fs->notifier_lost);
	peer_observe(mount->peer, NULL);
	fs_requests_abort(&mount->requests);
	stop_notifier(fs);
	kernel_cache_free(mount->cache);
	kernel_mount_close(&fs->kernel_mount);
	handles_clear(&mount->handles);
	unsynced_directories_clear(&mount->unsynced_directories);
	fs_nodes_clear(&mount->nodes);
	lock_holders_free(mount->holders);
	watch_queue_clear(&fs->watch_queue);
	free(mount->scratch);
	free(fs->buffer.mem);
	free(fs);
}
