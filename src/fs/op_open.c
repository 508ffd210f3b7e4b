/* The life of a handle: open, create, fsync and close, for files and directories. */
#include "fs/fs_clock.h"
#include "fs/operations.h"

#include <errno.h>
#include <fcntl.h>

#define BOUNCE_MEMORY SECONDS(1) /* A retry follows at once. */
#define CREATE_ATTEMPTS 16       /* Each needs another peer to make and remove the name in between. */

static struct bounce *bounce_of(const struct request *request)
{
	return &request->mount->bounces[(size_t)request->caller.pid % BOUNCES];
}

static bool is_retry(const struct request *request)
{
	const struct bounce *last = bounce_of(request);

	return last->at && last->thread == request->caller.pid && request->started - last->at < BOUNCE_MEMORY;
}

/* Have the kernel walk the path again, trusting none of its caches. */
static void bounce(struct request *request)
{
	*bounce_of(request) = (struct bounce){request->caller.pid, fs_now()};
	request_answer(request, -ESTALE);
}

static void close_handle(struct request *request)
{
	struct node *node = request->handle->node;

	if (request->handle->mapper)
		attributes_note_mapper(request->mount, node);
	handle_close(request->handle);
	nodes_tidy(&request->mount->nodes, node);
}

static void open_handle(struct request *request, struct node *node)
{
	request->handle = handles_open(&request->mount->handles, node, request->flags);
	request->undo = close_handle;
	if (request->handle->mapper)
		attributes_note_mapper(request->mount, node);
}

static void truncate_then(struct request *request, step *next)
{
	request->change = (struct change){.kind = CHANGE_SET,
					  .file = request->handle->node->id,
					  .flags = SET_SIZE | SET_MTIME_NOW | operation_privileges(request)};
	writing_begin_overwrite(request, request->handle->node, WHOLE_FILE);
	operation_change(request, next);
}

/* The kernel discards all pages itself, but only once it has the reply. */
static void end_truncation(struct request *request)
{
	if (request->overwrite)
		writing_end_overwrite(request, request->handle->node, WHOLE_FILE, KERNEL_DROPS_ALL);
}

/* The reply to a create sets the kernel's size, and O_TRUNC then sets it to 0. */
static void force_size(struct request *request, uint64_t size)
{
	struct node *node = request->handle->node;

	handle_note_resize(request->handle);
	cache_force_size(request->mount->cache, node, request->flags & O_TRUNC ? 0 : size);
	if (node->opens > node->appenders && size > node->reach)
		cache_check_size(request->mount->cache, node);
}

/* Every child of a program inherits its logs and closes them, and would wait for this daemon each time,
 * even while it is stopped. So a close of a handle that only appends asks nothing, unless it may have to
 * free a lock that is held already. One that is taken through the handle goes when the handle does. */
static struct fuse_file_info describe_file(const struct request *request)
{
	struct fuse_file_info info = handle_describe(request->handle);

	info.noflush = (request->flags & (O_ACCMODE | O_APPEND)) == (O_WRONLY | O_APPEND) &&
		       !holders_of_file(request->mount->holders, request->handle->node->id);
	return info;
}

static void answer_open(struct request *request)
{
	struct fuse_file_info info = describe_file(request);

	if (is_retry(request))
		bounce_of(request)->at = 0;
	fuse_reply_open(request->kernel, &info);
	request_end(request);
}

static void truncated(struct request *request)
{
	struct inode inode;

	end_truncation(request);
	if (request->result) {
		request_answer_result(request);
	} else if (operation_stat(request, &inode)) {
		force_size(request, inode.size);
		answer_open(request);
	}
}

/* No write can be on its way with an older size, so the kernel can be left with one that is known. */
static bool is_first_to_append(const struct request *request)
{
	return (request->flags & O_APPEND) && request->handle->writer && request->node->writers == 1;
}

static void sized(struct request *request)
{
	if (!request_hold(request, growth_done(request->node, request->ticket), sized))
		answer_open(request);
}

