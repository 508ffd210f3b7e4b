#include "fs/fs_request.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A signal that is not fatal ends only a call that has stalled this long, which outlasts a failover. */
#define STALL_TIME SECONDS(2)
#define SIGNAL_CHECK MILLISECONDS(100) /* How often an interrupted caller is checked for a fatal signal. */
#define PARK_MAX SECONDS(60)           /* Longer than any disk or write timeout that is working as meant. */
#define STUCK_CHECK MILLISECONDS(1)    /* How often a held directory is checked for a deadlock. */
#define FETCHES_MAX 100 /* For one request. Each needs what came to be evicted or overwritten at once. */

struct request *request_new(struct requests *requests, fuse_req_t kernel)
{
	struct request *request = allocate(sizeof(*request));

	request->requests = requests;
	request->kernel = kernel;
	if (kernel)
		request->caller = *fuse_req_ctx(kernel);
	request->started = fs_now();
	TAILQ_INSERT_TAIL(&requests->all, request, link);
	return request;
}

struct slice request_keep_name(struct request *request, int slot, const char *name)
{
	size_t size = strlen(name);

	if (size > FILE_NAME_MAX)
		return slice_of(NULL, 0);
	return slice_of(memcpy(request->names[slot], name, size + 1), size);
}

static void set_polled(struct request *request, bool polled)
{
	if (polled && !request->polled)
		TAILQ_INSERT_TAIL(&request->requests->polled, request, polled_link);
	else if (!polled && request->polled)
		TAILQ_REMOVE(&request->requests->polled, request, polled_link);
	request->polled = polled;
}

void request_end(struct request *request)
{
	set_polled(request, false);
	TAILQ_REMOVE(&request->requests->all, request, link);
	request->requests->ended = true;
	free(request->kept);
	free(request);
}

void request_answer(struct request *request, int result)
{
	if (result && request->undo)
		request->undo(request);
	if (request->kernel)
		fuse_reply_err(request->kernel, -result);
	request_end(request);
}

void request_answer_result(struct request *request)
{
	request_answer(request, request->result);
}

/* libfuse holds the request's lock here, so the answer has to come later. */
static void note_interrupt(fuse_req_t kernel, void *data)
{
	struct request *request = data;

	(void)kernel;
	request->interrupted = true;
	set_polled(request, true);
}

static void watch_for_interrupt(struct request *request)
{
	if (request->kernel && !request->watched)
		fuse_req_interrupt_func(request->kernel, note_interrupt, request);
	request->watched = true;
}

void request_keep_payload(struct request *request)
{
	if (request->payload.data && !request->kept)
		request->payload.data = request->kept =
			duplicate(request->payload.data, request->payload.size);
}

static void set_aside(struct request *request, enum request_state state, step *again)
{
	request_keep_payload(request);
	if (!request->parked)
		request->parked = fs_now();
	request->state = state;
	request->next = again;
	set_polled(request, true);
	watch_for_interrupt(request);
}

void request_park(struct request *request, step *again)
{
	set_aside(request, REQUEST_PARKED, again);
}

bool request_hold(struct request *request, bool clean, step *again)
{
	if (clean || request->released)
		return false;
	set_aside(request, REQUEST_HELD, again);
	return true;
}

static bool may_show_replica(const struct request *request)
{
	const struct requests *requests = request->requests;

	/* The cache may be waiting for the very pages that this request has locked. */
	return peer_readable(requests->peer) &&
	       (cache_settle(requests->cache) ||
		(request->paging && (request->node->chores || request->node->growth)));
}

void request_then(struct request *request, step *next)
{
	if (!request->blind && !may_show_replica(request)) {
		request_park(request, next);
		return;
	}
	request->state = REQUEST_RUNNING;
	next(request);
}

static void call_done(struct call *call, int result)
{
	struct request *request = CONTAINER_OF(call, struct request, call);

	request->result = result;
	request->state = REQUEST_PARKED;
	set_polled(request, true);
}

