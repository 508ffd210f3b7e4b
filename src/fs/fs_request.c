/* Implements the life of a request: its calls into the core, waits, signals and timeouts. */
#include "fs/fs_request.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A signal that is not fatal ends a call only after it has stalled this long, which outlasts a failover. */
#define STALL_TIME SECONDS(2)
#define SIGNAL_CHECK MILLISECONDS(100) /* How often an interrupted caller is checked for a fatal signal. */
#define PARK_MAX SECONDS(60)           /* Longer than a working disk or a write timeout can take. */
#define STUCK_CHECK MILLISECONDS(1)    /* How often a deferred directory request is checked for deadlock. */
/* The most fetches for one request. Another is needed only if the fetched data is evicted or overwritten at
 * once. */
#define FETCHES_MAX 100

struct fs_request *fs_request_new(struct fs_requests *requests, fuse_req_t fuse_req)
{
	struct fs_request *request = allocate(sizeof(*request));

	request->requests = requests;
	request->fuse_req = fuse_req;
	if (fuse_req)
		request->caller = *fuse_req_ctx(fuse_req);
	request->started = fs_now();
	TAILQ_INSERT_TAIL(&requests->all, request, link);
	return request;
}

struct slice fs_request_keep_name(struct fs_request *request, int slot, const char *name)
{
	size_t size = strlen(name);

	if (size > FILE_NAME_MAX)
		return slice_of(NULL, 0);
	return slice_of(memcpy(request->names[slot], name, size + 1), size);
}

static void set_polled(struct fs_request *request, bool polled)
{
	if (polled && !request->polled)
		TAILQ_INSERT_TAIL(&request->requests->polled, request, polled_link);
	else if (!polled && request->polled)
		TAILQ_REMOVE(&request->requests->polled, request, polled_link);
	request->polled = polled;
}

void fs_request_end(struct fs_request *request)
{
	set_polled(request, false);
	TAILQ_REMOVE(&request->requests->all, request, link);
	request->requests->ended = true;
	free(request->payload_copy);
	free(request);
}

void fs_request_reply(struct fs_request *request, int result)
{
	if (result && request->undo)
		request->undo(request);
	if (request->fuse_req)
		fuse_reply_err(request->fuse_req, -result);
	fs_request_end(request);
}

void fs_request_reply_result(struct fs_request *request)
{
	fs_request_reply(request, request->result);
}

/* libfuse holds the request's lock here, so the reply has to come later. */
static void note_interrupt(fuse_req_t fuse_req, void *data)
{
	struct fs_request *request = data;

	(void)fuse_req;
	request->interrupted = true;
	set_polled(request, true);
}

static void watch_for_interrupt(struct fs_request *request)
{
	if (request->fuse_req && !request->interrupt_watched)
		fuse_req_interrupt_func(request->fuse_req, note_interrupt, request);
	request->interrupt_watched = true;
}

void fs_request_keep_payload(struct fs_request *request)
{
	if (request->payload.data && !request->payload_copy)
		request->payload.data = request->payload_copy =
			duplicate(request->payload.data, request->payload.size);
}

static void suspend(struct fs_request *request, enum fs_request_state state, request_step *again)
{
	fs_request_keep_payload(request);
	if (!request->waiting_since)
		request->waiting_since = fs_now();
	request->state = state;
	request->next = again;
	set_polled(request, true);
	watch_for_interrupt(request);
}

void fs_request_park(struct fs_request *request, request_step *again)
{
	suspend(request, FS_REQUEST_PARKED, again);
}

bool fs_request_defer_unless(struct fs_request *request, bool ready, request_step *again)
{
	if (ready || request->let_through)
		return false;
	suspend(request, FS_REQUEST_DEFERRED, again);
	return true;
}

static bool may_show_replica(const struct fs_request *request)
{
	const struct fs_requests *requests = request->requests;

	/* An invalidation may be waiting for the very pages that this request has locked. */
	return peer_readable(requests->peer) &&
	       (kernel_cache_run(requests->cache) ||
		(request->locks_pages && (request->node->invalidations || request->node->growth)));
}

void fs_request_then(struct fs_request *request, request_step *next)
{
	if (!request->ignores_replica && !may_show_replica(request)) {
		fs_request_park(request, next);
		return;
	}
	if (!request->ignores_replica && request->requests->unread_change) {
		request->requests->unread_change = false;
		request->requests->called = true;
		peer_note_read(request->requests->peer);
	}
	request->state = FS_REQUEST_RUNNING;
	next(request);
}

static void call_done(struct call *call, int result)
{
	struct fs_request *request = CONTAINER_OF(call, struct fs_request, call);

	request->result = result;
	request->state = FS_REQUEST_PARKED;
	set_polled(request, true);
}