static void sized_exactly(struct request *request)
{
	struct node *node = request->node;

	if (request_hold(request, growth_done(node, request->ticket), sized_exactly))
		return;
	if (is_first_to_append(request) && growth_certain(node))
		sizes_raise(&node->sizes, node->reach);
	answer_open(request);
}

/* The kernel has just asked for the size, but the file may have grown since. */
static void open_sized(struct request *request, uint64_t size)
{
	struct node *node = request->node;
	bool exact = is_first_to_append(request) && sizes_least(&node->sizes) < size;

	if (exact)
		node->reach = LESSER(node->reach, sizes_least(&node->sizes));
	if (size <= node->reach || (request->handle->appender && !exact)) {
		answer_open(request);
		return;
	}
	cache_check_size(request->mount->cache, node);
	if (exact || request->mount->options.consistency == CONSISTENCY_OPEN)
		growth_hurry(node);
	request->ticket = cache_ticket(request->mount->cache);
	request_then(request, exact ? sized_exactly : sized);
}

static void flushed(struct request *request)
{
	struct inode inode;

	if (!content_hold(request, flushed) && operation_stat(request, &inode))
		open_sized(request, inode.size);
}

/* A seek would have the holes that a map has filled written back. That changes the file's times, and tar
 * fails if they change while it has the file open. */
static void open_regular(struct request *request, const struct inode *inode)
{
	struct node *node = request->node;

	if (request->handle->reader && node->mappers > request->handle->mapper && node->zeros_read &&
	    inode->allocated < inode->size) {
		cache_drop_pages(request->mount->cache, node, WHOLE_FILE);
		request->ticket = cache_ticket(request->mount->cache);
		request_then(request, flushed);
	} else {
		open_sized(request, inode->size);
	}
}

static void open_current(struct request *request)
{
	struct inode inode;

	if (request->result) {
		request_answer(request, request->result == -ETIMEDOUT ? -EIO : request->result);
	} else if (request->node->misnamed && !is_retry(request)) {
		bounce(request);
	} else if (operation_stat(request, &inode)) {
		request->node->misnamed = false;
		if (!request->node->regular)
			answer_open(request);
		else if (request->flags & O_TRUNC)
			truncate_then(request, truncated);
		else
			open_regular(request, &inode);
	}
}

/* Its name may have gone to another file, which only its directory's root knows. */
static void catch_up_with_name(struct request *request)
{
	struct entry entry;
	file_id directory;

	if (!request->result &&
	    replica_parent(request->mount->replica, request->node->id, &directory, &entry))
		request_catch_up(request, directory, open_current);
	else
		open_current(request);
}

static void on_open(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info)
{
	struct request *request = operation_begin(kernel, file, NULL);

	if (!request)
		return;
	if (request->mount->witness) {
		request_answer(request, -EREMOTE);
		return;
	}
	request->flags = info->flags;
	open_handle(request, request->node);
	if (request->mount->options.consistency == CONSISTENCY_OPEN)
		request_catch_up(request, file, catch_up_with_name);
	else
		request_then(request, open_current);
}

static void answer_create(struct request *request, const struct inode *inode, bool own)
{
	struct fuse_entry_param entry = attributes_entry(request->mount, request->node, inode);
	struct node *node = nodes_find(&request->mount->nodes, inode->id);

	if (own) {
		node->newborn = true;
		open_handle(request, node);
		handle_begin_write(request->handle,
				   peer_losses(request->mount->peer)); /* The making is one. */
		handle_end_write(request->handle);
	}
	force_size(request, inode->size);
	if (node->lookups > 1)
		entry.attr_timeout = 0; /* The kernel applies them even over a later invalidation. */

	struct fuse_file_info info = describe_file(request);

	if (is_retry(request))
		bounce_of(request)->at = 0;
	fuse_reply_create(request->kernel, &entry, &info);
	request_end(request);
}

