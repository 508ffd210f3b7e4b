/* Changing what files hold: through the page cache, past it, and from its dirty pages. */
#include "fs/caller.h"
#include "fs/fs_clock.h"
#include "fs/operations.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define CAPABILITY_XATTR "security.capability"
#define CALLER_CHECK ((usec)200) /* How often a writer is looked at, until it sleeps and shows its call. */
#define CALLER_WAIT SECONDS(1)   /* For it to get a processor. */

void writing_begin_overwrite(struct request *request, struct node *node, struct span span)
{
	request->span = span;
	request->paging = true; /* A page that is being written back may wait for its outcome. */
	request->overwrite = overwrites_begin(&node->overwrites, span);
}

void writing_end_overwrite(struct request *request, struct node *node, struct span span,
			   enum page_dropper dropper)
{
	struct cache *cache = request->mount->cache;
	bool changed = !request->result && span.from < span.to;
	bool dirty = changed && cache_has_dirty_pages(node);

	if ((dirty && dropper != KERNEL_DROPS_ALL) ||
	    (changed && dropper == DAEMON_DROPS && cache_has_pages(node)))
		cache_drop_pages(cache, node, span);
	request->ticket = cache_ticket(cache);
	overwrite_end(request->overwrite, dirty ? span : (struct span){0}, request->ticket);
	overwrites_prune(&node->overwrites, cache_oldest_ticket(node));
	request->overwrite = NULL;
	request->mount->requests.ended |= node->writebacks > 0;
}

static uint64_t size_of_file(const struct request *request)
{
	struct inode inode;

	return replica_stat(request->mount->replica, request->change.file, &inode) ? 0 : inode.size;
}

static void answer_write(struct request *request)
{
	if (request->result) {
		request_answer_result(request);
		return;
	}
	fuse_reply_write(request->kernel, request->size);
	request_end(request);
}

/* The kernel takes the file to end with this write at least. An append may have landed further on. */
static void note_written(struct request *request, uint64_t end)
{
	struct node *node = request->node;

	if (request->result)
		return;
	growth_note_written(node, end);
	if ((request->change.flags & WRITE_AT_END) && node->opens > node->appenders &&
	    size_of_file(request) > node->reach)
		cache_check_size(request->mount->cache, node);
}

/* A direct write holds no page, so it may wait until maps show it. On a direct handle the kernel leaves
 * O_SYNC to us. */
static void finish_direct_write(struct request *request)
{
	if (!request->result && content_hold(request, finish_direct_write))
		return;
	if (!request->result && request->handle->direct && (request->flags & O_DSYNC))
		request_fsync(request, answer_write);
	else
		answer_write(request);
}

static void written_directly(struct request *request)
{
	struct span span = request->span;

	/* If the kernel's size was too large, it now takes in pages past the end, which may hold zeros. */
	if (request->change.flags & WRITE_AT_END)
		span.to = GREATER(size_of_file(request), request->offset + request->size);
	note_written(request, request->offset + request->size);
	writing_end_overwrite(request, request->node, span,
			      request->handle->direct ? DAEMON_DROPS : KERNEL_DROPS);
	finish_direct_write(request);
}

/* The kernel does this itself unless the handle is direct. The root takes it in order with the write. */
static void drop_capabilities(struct request *request)
{
	struct slice name = slice_of_text(CAPABILITY_XATTR), value;

	if (!replica_xattr(request->mount->replica, request->change.file, name, &value)) {
		struct request *removal = operation_begin_background(request->mount, request->change.file);

		removal->change.kind = CHANGE_SET;
		removal->change.xattrs[0] = (struct xattr_change){.name = name, .remove = true};
		request_change(removal, request_answer_result);
	}
}

static void write_directly(struct request *request)
{
	bool append = request->change.flags & WRITE_AT_END;

	writing_begin_overwrite(request, request->node,
				append ? (struct span){size_of_file(request), UINT64_MAX} : request->span);
	if (request->handle->direct)
		drop_capabilities(request);
	request->change.data = request->payload;
	operation_change(request, written_directly);
}

static void finish_cached_write(struct request *request)
{
	if (!content_hold_briefly(request, cache_node_clean(request->node, request->ticket),
				  finish_cached_write))
		answer_write(request);
}