static struct peer *begin_call(struct fs_request *request, request_step *next)
{
	request->call = (struct call){
		.done = call_done, .guard = request->call.guard, .timeout = request->call.timeout};
	request->state = FS_REQUEST_CALLING;
	request->next = next;
	request->waiting_since = 0;
	request->cancelled = false;
	request->payload = slice_of(NULL, 0);
	request->requests->called = true;
	return request->requests->peer;
}

static void continue_after_call(struct fs_request *request)
{
	if (request->state == FS_REQUEST_CALLING) {
		set_polled(request, request->interrupted || request->reply_by);
		watch_for_interrupt(request);
	} else {
		fs_request_then(request, request->next);
	}
}

void fs_request_change(struct fs_request *request, request_step *next)
{
	request->committed = true;
	peer_change(begin_call(request, next), &request->change, &request->call);
	continue_after_call(request);
}

void fs_request_fsync(struct fs_request *request, request_step *next)
{
	peer_fsync(begin_call(request, next), request->change.file, &request->call);
	continue_after_call(request);
}

void fs_request_set_min_copies(struct fs_request *request, uint32_t copies, request_step *next)
{
	request->committed = true;
	peer_set_min_copies(begin_call(request, next), copies, &request->call);
	continue_after_call(request);
}

void fs_request_catch_up(struct fs_request *request, file_id file, request_step *next)
{
	peer_wait(begin_call(request, next), file, WAIT_FILE, &request->call);
	continue_after_call(request);
}

static void after_fetch_call(struct fs_request *request)
{
	if (request->result || ++request->fetches == FETCHES_MAX)
		fs_request_reply(request, request->result == -EINTR ? -EINTR : -EIO);
	else
		request->after_fetch(request);
}

static struct peer *begin_fetch(struct fs_request *request, request_step *again)
{
	request->after_fetch = again;
	return begin_call(request, after_fetch_call);
}

void fs_request_fetch_content(struct fs_request *request, file_id file, bool damaged, request_step *again)
{
	peer_fetch(begin_fetch(request, again), file, request->offset, LESSER(request->size, WRITE_MAX),
		   damaged, &request->call);
	continue_after_call(request);
}

void fs_request_fetch_name(struct fs_request *request, request_step *again)
{
	peer_fetch_name(begin_fetch(request, again), request->change.file, request->change.name,
			&request->call);
	continue_after_call(request);
}

void fs_request_fetch_xattr(struct fs_request *request, request_step *again)
{
	peer_fetch_xattr(begin_fetch(request, again), request->change.file, request->change.xattrs[0].name,
			 &request->call);
	continue_after_call(request);
}

void fs_request_fetch_holes(struct fs_request *request, request_step *again)
{
	peer_fetch_holes(begin_fetch(request, again), request->change.file, &request->call);
	continue_after_call(request);
}

void fs_request_fetch_entries(struct fs_request *request, uint64_t after, request_step *again)
{
	peer_fetch_entries(begin_fetch(request, again), request->change.file, after, &request->call);
	continue_after_call(request);
}

/* The kernel reports only the first signal, and then waits for the reply whatever other signals come. */
static void look_for_fatal_signal(struct fs_request *request, usec now)
{
	if (!request->interrupted || request->interruptible || request->dying ||
	    now < request->signal_check_at)
		return;
	request->dying = caller_dying(request->caller.pid);
	request->signal_check_at = now + SIGNAL_CHECK;
}

/* A parked or deferred request waits for this host's disk or kernel, so it does not count as stalled. */
static usec interrupt_deadline(const struct fs_request *request)
{
	if (!request->interrupted || !request->fuse_req)
		return NEVER;
	if (request->interruptible || request->dying)
		return request->started;
	return request->uninterruptible || request->state != FS_REQUEST_CALLING
		       ? NEVER
		       : request->call.last_progress + STALL_TIME;
}

static usec deadline_of(struct fs_request *request)
{
	usec deadline = interrupt_deadline(request);

	if (request->fuse_req && request->reply_by)
		deadline = LESSER(deadline, request->reply_by);
	if (request->state == FS_REQUEST_CALLING)
		/* A cancelled call has no deadline, because the core first asks the root to withdraw it. */
		return request->cancelled ? NEVER : deadline;
	if (request->state == FS_REQUEST_DEFERRED && request->let_through_at)
		deadline = LESSER(deadline, request->let_through_at);
	if (request->state == FS_REQUEST_PARKED && request->committed)
		return NEVER; /* It is parked only while the replica must not be shown. */
	return request->waiting_since ? LESSER(deadline, request->waiting_since + PARK_MAX) : deadline;
}