static struct peer *begin_call(struct request *request, step *next)
{
	request->call = (struct call){
		.done = call_done, .guard = request->call.guard, .timeout = request->call.timeout};
	request->state = REQUEST_CALLING;
	request->next = next;
	request->parked = 0;
	request->cancelled = false;
	request->payload = slice_of(NULL, 0);
	request->requests->called = true;
	return request->requests->peer;
}

static void follow_call(struct request *request)
{
	if (request->state == REQUEST_CALLING) {
		set_polled(request, request->interrupted || request->answer_by);
		watch_for_interrupt(request);
	} else {
		request_then(request, request->next);
	}
}

void request_change(struct request *request, step *next)
{
	request->committed = true;
	peer_change(begin_call(request, next), &request->change, &request->call);
	follow_call(request);
}

void request_fsync(struct request *request, step *next)
{
	peer_fsync(begin_call(request, next), request->change.file, &request->call);
	follow_call(request);
}

void request_catch_up(struct request *request, file_id file, step *next)
{
	peer_wait(begin_call(request, next), file, WAIT_FILE, &request->call);
	follow_call(request);
}

static void fetched(struct request *request)
{
	if (request->result || ++request->fetches == FETCHES_MAX)
		request_answer(request, request->result == -EINTR ? -EINTR : -EIO);
	else
		request->after_fetch(request);
}

static struct peer *begin_fetch(struct request *request, step *again)
{
	request->after_fetch = again;
	return begin_call(request, fetched);
}

void request_fetch_content(struct request *request, file_id file, bool damaged, step *again)
{
	peer_fetch(begin_fetch(request, again), file, request->offset, LESSER(request->size, WRITE_MAX),
		   damaged, &request->call);
	follow_call(request);
}

void request_fetch_name(struct request *request, step *again)
{
	peer_fetch_name(begin_fetch(request, again), request->change.file, request->change.name,
			&request->call);
	follow_call(request);
}

void request_fetch_xattr(struct request *request, step *again)
{
	peer_fetch_xattr(begin_fetch(request, again), request->change.file, request->change.xattrs[0].name,
			 &request->call);
	follow_call(request);
}

void request_fetch_holes(struct request *request, step *again)
{
	peer_fetch_holes(begin_fetch(request, again), request->change.file, &request->call);
	follow_call(request);
}

void request_fetch_entries(struct request *request, uint64_t after, step *again)
{
	peer_fetch_entries(begin_fetch(request, again), request->change.file, after, &request->call);
	follow_call(request);
}

/* The kernel reports only the first signal, and then waits for the answer whatever comes. */
static void look_for_fatal_signal(struct request *request, usec now)
{
	if (!request->interrupted || request->interruptible || request->dying || now < request->signals_due)
		return;
	request->dying = caller_dying(request->caller.pid);
	request->signals_due = now + SIGNAL_CHECK;
}

/* A request that is parked or held waits for this host's disk or kernel, and so is getting on. */
static usec interrupt_deadline(const struct request *request)
{
	if (!request->interrupted || !request->kernel)
		return NEVER;
	if (request->interruptible || request->dying)
		return request->started;
	return request->uninterruptible || request->state != REQUEST_CALLING
		       ? NEVER
		       : request->call.advanced + STALL_TIME;
}

static usec deadline_of(struct request *request)
{
	usec deadline = interrupt_deadline(request);

	if (request->kernel && request->answer_by)
		deadline = LESSER(deadline, request->answer_by);
	if (request->state == REQUEST_CALLING)
		return request->cancelled ? NEVER
					  : deadline; /* The core first asks the root to withdraw it. */
	if (request->state == REQUEST_HELD && request->release_at)
		deadline = LESSER(deadline, request->release_at);
	if (request->state == REQUEST_PARKED && request->committed)
		return NEVER; /* Only for the moments in which the replica must not be shown. */
	return request->parked ? LESSER(deadline, request->parked + PARK_MAX) : deadline;
}