static void opened_winner(struct request *request)
{
	struct inode inode;

	end_truncation(request);
	if (request->result) {
		request_answer_result(request);
		return;
	}
	request->change.file = request->handle->node->id;
	if (!operation_stat(request, &inode))
		return;
	request->handle->node->newborn = true;
	answer_create(request, &inode, false);
}

/* The kernel takes any file that a create returns for a new one, and checks no permission. */
static bool owner_may_open(const struct request *request, const struct inode *inode)
{
	struct stat shown = attributes_of(request->mount, inode);
	int access = request->flags & O_ACCMODE;
	mode_t needed = (access == O_WRONLY ? 0 : S_IRUSR) |
			(access == O_RDONLY && !(request->flags & O_TRUNC) ? 0 : S_IWUSR);

	return S_ISREG(shown.st_mode) && shown.st_uid == request->caller.uid &&
	       (shown.st_mode & needed) == needed;
}

static void create(struct request *request);

/* Another peer made the name first. All but the plainest case is left to the kernel's second try. */
static void open_winner(struct request *request)
{
	struct mount *mount = request->mount;
	struct entry entry;
	struct inode inode;

	request->result = replica_lookup(mount->replica, request->node->id, request->change.name, &entry);
	if (request->result == -ENOENT && ++request->attempts < CREATE_ATTEMPTS) {
		create(request);
	} else if (request->result || replica_stat(mount->replica, entry.file, &inode) ||
		   !owner_may_open(request, &inode)) {
		bounce(request);
	} else {
		open_handle(request, nodes_get(&mount->nodes, inode.id, inode.mode));
		if (request->flags & O_TRUNC)
			truncate_then(request, opened_winner);
		else
			opened_winner(request);
	}
}

static void created(struct request *request)
{
	struct inode inode;

	if (request->result == -EEXIST && !(request->flags & O_EXCL))
		open_winner(request);
	else if (names_stat_new(request, request->call.file, &inode))
		answer_create(request, &inode, true);
}

static void create(struct request *request)
{
	names_create(request, created);
}

static void on_create(fuse_req_t kernel, fuse_ino_t directory, const char *name, mode_t mode,
		      struct fuse_file_info *info)
{
	struct request *request = operation_begin_named(kernel, directory, name);

	if (!request)
		return;
	request->flags = info->flags;
	request->change.mode = S_IFREG | (mode & ALLPERMS);
	request_then(request, create);
}

/* `ticket` counts the handle's writes that had ended when the fsync began. */
static void synced(struct request *request)
{
	struct handle *handle = request->handle;
	int lost = handle_take_loss(handle, peer_losses(request->mount->peer));

	if (!request->result)
		handle->synced = GREATER(handle->synced, request->ticket);
	request_answer(request, request->result ? request->result : lost);
}

static void on_fsync(fuse_req_t kernel, fuse_ino_t file, int only_data, struct fuse_file_info *info)
{
	struct request *request = operation_begin(kernel, file, info);

	(void)only_data;
	if (!request)
		return;
	request->blind = true;
	request->ticket = request->handle->written;
	request_fsync(request, synced);
}

/* Each write has been waited for already, so a close has only locks and losses to see to. */
static void on_flush(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info)
{
	struct request *request = operation_begin(kernel, file, info);

	if (!request)
		return;
	request->blind = true;
	request->change.lock.owner = info->lock_owner;
	locks_close(request, handle_take_loss(request->handle, peer_losses(request->mount->peer)));
}

static void on_release(fuse_req_t kernel, fuse_ino_t file, struct fuse_file_info *info)
{
	struct request *request = operation_begin(kernel, file, info);

	if (!request)
		return;
	locks_release(request->mount, request->handle);
	close_handle(request);
	request_answer(request, 0);
}

void opening_install(struct fuse_lowlevel_ops *table)
{
	table->open = table->opendir = on_open;
	table->create = on_create;
	table->fsync = table->fsyncdir = on_fsync;
	table->flush = on_flush;
	table->release = table->releasedir = on_release;
}