static void expire(struct fs_request *request, usec now)
{
	bool interrupted = now >= interrupt_deadline(request);

	if (request->state == FS_REQUEST_CALLING && request->reply_by) {
		fuse_reply_err(request->fuse_req, 0);
		request->fuse_req = NULL;
	} else if (request->state == FS_REQUEST_CALLING) {
		request->requests->called = true;
		request->cancelled = true;
		peer_cancel(request->requests->peer, &request->call);
		continue_after_call(request);
	} else if (request->state == FS_REQUEST_DEFERRED && (request->committed || !interrupted)) {
		request->let_through = true;
		fs_request_then(request, request->next);
	} else {
		fs_request_reply(request, interrupted ? -EINTR : -EIO);
	}
}

static bool deferred_on_directory(const struct fs_request *request)
{
	return request->state == FS_REQUEST_DEFERRED && request->node && request->node->directory;
}

/* Whether a request that is bound to end by itself accounts for the directory's lock. */
static bool lock_owner_will_finish(struct fs_requests *requests, file_id directory)
{
	const struct fs_request *request;

	TAILQ_FOREACH (request, &requests->all, link) {
		bool concerned = request->change.file == directory || request->change.from == directory;

		if (concerned && request->fuse_req && request->state != FS_REQUEST_DEFERRED)
			return true;
	}
	return false;
}

/* A thread that is still running does not count yet. The next check looks at it again. */
static bool may_have_lock(const struct fs_request *request)
{
	enum caller_activity activity = caller_activity(request->caller.pid);

	return activity != ACTIVITY_WALKING && activity != ACTIVITY_RUNNING;
}

/* The oldest deferred request that may have the directory's lock, preferring one about that directory. Others
 * count because a rename or an rmdir asks about another directory than the one that it has locked. */
static struct fs_request *likely_lock_owner(struct fs_requests *requests, file_id directory)
{
	struct fs_request *request, *elsewhere = NULL;

	TAILQ_FOREACH (request, &requests->all, link) {
		if (!deferred_on_directory(request) || !may_have_lock(request))
			continue;
		if (request->node->id == directory)
			return request;
		if (!elsewhere)
			elsewhere = request;
	}
	return elsewhere;
}

/* A request that waits for the notifier may itself hold the lock that the notifier waits for. */
static void break_deadlocks(struct fs_requests *requests)
{
	file_id stuck[NOTIFIER_THREADS];
	size_t count = notifier_stuck(requests->notifier, stuck);

	for (size_t i = 0; i < count; i++) {
		struct fs_request *request = lock_owner_will_finish(requests, stuck[i])
						     ? NULL
						     : likely_lock_owner(requests, stuck[i]);

		if (request) {
			request->let_through = true;
			fs_request_then(request, request->next);
		}
	}
}

static void advance_all(struct fs_requests *requests, usec now)
{
	struct fs_request *request, *next;

	TAILQ_FOREACH_SAFE (request, &requests->polled, polled_link, next) {
		look_for_fatal_signal(request, now);
		if (now >= deadline_of(request))
			expire(request, now);
		else if (request->state != FS_REQUEST_CALLING)
			fs_request_then(request, request->next);
	}
}

usec fs_requests_run(struct fs_requests *requests)
{
	struct fs_request *request;
	bool directories_deferred = false;
	usec now = fs_now(), deadline = NEVER;

	requests->called = requests->ended = false;
	advance_all(requests, now);
	TAILQ_FOREACH (request, &requests->polled, polled_link) {
		// NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a request leaves the list before it is freed.
		if (request->state == FS_REQUEST_PARKED && requests->ended)
			deadline = now;
		deadline = LESSER(deadline, deadline_of(request));
		if (request->signal_check_at && !request->dying)
			deadline = LESSER(deadline, request->signal_check_at);
		directories_deferred = directories_deferred || deferred_on_directory(request);
	}
	if (directories_deferred) {
		break_deadlocks(requests);
		deadline = LESSER(deadline, now + STUCK_CHECK);
	}
	return requests->called ? now : deadline;
}

void fs_requests_abort(struct fs_requests *requests)
{
	struct fs_request *request, *next;

	TAILQ_FOREACH_SAFE (request, &requests->all, link, next) {
		/* A first cancel may wait for the root's reply. A second does not. */
		for (int i = 0; i < 2 && request->state == FS_REQUEST_CALLING; i++)
			peer_cancel(requests->peer, &request->call);
		assert(request->state != FS_REQUEST_CALLING);
		request->undo = NULL;
		fs_request_reply(request, -ENOTCONN);
	}
}
