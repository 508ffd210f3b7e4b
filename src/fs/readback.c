/* Checks that the kernel's pages still hold a write that went through them.
 *
 * The kernel copies the bytes into its pages, unlocks those, and only then sends the write. If a page is
 * dropped in between, another thread can read it again without them, and a map would write the old bytes
 * back. Dropping the pages after each such write would not do: the write may keep its last page locked. */
#include "fs/fs_clock.h"
#include "fs/operations.h"

#include <string.h>
#include <unistd.h>

#define SENDING_MAX SECONDS(1) /* For a writer to get a processor and send what it has copied. */

void readback_note_fill(struct node *node, pid_t thread, struct span span)
{
	struct fills *fills = &node->fills;
	usec now = fs_now();
	bool recent = fills->latest && (node->cached_write || now < fills->latest + SENDING_MAX);

	if (thread != fills->thread || !thread)
		fills->by_others = fills->latest;
	fills->span = recent ? spans_hull(fills->span, span) : span;
	fills->thread = thread;
	fills->latest = now;
}

static bool raced_with_fill(const struct request *request)
{
	const struct fills *fills = &request->node->fills;
	pid_t thread = request->caller.pid;
	usec filled = thread && thread == fills->thread ? fills->by_others : fills->latest;

	return filled && request->started < filled + SENDING_MAX && spans_overlap(fills->span, request->span);
}

static void await_pages(struct request *request)
{
	if (!request_hold(request, !request->retrieving, await_pages))
		request->after_change(request);
}

/* `unchecked` moves on with each answer. */
static void retrieve(struct request *request)
{
	struct span rest = request->unchecked;

	request->retrieving = rest.from < rest.to &&
			      !fuse_lowlevel_notify_retrieve(request->mount->session, request->node->id,
							     rest.to - rest.from, (off_t)rest.from, NULL);
}

void readback_check(struct request *request, step *next)
{
	struct node *node = request->node;
	struct span *unchecked = &request->unchecked;

	if (!raced_with_fill(request)) {
		next(request);
		return;
	}
	/* The kernel shows nothing past its size, which it raises only after the reply. */
	if (request->span.to > unchecked->to)
		cache_drop_pages(request->mount->cache, node, request->span);
	unchecked->from = GREATER(unchecked->from, node->fills.span.from);
	unchecked->to = LESSER(unchecked->to, node->fills.span.to);
	request->after_change = next;
	retrieve(request);
	await_pages(request);
}

static bool replica_holds(struct mount *mount, file_id file, uint64_t offset, struct slice bytes)
{
	return !bytes.size || (peer_readable(mount->peer) &&
			       replica_read(mount->replica, file, offset, bytes.size, mount->scratch) ==
				       (ssize_t)bytes.size &&
			       !memcmp(mount->scratch, bytes.data, bytes.size));
}

/* The answer ends at the first page that the kernel lacks, whose writeback may still be on its way. */
static void take_pages(struct request *request, struct slice bytes)
{
	struct span *unchecked = &request->unchecked;
	uint64_t page = (uint64_t)getpagesize(), end = unchecked->from + bytes.size;
	struct span missing = {end, LESSER((end / page + 1) * page, unchecked->to)};

	request->stale = !replica_holds(request->mount, request->change.file, unchecked->from, bytes);
	if (missing.from < missing.to)
		cache_drop_overwritten(request->mount->cache, request->node, missing);
	unchecked->from = request->stale ? unchecked->to : missing.to;
	retrieve(request);
}

static void on_pages(fuse_req_t kernel, void *cookie, fuse_ino_t file, off_t offset,
		     struct fuse_bufvec *pages)
{
	struct mount *mount = fuse_req_userdata(kernel);
	struct node *node = nodes_find(&mount->nodes, file);
	struct request *request = node ? node->cached_write : NULL;

	(void)cookie;
	if (request && request->retrieving && request->unchecked.from == (uint64_t)offset)
		take_pages(request, slice_of(pages->buf[0].mem, pages->buf[0].size));
	fuse_reply_none(kernel);
}

void readback_install(struct fuse_lowlevel_ops *table)
{
	table->retrieve_reply = on_pages;
}