/* The pages of `wrong` hold something else than the file does. */
static void end_cached_write(struct request *request, struct span wrong)
{
	request->node->cached_write = NULL;
	request->mount->requests.ended = true; /* For the reads that wait for it. */
	cache_note_write(request->mount->cache, request->node, request->span);
	writing_end_overwrite(request, request->node, wrong, DAEMON_DROPS);
	note_written(request, request->span.to);
	if (request->stale)
		finish_cached_write(request);
	else
		answer_write(request);
}

static void checked(struct request *request)
{
	end_cached_write(request, request->stale ? request->span : (struct span){0});
}

static void written_through_cache(struct request *request)
{
	uint64_t end = request->change.flags & WRITE_AT_END ? size_of_file(request) : request->span.to;
	struct span landed = {end - LESSER(end, request->size), end};

	/* An append may have landed elsewhere than where the kernel has put it. */
	if (request->result || end != request->span.to)
		end_cached_write(request, spans_hull(request->span, landed));
	else
		readback_check(request, checked);
}

static void write_through_cache(struct request *request)
{
	struct node *node = request->node;

	node->cached_write = request;
	request->unchecked =
		(struct span){request->span.from, LESSER(request->span.to, size_of_file(request))};
	overwrites_forget(&node->overwrites, request->span);
	writing_begin_overwrite(request, node, request->span);
	request->change.data = request->payload;
	operation_change(request, written_through_cache);
}

static void end_writeback(struct request *request)
{
	request->node->writebacks--;
}

static void write_back(struct request *request);

static void written_back(struct request *request)
{
	const struct change *change = &request->change;

	if (request->result) {
		request_answer_result(request);
		return;
	}
	request->span.from = change->offset + change->data.size;
	if (request->span.from < request->span.to)
		request->payload = slice_of(change->data.data + change->data.size,
					    request->span.to - request->span.from);
	write_back(request);
}

/* Write the parts of `span` that no other change has overtaken, one at a time. `payload` holds its bytes.
 * The kernel's size may be too large, and a map can add nothing to a file, so this stops at the true end. */
static void write_back(struct request *request)
{
	const struct overwrites *overwrites = &request->node->overwrites;
	struct inode inode;

	if (!operation_stat(request, &inode))
		return;
	request->span.to = GREATER(LESSER(request->span.to, inode.size), request->span.from);

	struct span span = request->span, gap = overwrites_first_gap(overwrites, span);

	if (span.from < span.to && overwrites_under_way(overwrites, span)) {
		request_park(request, write_back);
	} else if (gap.from < gap.to) {
		if (gap.to < span.to)
			request_keep_payload(request);
		request->change.offset = gap.from;
		request->change.data =
			slice_of(request->payload.data + (gap.from - span.from), gap.to - gap.from);
		operation_change(request, written_back);
	} else {
		end_writeback(request);
		answer_write(request);
	}
}

static void write_content(struct request *request)
{
	request->change.offset = request->change.flags & WRITE_AT_END ? 0 : request->offset;
	if (request->direct)
		write_directly(request);
	else
		write_through_cache(request);
}

/* The kernel passes on neither RWF_APPEND nor RWF_NOAPPEND, so only the writer's system call shows them. */
static void write_as_called(struct request *request)
{
	enum activity activity = caller_activity(request->caller.pid);
	bool unknown = activity == ACTIVITY_RUNNING && fs_now() < request->started + CALLER_WAIT;

	request->released = false;
	request->release_at = unknown ? fs_now() + CALLER_CHECK : 0;
	if (request_hold(request, !unknown, write_as_called))
		return;
	if (activity == ACTIVITY_APPENDING)
		request->change.flags |= WRITE_AT_END;
	else if (activity == ACTIVITY_WRITING_IN_PLACE)
		request->change.flags &= ~(uint32_t)WRITE_AT_END;
	write_content(request);
}

/* The offset is a size that the kernel may have. Asking the writer is slow, so it is left for the rare writes
 * that would land elsewhere than at their offset, or leave a hole. */
static void write_at_possible_end(struct request *request)
{
	uint64_t size = size_of_file(request);

	if (request->flags & O_APPEND ? request->offset != size : request->offset > size)
		write_as_called(request);
	else
		write_content(request);
}

static void on_write(fuse_req_t kernel, fuse_ino_t file, const char *data, size_t size, off_t offset,
		     struct fuse_file_info *info)
{
	struct request *request = operation_begin(kernel, file, info);

	if (!request)
		return;

	struct change *change = &request->change;

