/* Listing a directory. An offset is a cookie, moved up to make room for "." and "..". */
#include "fs/operations.h"

#include <string.h>

#define AFTER_DOT 1
#define AFTER_DOTS 2

struct page {
	struct request *request;
	bool plus; /* With attributes. */
	size_t used;
};

static size_t encode(const struct page *page, char *to, size_t room, const char *name,
		     const struct fuse_entry_param *entry, off_t next)
{
	fuse_req_t kernel = page->request->kernel;

	return page->plus ? fuse_add_direntry_plus(kernel, to, room, name, entry, next)
			  : fuse_add_direntry(kernel, to, room, name, &entry->attr, next);
}

/* Only a lookup shows whether the kernel has followed a directory to its new name. */
static bool is_displaced(const struct mount *mount, file_id file, uint32_t type)
{
	const struct node *node = S_ISDIR(type) ? nodes_find(&mount->nodes, file) : NULL;

	return node && node_displaced(node);
}

/* False if it does not fit. */
static bool add(struct page *page, const char *name, file_id file, uint32_t type, uint64_t next)
{
	struct request *request = page->request;
	struct mount *mount = request->mount;
	struct fuse_entry_param entry = {.attr = {.st_ino = file, .st_mode = type}};
	size_t room = request->size - page->used;
	struct inode inode;

	if (encode(page, NULL, 0, name, &entry, 0) > room)
		return false;
	/* A name that the kernel may not keep would only cost it an inode. */
	if (page->plus && next > AFTER_DOTS && !cache_contested(request->node, request->started) &&
	    !is_displaced(mount, file, type) && !replica_stat(mount->replica, file, &inode))
		entry = attributes_entry(mount, request->node, &inode);
	page->used += encode(page, (char *)mount->scratch + page->used, room, name, &entry, (off_t)next);
	return true;
}

static bool add_dots(struct page *page, file_id directory, uint64_t offset)
{
	file_id parent;
	struct entry entry;

	if (offset < AFTER_DOT && !add(page, ".", directory, S_IFDIR, AFTER_DOT))
		return false;
	if (offset >= AFTER_DOTS)
		return true;
	if (!replica_parent(page->request->mount->replica, directory, &parent, &entry))
		parent = directory;
	return add(page, "..", parent, S_IFDIR, AFTER_DOTS);
}

static bool next_entry(const struct request *request, const struct inode *directory, uint64_t after,
		       struct entry *entry)
{
	return replica_next_entry(request->mount->replica, directory->id, after, entry) &&
	       (!directory->lacking || entry->cookie < directory->lacking);
}

/* A listing ends with the entries that were there when it began. Otherwise a program that renames each
 * entry that it is shown would never finish. */
static void add_entries(struct page *page, const struct inode *directory, uint64_t after)
{
	struct request *request = page->request;
	char name[FILE_NAME_MAX + 1];
	struct entry entry;

	for (; next_entry(request, directory, after, &entry); after = entry.cookie) {
		size_t size = LESSER(entry.name.size, FILE_NAME_MAX);

		if (entry.cookie + AFTER_DOTS > request->handle->horizon) {
			request->node->edition++; /* The kernel may cache this listing as the whole. */
			return;
		}
		memcpy(name, entry.name.data, size);
		name[size] = '\0';
		if (!add(page, name, entry.file, entry.type, entry.cookie + AFTER_DOTS))
			return;
	}
}

static void list(struct request *request)
{
	struct page page = {.request = request, .plus = request->flags};
	struct handle *handle = request->handle;
	uint64_t after = GREATER(request->offset, AFTER_DOTS) - AFTER_DOTS;
	struct inode inode;
	struct entry entry;

	if (!operation_stat(request, &inode))
		return;
	if (inode.lacking && !next_entry(request, &inode, after, &entry)) {
		request_fetch_entries(request, after, list);
		return;
	}
	if (!request->offset || !handle->horizon)
		handle->horizon = inode.last_cookie + AFTER_DOTS;
	if (add_dots(&page, inode.id, request->offset))
		add_entries(&page, &inode, after);
	if (!page.used)
		handle->horizon = 0;
	fuse_reply_buf(request->kernel, (const char *)request->mount->scratch, page.used);
	request_end(request);
}

static void begin_listing(struct request *request, size_t size, off_t offset, bool plus)
{
	if (!request)
		return;
	request->size = LESSER(size, WRITE_MAX);
	request->offset = offset;
	request->flags = plus;
	request_then(request, list);
}

static void on_readdir(fuse_req_t kernel, fuse_ino_t directory, size_t size, off_t offset,
		       struct fuse_file_info *info)
{
	begin_listing(operation_begin(kernel, directory, info), size, offset, false);
}

static void on_readdirplus(fuse_req_t kernel, fuse_ino_t directory, size_t size, off_t offset,
			   struct fuse_file_info *info)
{
	begin_listing(operation_begin(kernel, directory, info), size, offset, true);
}

void listing_install(struct fuse_lowlevel_ops *table)
{
	table->readdir = on_readdir;
	table->readdirplus = on_readdirplus;
}
