/* Implements readdir and readdirplus. */
#include "fs/op_readdir.h"

#include "fs/op_attributes.h"

#include <string.h>

#define AFTER_DOT 1
#define AFTER_DOTS 2

struct readdir_buffer {
	struct fs_request *request;
	bool plus; /* With attributes. */
	size_t used;
};

static size_t encode(const struct readdir_buffer *buffer, char *to, size_t room, const char *name,
		     const struct fuse_entry_param *entry, off_t next)
{
	fuse_req_t fuse_req = buffer->request->fuse_req;

	return buffer->plus ? fuse_add_direntry_plus(fuse_req, to, room, name, entry, next)
			    : fuse_add_direntry(fuse_req, to, room, name, &entry->attr, next);
}

/* Only a lookup shows whether the kernel has followed a directory to its new name. */
static bool is_move_pending(const struct mount *mount, file_id file, uint32_t type)
{
	const struct fs_node *node = S_ISDIR(type) ? fs_nodes_find(&mount->nodes, file) : NULL;

	return node && fs_node_move_pending(node);
}

/* Returns false if the entry does not fit. */
static bool add_entry(struct readdir_buffer *buffer, const char *name, file_id file, uint32_t type,
		      uint64_t next)
{
	struct fs_request *request = buffer->request;
	struct mount *mount = request->mount;
	struct fuse_entry_param entry = {.attr = {.st_ino = file, .st_mode = type}};
	size_t room = request->size - buffer->used;
	struct inode inode;

	if (encode(buffer, NULL, 0, name, &entry, 0) > room)
		return false;
	/* Attributes for a name that the kernel may not cache would only cost it an inode. */
	if (buffer->plus && next > AFTER_DOTS &&
	    !kernel_cache_may_be_stale(request->node, request->started) &&
	    !is_move_pending(mount, file, type) && !replica_stat(mount->replica, file, &inode))
		entry = op_attributes_entry(mount, request->node, &inode);
	buffer->used +=
		encode(buffer, (char *)mount->scratch + buffer->used, room, name, &entry, (off_t)next);
	return true;
}

static bool add_dots(struct readdir_buffer *buffer, file_id directory, uint64_t offset)
{
	file_id parent;
	struct entry entry;

	if (offset < AFTER_DOT && !add_entry(buffer, ".", directory, S_IFDIR, AFTER_DOT))
		return false;
	if (offset >= AFTER_DOTS)
		return true;
	if (!replica_parent(buffer->request->mount->replica, directory, &parent, &entry))
		parent = directory;
	return add_entry(buffer, "..", parent, S_IFDIR, AFTER_DOTS);
}

static bool next_entry(const struct fs_request *request, const struct inode *directory, uint64_t after,
		       struct entry *entry)
{
	return replica_next_entry(request->mount->replica, directory->id, after, entry) &&
	       (!directory->missing || entry->cookie < directory->missing);
}

/* A listing ends with the entries that were there when it began. Otherwise a program that renames each
 * entry that it is shown would never finish. */
static void add_entries(struct readdir_buffer *buffer, const struct inode *directory, uint64_t after)
{
	struct fs_request *request = buffer->request;
	char name[FILE_NAME_MAX + 1];
	struct entry entry;

	for (; next_entry(request, directory, after, &entry); after = entry.cookie) {
		size_t size = LESSER(entry.name.size, FILE_NAME_MAX);

		if (entry.cookie + AFTER_DOTS > request->handle->listing_end) {
			/* The kernel may cache this listing as complete. */
			request->node->cache_generation++;
			return;
		}
		memcpy(name, entry.name.data, size);
		name[size] = '\0';
		if (!add_entry(buffer, name, entry.file, entry.type, entry.cookie + AFTER_DOTS))
			return;
	}
}

static void read_directory(struct fs_request *request)
{
	struct readdir_buffer buffer = {.request = request, .plus = request->flags};
	struct handle *handle = request->handle;
	uint64_t after = GREATER(request->offset, AFTER_DOTS) - AFTER_DOTS;
	struct inode inode;
	struct entry entry;

	if (!operation_stat(request, &inode))
		return;
	if (inode.missing && !next_entry(request, &inode, after, &entry)) {
		fs_request_fetch_entries(request, after, read_directory);
		return;
	}
	if (!request->offset || !handle->listing_end)
		handle->listing_end = inode.last_cookie + AFTER_DOTS;
	if (add_dots(&buffer, inode.id, request->offset))
		add_entries(&buffer, &inode, after);
	if (!buffer.used)
		handle->listing_end = 0;
	fuse_reply_buf(request->fuse_req, (const char *)request->mount->scratch, buffer.used);
	fs_request_end(request);
}

static void begin_listing(struct fs_request *request, size_t size, off_t offset, bool plus)
{
	if (!request)
		return;
	request->size = LESSER(size, WRITE_MAX);
	request->offset = offset;
	request->flags = plus;
	fs_request_then(request, read_directory);
}

static void on_readdir(fuse_req_t fuse_req, fuse_ino_t directory, size_t size, off_t offset,
		       struct fuse_file_info *info)
{
	begin_listing(operation_begin(fuse_req, directory, info), size, offset, false);
}

static void on_readdirplus(fuse_req_t fuse_req, fuse_ino_t directory, size_t size, off_t offset,
			   struct fuse_file_info *info)
{
	begin_listing(operation_begin(fuse_req, directory, info), size, offset, true);
}

void op_readdir_install(struct fuse_lowlevel_ops *table)
{
	table->readdir = on_readdir;
	table->readdirplus = on_readdirplus;
}