	change->kind = CHANGE_WRITE;
	request->payload = slice_of(data, size);
	request->offset = offset;
	request->size = size;
	request->span = (struct span){offset, offset + size};
	request->flags = info->flags;
	request->paging = true;
	if (info->writepage) {
		request->mapped = true;
		request->node->writebacks++;
		request->undo = end_writeback;
		request_then(request, write_back);
		return;
	}

	/* The kernel puts an append at the size that it believes, which nearly always is the latest. */
	const struct sizes *sizes = &request->node->sizes;
	bool possible_end = sizes_contain(sizes, offset), append = possible_end && (info->flags & O_APPEND);
	bool certain = !possible_end || (append && request->offset == sizes->latest);

	change->flags = operation_privileges(request) | (append ? WRITE_AT_END : 0);
	growth_note_write(request->node, request->span.to);
	request->direct = operation_is_direct(info);
	request->node->paged |= !request->direct;
	request_then(request, certain ? write_content : write_at_possible_end);
}

static void copied(struct request *request)
{
	note_written(request, request->span.to);
	writing_end_overwrite(request, request->node, request->span, KERNEL_DROPS);
	finish_direct_write(request);
}

/* After a copy the kernel discards whole pages, with all that a map has stored in them meanwhile. */
static bool endangers_map(const struct request *request, struct span span)
{
	uint64_t page = (uint64_t)getpagesize();

	return request->node->mappers &&
	       (span.from % page || (span.to % page && span.to < size_of_file(request)));
}

/* A short copy is allowed, and callers go on from there. */
static void copy(struct request *request)
{
	ssize_t size = content_load(request, request->change.from, copy);

	if (size < 0)
		return;

	struct span span = {request->change.offset, request->change.offset + size};

	request->size = size;
	request->change.from = 0;
	request->change.data = slice_of(request->mount->scratch, size);
	if (!size) {
		answer_write(request);
	} else if (endangers_map(request, span)) {
		request_answer(request, -EOPNOTSUPP); /* The kernel then reads and writes by itself. */
	} else {
		writing_begin_overwrite(request, request->node, span);
		operation_change(request, copied);
	}
}

static void on_copy_file_range(fuse_req_t kernel, fuse_ino_t source, off_t source_offset,
			       struct fuse_file_info *source_info, fuse_ino_t file, off_t offset,
			       struct fuse_file_info *info, size_t size, int flags)
{
	struct request *request = operation_begin(kernel, file, info);

	(void)source_info;
	(void)flags;
	if (!request)
		return;
	request->change.kind = CHANGE_WRITE;
	request->change.flags = operation_privileges(request);
	request->change.offset = offset;
	request->change.from = source;
	request->offset = source_offset;
	request->size = size;
	request_then(request, copy);
}

static void finish_allocation(struct request *request)
{
	if (request->result || !content_hold(request, finish_allocation))
		request_answer_result(request);
}

static void allocated(struct request *request)
{
	const struct change *change = &request->change;

	if (!request->result && !(change->flags & ALLOCATE_KEEP_SIZE))
		growth_note_written(request->node, change->offset + change->length);
	writing_end_overwrite(request, request->node, request->span, KERNEL_DROPS);
	finish_allocation(request);
}

static void on_fallocate(fuse_req_t kernel, fuse_ino_t file, int mode, off_t offset, off_t length,
			 struct fuse_file_info *info)
{
	const int zeroing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
	struct request *request = operation_begin(kernel, file, info);

	if (!request)
		return;
	if (mode & ~(zeroing | FALLOC_FL_KEEP_SIZE)) {
		request_answer(request, -EOPNOTSUPP);
		return;
	}
	request->change.kind = CHANGE_ALLOCATE;
	request->change.flags = operation_privileges(request) | (mode & zeroing ? ALLOCATE_ZERO : 0) |
				(mode & FALLOC_FL_KEEP_SIZE ? ALLOCATE_KEEP_SIZE : 0);
	request->change.offset = offset;
	request->change.length = length;
	writing_begin_overwrite(request, request->node,
				mode & zeroing ? (struct span){offset, (uint64_t)offset + length}
					       : (struct span){0});
	operation_change(request, allocated);
}

void writing_install(struct fuse_lowlevel_ops *table)
{
	table->write = on_write;
	table->copy_file_range = on_copy_file_range;
	table->fallocate = on_fallocate;
}
