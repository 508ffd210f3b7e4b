/* Implements open, create, fsync, flush and release. */
#include "fs/op_open.h"

#include "fs/fs_clock.h"
#include "fs/op_attributes.h"
#include "fs/op_locks.h"
#include "fs/op_names.h"
#include "fs/op_write.h"

#include <errno.h>
#include <fcntl.h>

#define ESTALE_RETRY_TIME SECONDS(1) /* Long enough, since the kernel retries at once. */
#define CREATE_ATTEMPTS 16 /* Each further one needs another peer to make and remove the name in between. */

static struct estale_retry *retry_slot(const struct fs_request *request)
{
	return &request->mount->estale_retries[(size_t)request->caller.pid % THREAD_SLOTS];
}

static bool is_retry(const struct fs_request *request)
{
	const struct estale_retry *last = retry_slot(request);

	return last->at && last->thread == request->caller.pid &&
	       request->started - last->at < ESTALE_RETRY_TIME;
}

/* Have the kernel walk the path again, trusting none of its caches. */
static void ask_for_retry(struct fs_request *request)
{
	*retry_slot(request) = (struct estale_retry){request->caller.pid, fs_now()};
	fs_request_reply(request, -ESTALE);
}

static void close_handle(struct fs_request *request)
{
	struct fs_node *node = request->handle->node;

	if (request->handle->mapper)
		op_attributes_note_mapper(request->mount, node);
	handle_close(request->handle);
	fs_nodes_free_if_unused(&request->mount->nodes, node);
}

static void open_handle(struct fs_request *request, struct fs_node *node)
{
	request->handle = handles_open(&request->mount->handles, node, request->flags);
	request->undo = close_handle;
	if (request->handle->mapper)
		op_attributes_note_mapper(request->mount, node);
}

static void truncate_then(struct fs_request *request, request_step *next)
{
	request->change = (struct change){.kind = CHANGE_SET,
					  .file = request->handle->node->id,
					  .flags = SET_SIZE | SET_MTIME_NOW | operation_privileges(request)};
	op_write_begin_overwrite(request, request->handle->node, WHOLE_FILE);
	operation_change(request, next);
}

/* The kernel discards all pages itself, but only once it has the reply. */
static void end_truncation(struct fs_request *request)
{
	if (request->overwrite)
		op_write_end_overwrite(request, request->handle->node, WHOLE_FILE, KERNEL_DROPS_ALL);
}

/* The reply to a create sets the kernel's size, and O_TRUNC then sets it to 0. */
static void force_size(struct fs_request *request, uint64_t size)
{
	struct fs_node *node = request->handle->node;

	handle_note_resize(request->handle);
	kernel_cache_force_size(request->mount->cache, node, request->flags & O_TRUNC ? 0 : size);
	if (node->opens > node->appenders && size > node->kernel_size_min)
		kernel_cache_check_size(request->mount->cache, node);
}

/* Every child of a program inherits its logs and closes them, and would wait for this daemon each time, even
 * while it is stopped. So closing a handle that only appends sends no request, unless it may have to free a
 * lock that is held already. A lock that is taken through the handle is freed when the handle is released. */
static struct fuse_file_info open_file_info(const struct fs_request *request)
{
	struct fuse_file_info info = handle_file_info(request->handle);

	info.noflush = (request->flags & (O_ACCMODE | O_APPEND)) == (O_WRONLY | O_APPEND) &&
		       !lock_holders_of_file(request->mount->holders, request->handle->node->id);
	return info;
}

static void reply_open(struct fs_request *request)
{
	struct fuse_file_info info = open_file_info(request);

	if (is_retry(request))
		retry_slot(request)->at = 0;
	peer_note_use(request->requests->peer, request->handle->node->id);
	fuse_reply_open(request->fuse_req, &info);
	fs_request_end(request);
}

static void truncate_done(struct fs_request *request)
{
	struct inode inode;

	end_truncation(request);
	if (request->result) {
		fs_request_reply_result(request);
	} else if (operation_stat(request, &inode)) {
		force_size(request, inode.size);
		reply_open(request);
	}
}

/* If this is the only writer, no write can be on its way with an older size, so the kernel's size can be made
 * exact. */
static bool is_first_to_append(const struct fs_request *request)
{
	return (request->flags & O_APPEND) && request->handle->writer && request->node->writers == 1;
}