static void expire(struct request *request, usec now)
{
	bool interrupted = now >= interrupt_deadline(request);

	if (request->state == REQUEST_CALLING && request->answer_by) {
		fuse_reply_err(request->kernel, 0);
		request->kernel = NULL;
	} else if (request->state == REQUEST_CALLING) {
		request->requests->called = true;
		request->cancelled = true;
		peer_cancel(request->requests->peer, &request->call);
		follow_call(request);
	} else if (request->state == REQUEST_HELD && (request->committed || !interrupted)) {
		request->released = true;
		request_then(request, request->next);
	} else {
		request_answer(request, interrupted ? -EINTR : -EIO);
	}
}

static bool holds_directory(const struct request *request)
{
	return request->state == REQUEST_HELD && request->node && request->node->directory;
}

/* Whether a request that is bound to end by itself accounts for the directory's lock. */
static bool lock_explained(struct requests *requests, file_id directory)
{
	const struct request *request;

	TAILQ_FOREACH (request, &requests->all, link) {
		bool concerned = request->change.file == directory || request->change.from == directory;

		if (concerned && request->kernel && request->state != REQUEST_HELD)
			return true;
	}
	return false;
}

/* A thread that is still running will be asked again. */
static bool may_have_lock(const struct request *request)
{
	enum activity activity = caller_activity(request->caller.pid);

	return activity != ACTIVITY_WALKING && activity != ACTIVITY_RUNNING;
}

/* The oldest held request that may have the lock, on that directory if there is one. A rename or an rmdir
 * asks about another directory than the one that it has locked. */
static struct request *suspect(struct requests *requests, file_id directory)
{
	struct request *request, *elsewhere = NULL;

	TAILQ_FOREACH (request, &requests->all, link) {
		if (!holds_directory(request) || !may_have_lock(request))
			continue;
		if (request->node->id == directory)
			return request;
		if (!elsewhere)
			elsewhere = request;
	}
	return elsewhere;
}

/* A request that is held for the notifier may itself hold the lock that the notifier waits for. */
static void break_deadlocks(struct requests *requests)
{
	file_id stuck[NOTIFIER_THREADS];
	size_t count = notifier_stuck(requests->notifier, stuck);

	for (size_t i = 0; i < count; i++) {
		struct request *request =
			lock_explained(requests, stuck[i]) ? NULL : suspect(requests, stuck[i]);

		if (request) {
			request->released = true;
			request_then(request, request->next);
		}
	}
}

static void advance_all(struct requests *requests, usec now)
{
	struct request *request, *next;

	TAILQ_FOREACH_SAFE (request, &requests->polled, polled_link, next) {
		look_for_fatal_signal(request, now);
		if (now >= deadline_of(request))
			expire(request, now);
		else if (request->state != REQUEST_CALLING)
			request_then(request, request->next);
	}
}

usec requests_run(struct requests *requests)
{
	struct request *request;
	bool directories_held = false;
	usec now = fs_now(), deadline = NEVER;

	requests->called = requests->ended = false;
	advance_all(requests, now);
	TAILQ_FOREACH (request, &requests->polled, polled_link) {
		// NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a request leaves the list before it is freed.
		if (request->state == REQUEST_PARKED && requests->ended)
			deadline = now;
		deadline = LESSER(deadline, deadline_of(request));
		if (request->signals_due && !request->dying)
			deadline = LESSER(deadline, request->signals_due);
		directories_held = directories_held || holds_directory(request);
	}
	if (directories_held) {
		break_deadlocks(requests);
		deadline = LESSER(deadline, now + STUCK_CHECK);
	}
	return requests->called ? now : deadline;
}

void requests_abort(struct requests *requests)
{
	struct request *request, *next;

	TAILQ_FOREACH_SAFE (request, &requests->all, link, next) {
		/* A first cancel may wait for the root's word. A second does not. */
		for (int i = 0; i < 2 && request->state == REQUEST_CALLING; i++)
			peer_cancel(requests->peer, &request->call);
		assert(request->state != REQUEST_CALLING);
		request->undo = NULL;
		request_answer(request, -ENOTCONN);
	}
}
