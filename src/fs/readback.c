/* Implements the check of written pages by retrieving them from the kernel. */
#include "fs/readback.h"

#include "fs/fs_clock.h"

#include <string.h>
#include <unistd.h>

#define SENDING_MAX SECONDS(1) /* Time for a writer to get a processor and send what it has copied. */

void readback_note_read(struct fs_node *node, pid_t thread, struct span span)
{
	struct page_reads *reads = &node->page_reads;
	usec now = fs_now();
	bool recent = reads->latest && (node->cached_write || now < reads->latest + SENDING_MAX);

	if (thread != reads->thread || !thread)
		reads->by_others = reads->latest;
	reads->span = recent ? spans_hull(reads->span, span) : span;
	reads->thread = thread;
	reads->latest = now;
}

static bool raced_with_read(const struct fs_request *request)
{
	const struct page_reads *reads = &request->node->page_reads;
	pid_t thread = request->caller.pid;
	usec read_at = thread && thread == reads->thread ? reads->by_others : reads->latest;

	return read_at && request->started < read_at + SENDING_MAX &&
	       spans_overlap(reads->span, request->span);
}

static void await_pages(struct fs_request *request)
{
	if (!fs_request_defer_unless(request, !request->retrieving, await_pages))
		request->after_change(request);
}

/* Ask the kernel for the pages of `unchecked`, which shrinks with each reply. */
static void retrieve(struct fs_request *request)
{
	struct span rest = request->unchecked;

	request->retrieving = rest.from < rest.to &&
			      !fuse_lowlevel_notify_retrieve(request->mount->session, request->node->id,
							     rest.to - rest.from, (off_t)rest.from, NULL);
}

void readback_check(struct fs_request *request, request_step *next)
{
	struct fs_node *node = request->node;
	struct span *unchecked = &request->unchecked;

	if (!raced_with_read(request)) {
		next(request);
		return;
	}
	/* The kernel shows nothing past its size, which it raises only after the reply. */
	if (request->span.to > unchecked->to)
		kernel_cache_drop_pages(request->mount->cache, node, request->span);
	unchecked->from = GREATER(unchecked->from, node->page_reads.span.from);
	unchecked->to = LESSER(unchecked->to, node->page_reads.span.to);
	request->after_change = next;
	retrieve(request);
	await_pages(request);
}

static bool replica_matches(struct mount *mount, file_id file, uint64_t offset, struct slice bytes)
{
	return !bytes.size || (peer_readable(mount->peer) &&
			       replica_read(mount->replica, file, offset, bytes.size, mount->scratch) ==
				       (ssize_t)bytes.size &&
			       !memcmp(mount->scratch, bytes.data, bytes.size));
}

/* The kernel's reply ends at the first page that it lacks, whose writeback may still be on its way. */
static void check_pages(struct fs_request *request, struct slice bytes)
{
	struct span *unchecked = &request->unchecked;
	uint64_t page = (uint64_t)getpagesize(), end = unchecked->from + bytes.size;
	struct span missing = {end, LESSER((end / page + 1) * page, unchecked->to)};

	request->pages_stale = !replica_matches(request->mount, request->change.file, unchecked->from, bytes);
	if (missing.from < missing.to)
		kernel_cache_drop_overwritten(request->mount->cache, request->node, missing);
	unchecked->from = request->pages_stale ? unchecked->to : missing.to;
	retrieve(request);
}

static void on_retrieve_reply(fuse_req_t fuse_req, void *cookie, fuse_ino_t file, off_t offset,
			      struct fuse_bufvec *pages)
{
	struct mount *mount = fuse_req_userdata(fuse_req);
	struct fs_node *node = fs_nodes_find(&mount->nodes, file);
	struct fs_request *request = node ? node->cached_write : NULL;

	(void)cookie;
	if (request && request->retrieving && request->unchecked.from == (uint64_t)offset)
		check_pages(request, slice_of(pages->buf[0].mem, pages->buf[0].size));
	fuse_reply_none(fuse_req);
}

void readback_install(struct fuse_lowlevel_ops *table)
{
	table->retrieve_reply = on_retrieve_reply;
}