static void reply_after_growth(struct fs_request *request)
{
	if (!fs_request_defer_unless(request, growth_done(request->node, request->ticket),
				     reply_after_growth))
		reply_open(request);
}

static void reply_after_exact_growth(struct fs_request *request)
{
	struct fs_node *node = request->node;

	if (fs_request_defer_unless(request, growth_done(node, request->ticket), reply_after_exact_growth))
		return;
	if (is_first_to_append(request) && growth_certain(node))
		possible_sizes_raise(&node->sizes, node->kernel_size_min);
	reply_open(request);
}

/* The kernel has just asked for the size, but the file may have grown since. */
static void open_with_size(struct fs_request *request, uint64_t size)
{
	struct fs_node *node = request->node;
	bool exact = is_first_to_append(request) && possible_sizes_min(&node->sizes) < size;

	if (exact)
		node->kernel_size_min = LESSER(node->kernel_size_min, possible_sizes_min(&node->sizes));
	if (size <= node->kernel_size_min || (request->handle->appender && !exact)) {
		reply_open(request);
		return;
	}
	kernel_cache_check_size(request->mount->cache, node);
	if (exact || request->mount->options.consistency == CONSISTENCY_OPEN)
		growth_expedite(node);
	request->ticket = kernel_cache_ticket(request->mount->cache);
	fs_request_then(request, exact ? reply_after_exact_growth : reply_after_growth);
}

static void open_after_flush(struct fs_request *request)
{
	struct inode inode;

	if (!operation_defer_until_clean(request, open_after_flush) && operation_stat(request, &inode))
		open_with_size(request, inode.size);
}

/* Write back now the holes that a map may have filled. A later seek would do so, which changes the file's
 * times, and tar fails if they change while it has the file open. */
static void open_regular(struct fs_request *request, const struct inode *inode)
{
	struct fs_node *node = request->node;

	if (request->handle->reader && node->mappers > request->handle->mapper && node->zeros_read &&
	    inode->allocated < inode->size) {
		kernel_cache_drop_pages(request->mount->cache, node, WHOLE_FILE);
		request->ticket = kernel_cache_ticket(request->mount->cache);
		fs_request_then(request, open_after_flush);
	} else {
		open_with_size(request, inode->size);
	}
}

static void open_current(struct fs_request *request)
{
	struct inode inode;

	if (request->result) {
		fs_request_reply(request, request->result == -ETIMEDOUT ? -EIO : request->result);
	} else if (request->node->lost_name && !is_retry(request)) {
		ask_for_retry(request);
	} else if (operation_stat(request, &inode)) {
		request->node->lost_name = false;
		if (!request->node->regular)
			reply_open(request);
		else if (request->flags & O_TRUNC)
			truncate_then(request, truncate_done);
		else
			open_regular(request, &inode);
	}
}

/* The file's name may have gone to another file, which only its directory's root knows. */
static void catch_up_with_name(struct fs_request *request)
{
	struct entry entry;
	file_id directory;

	if (!request->result &&
	    replica_parent(request->mount->replica, request->node->id, &directory, &entry))
		fs_request_catch_up(request, directory, open_current);
	else
		open_current(request);
}

static void on_open(fuse_req_t fuse_req, fuse_ino_t file, struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, NULL);

	if (!request)
		return;
	if (!request->mount->role->has_files) {
		fs_request_reply(request, -EREMOTE);
		return;
	}
	request->flags = info->flags;
	open_handle(request, request->node);
	if (request->mount->options.consistency == CONSISTENCY_OPEN)
		fs_request_catch_up(request, file, catch_up_with_name);
	else
		fs_request_then(request, open_current);
}

static void reply_create(struct fs_request *request, const struct inode *inode, bool own)
{
	struct fuse_entry_param entry = op_attributes_entry(request->mount, request->node, inode);
	struct fs_node *node = fs_nodes_find(&request->mount->nodes, inode->id);

	if (own) {
		node->just_created = true;
		open_handle(request, node);
		/* Creating the file counts as a write. */
		handle_begin_write(request->handle, peer_losses(request->mount->peer));
		handle_end_write(request->handle);
	}
	force_size(request, inode->size);
	if (node->lookups > 1)
		/* The kernel applies these attributes even over a later invalidation. */
		entry.attr_timeout = 0;

	struct fuse_file_info info = open_file_info(request);

	if (is_retry(request))
		retry_slot(request)->at = 0;
	fuse_reply_create(request->fuse_req, &entry, &info);
	fs_request_end(request);
}

static void open_existing_done(struct fs_request *request)
{
	struct inode inode;

	end_truncation(request);
	if (request->result) {
		fs_request_reply_result(request);
		return;
	}
	request->change.file = request->handle->node->id;
	if (!operation_stat(request, &inode))
		return;
	request->handle->node->just_created = true;
	reply_create(request, &inode, false);
}

/* The kernel takes any file that a create returns for a new one, and checks no permission. */
static bool owner_may_open(const struct fs_request *request, const struct inode *inode)
{
	struct stat shown = op_attributes_stat(request->mount, inode);
	int access = request->flags & O_ACCMODE;
	mode_t needed = (access == O_WRONLY ? 0 : S_IRUSR) |
			(access == O_RDONLY && !(request->flags & O_TRUNC) ? 0 : S_IWUSR);

	return S_ISREG(shown.st_mode) && shown.st_uid == request->caller.uid &&
	       (shown.st_mode & needed) == needed;
}

static void create(struct fs_request *request);

/* Another peer made the name first. This opens the file only in the simplest case, and leaves all others to
 * the kernel's retry. */
static void open_existing(struct fs_request *request)
{
	struct mount *mount = request->mount;
	struct entry entry;
	struct inode inode;

	request->result = replica_lookup(mount->replica, request->node->id, request->change.name, &entry);
	if (request->result == -ENOENT && ++request->attempts < CREATE_ATTEMPTS) {
		create(request);
	} else if (request->result || replica_stat(mount->replica, entry.file, &inode) ||
		   !owner_may_open(request, &inode)) {
		ask_for_retry(request);
	} else {
		open_handle(request, fs_nodes_get(&mount->nodes, inode.id, inode.mode));
		if (request->flags & O_TRUNC)
			truncate_then(request, open_existing_done);
		else
			open_existing_done(request);
	}
}

static void create_done(struct fs_request *request)
{
	struct inode inode;

	if (request->result == -EEXIST && !(request->flags & O_EXCL))
		open_existing(request);
	else if (op_names_stat_new(request, request->call.file, &inode))
		reply_create(request, &inode, true);
}

static void create(struct fs_request *request)
{
	op_names_create(request, create_done);
}

static void on_create(fuse_req_t fuse_req, fuse_ino_t directory, const char *name, mode_t mode,
		      struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin_named(fuse_req, directory, name);

	if (!request)
		return;
	request->flags = info->flags;
	request->change.mode = S_IFREG | (mode & ALLPERMS);
	fs_request_then(request, create);
}

/* `ticket` counts the handle's writes that had ended when the fsync began. */
static void fsync_done(struct fs_request *request)
{
	struct mount *mount = request->mount;
	struct handle *handle = request->handle;
	uint32_t losses = peer_losses(mount->peer);

	if (unsynced_directories_take_loss(&mount->unsynced_directories, request->change.file, losses))
		handles_note_loss(&mount->handles, request->change.file);
	int lost = handle_report_loss(handle, losses);

	if (!request->result)
		handle->synced = GREATER(handle->synced, request->ticket);
	fs_request_reply(request, request->result ? request->result : lost);
}

static void on_fsync(fuse_req_t fuse_req, fuse_ino_t file, int only_data, struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	(void)only_data;
	if (!request)
		return;
	request->ignores_replica = true;
	request->ticket = request->handle->written;
	operation_fsync(request, fsync_done);
}

/* Each write has been waited for already, so a close only frees locks and reports lost writes. */
static void on_flush(fuse_req_t fuse_req, fuse_ino_t file, struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;
	request->ignores_replica = true;
	request->change.lock.owner = info->lock_owner;
	op_locks_close(request, handle_report_loss(request->handle, peer_losses(request->mount->peer)));
}

static void on_release(fuse_req_t fuse_req, fuse_ino_t file, struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;
	op_locks_release(request->mount, request->handle);
	close_handle(request);
	fs_request_reply(request, 0);
}

void op_open_install(struct fuse_lowlevel_ops *table)
{
	table->open = table->opendir = on_open;
	table->create = on_create;
	table->fsync = table->fsyncdir = on_fsync;
	table->flush = on_flush;
	table->release = table->releasedir = on_release;
}
