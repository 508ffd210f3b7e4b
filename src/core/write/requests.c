/* Takes each change through its stages, from the caller's queue to its record or its refusal. */
#include "core/write/requests.h"

#include "core/replica/policy.h"
#include "core/stream/retirement.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* How long a call that is given up waits to learn whether the root has made its change. */
#define WITHDRAWAL_TIME MILLISECONDS(500)
#define MOVE_TIMEOUT SECONDS(3) /* Whoever still wants the move asks again. */
#define IMMEDIATE_ATTEMPTS 4    /* After this many, a request pauses for a tick before each retry. */
/* Bytes a second. A root in reach is given the time that a write takes there and back at this rate. */
#define SLOWEST_LINK (16 * KIB)
/* The last slot is kept for renewals of locks, since the calls in all the others may be waiting for one. */
#define SLOTS_SHARED (SLOTS - 1)

enum request_stage {
	REQUEST_UNSENT,
	REQUEST_SENT,
	/* The link broke. Only the stream's root can tell whether the request took effect. */
	REQUEST_LINK_LOST,
	REQUEST_REFUSED, /* The call ends, or asks again, once this replica has what the root had. */
};

/* A call of peer_change(), a renewal of locks, or a move of a file. */
struct request_call {
	struct pending pending;
	struct change change;
	struct buffer *copy; /* What the change points into, once its caller has returned. */
	char policy_value[POLICY_TEXT_MAX];
	struct retry stream_retry; /* For proposing the file's stream, if that is new or retired. */
	struct queued_change queued;
	/* For a lock: the session in its record, or until that is known, the session of its first attempt. */
	session_id session;
	struct stamp record; /* The change's record, if that is known. */

	enum request_stage stage;
	struct request_id id;  /* Zero while it has no slot. */
	bool waits_at_root;    /* It counts in `lock_waiters`. */
	usec in_transit_until; /* Until then a slow link may explain the wait; see SLOWEST_LINK. */
	uint32_t attempt;
	/* These three say where the request was last sent. */
	stream_id stream;
	uint32_t epoch;
	peer_id root;
	bool outcome_unknown; /* It has been sent and not refused, so it may have taken effect. */
	int withdrawn;        /* The error for which it was given up, or 0. */
	uint32_t jumps;       /* The stream's count of jumps, when last seen. */
	int refusal;          /* The root's error, or 0 to ask again. */
	struct buffer *needs; /* The stamps that the root had seen when it refused. */
	usec not_before;
	stream_id found_in; /* The file's stream when it was last looked at, or 0. */
};

static struct request_call *request_of(const struct pending *pending)
{
	return CONTAINER_OF(pending, struct request_call, pending);
}

struct pending *requests_find(struct requests *requests, const struct request_id *request_id)
{
	struct pending *pending =
		request_id->peer == requests->env->self ? requests->slots[request_id->slot] : NULL;

	return pending && pending->id == request_id->number ? pending : NULL;
}

const struct change *requests_change(const struct pending *pending)
{
	return &request_of(pending)->change;
}

static bool take_slot(struct requests *requests, struct request_call *request)
{
	uint32_t slot = 0;

	if (request->id.peer)
		return true;
	if (requests->slots_used >= (request->change.flags & LOCK_RENEW ? SLOTS : SLOTS_SHARED))
		return false;
	while (slot < SLOTS && requests->slots[slot])
		slot++;
	assert(slot < SLOTS);
	requests->slots[slot] = &request->pending;
	requests->slots_used++;
	request->id = (struct request_id){requests->env->self, slot, request->pending.id};
	return true;
}

static void release_slot(struct requests *requests, struct request_call *request)
{
	if (!request->id.peer)
		return;
	assert(requests->slots[request->id.slot] == &request->pending);
	assert(requests->slots_used > 0 && requests->lock_waiters >= request->waits_at_root);
	requests->slots[request->id.slot] = NULL;
	requests->slots_used--;
	requests->lock_waiters -= request->waits_at_root;
	request->waits_at_root = false;
	request->id = (struct request_id){0};
}

void requests_offer_slots(struct requests *requests)
{
	change_queues_note_slots(requests->queues, SLOTS_SHARED - LESSER(requests->slots_used, SLOTS_SHARED));
}

/* A root is fair among the requests that wait for a lock there. They get only half of the slots, so that
 * other changes always find one. The rest wait at this peer, and ask when its replica shows the lock as
 * free. */
static bool may_wait_at_root(const struct requests *requests, const struct request_call *request)
{
	return request->waits_at_root ||
	       (change_waits_for_lock(&request->change) && requests->lock_waiters < SLOTS / 2);
}

/* Whether a program loses something if the change's record is lost. */
static bool is_edit(const struct change *change)
{
	return change->kind != CHANGE_LOCK && change->kind != CHANGE_MOVE;
}

static void note_success(struct requests *requests, const struct request_call *request)
{
	if (request->change.kind == CHANGE_LOCK)
		grants_note(requests->grants, &request->change, request->session, request->record);
	else if (request->record.at && is_edit(&request->change))
		stream_note_own_edit(streams_get(requests->streams, request->record.stream),
				     request->record.at);
}

static void release_request(struct pending *pending)
{
	struct requests *requests = pending->owner;
	struct request_call *request = request_of(pending);

	/* An unlock of a file that is gone counts as done, since that file has no locks. */
	if (pending->result == 0 || (pending->result == -ESTALE && change_unlocks(&request->change)))
		note_success(requests, request);
	requests->moves -= request->change.kind == CHANGE_MOVE;
	change_queues_leave(requests->queues, &request->queued, pending->result == 0);
	release_slot(requests, request);
	buffer_unref(request->copy);
	buffer_unref(request->needs);
}

void requests_succeed(struct requests *requests, struct pending *pending, struct stamp record, file_id file,
		      session_id session)
{
	request_of(pending)->record = record;
	request_of(pending)->session = session;
	pending->call->file = file;
	calls_finish(requests->calls, pending, 0);
}

/* A change that would change nothing has succeeded. */
static int result_for_caller(int result)
{
	return result == -EALREADY ? 0 : result;
}

/* The result of a change that is given up for `error`. */
static int error_for_caller(const struct request_call *request, int error)
{
	return request->outcome_unknown ? -EIO : error;
}

static void send_request(struct requests *requests, struct request_call *request, const struct stream *stream)
{
	peer_id root = stream->config->root;
	struct buffer *needs = stamps_unknown_to(requests->streams, root);
	struct message message = {
		.kind = MESSAGE_REQUEST,
		.stream = stream->id,
		.call_id = request->id.number,
		.request = {.epoch = stream->epoch,
			    .slot = request->id.slot,
			    .attempt = ++request->attempt,
			    .timeout = LESSER(request->pending.deadline - requests->env->now, SECONDS(3600)),
			    .needs = buffer_slice(needs),
			    .change = request->change}};
	size_t bytes = route_backlog(requests->routes, root, LANE_DATA) + 2 * request->change.data.size;

	/* By now this peer has seen whether an earlier root made the change. */
	assert(epoch_of(stream->applied) == stream->epoch);
	assert(requests_find(requests, &request->id) == &request->pending);
	if (may_wait_at_root(requests, request)) {
		requests->lock_waiters += !request->waits_at_root;
		request->waits_at_root = true;
	} else {
		message.request.change.flags &= ~(uint32_t)LOCK_WAIT;
	}
	if (requests->env->view->level >= LEVEL_2)
		message.request.change.time = requests->env->world->wall(requests->env->world);
	request->stage = REQUEST_SENT;
	request->outcome_unknown = true;
	request->stream = stream->id;
	request->epoch = stream->epoch;
	request->root = root;
	request->jumps = stream->jumps;
	if (!request->in_transit_until)
		request->in_transit_until = requests->env->now + SECONDS(bytes / SLOWEST_LINK);
	route_send(requests->routes, root, &message);
	buffer_unref(needs);
	/* The root waits for the records that this peer has seen, so this peer must not delay those of its
	 * own streams. */
	streams_send_now(requests->streams);
}

/* Whether the request has taken effect though this peer never saw its record, as when a catch-up has passed
 * over it. */
static bool took_effect_unseen(struct replica *replica, struct request_call *request, struct stream *stream)
{
	const struct change *change = &request->change;
	struct inode made;
	struct entry entry;

	if (!request_id_used(replica, stream->id, &request->id))
		return false;
	stream_note_own_record(stream, stream->applied);
	if (is_edit(change))
		stream_note_own_edit(stream, stream->applied);
	/* The record may be that of an earlier attempt, which gave the file another id. */
	if (change->kind == CHANGE_CREATE && replica_stat(replica, change->child, &made) != 0 &&
	    replica_lookup(replica, change->file, change->name, &entry) == 0)
		request->pending.call->file = entry.file;
	return true;
}

static int order_here(struct requests *requests, struct request_call *request, struct stream *stream)
{
	int result =
		ordering_try(requests->ordering, stream, requests->env->self, &request->id, &request->change);

	if (result == ORDER_SLOWED)
		calls_restart_timeout(requests->env, &request->pending);
	if (change_queues_retry_lock(&request->queued, &request->change, result))
		return CALL_WAITS;
	if (result == 0) {
		request->record = (struct stamp){stream->id, stream->applied};
		request->session = request->change.lock.session;
	}
	return result > 0 ? CALL_WAITS : result_for_caller(result);
}

/* Order the change here if this peer is its root, and else send it to the root. */
static int submit(struct requests *requests, struct request_call *request, struct stream *stream)
{
	peer_id root = stream->config->root;

	if (epoch_of(stream->applied) != stream->epoch || request->pending.deadline <= requests->env->now ||
	    streams_await_host(requests->streams))
		return CALL_WAITS;
	if (took_effect_unseen(requests->replica, request, stream))
		return 0;
	if (root == requests->env->self)
		return order_here(requests, request, stream);
	if (!contacts_reach(requests->contacts, root))
		return CALL_WAITS;
	if (route_backlog(requests->routes, root, LANE_DATA) < MESSAGE_MAX && take_slot(requests, request)) {
		send_request(requests, request, stream);
		return CALL_WAITS;
	}
	/* The call waits only for a slot or for the link, behind calls that have timeouts of their own. */
	if (lease_valid(requests->leases))
		calls_restart_timeout(requests->env, &request->pending);
	return request->id.peer || requests->slots_used < SLOTS_SHARED || (request->change.flags & LOCK_RENEW)
		       ? CALL_WAITS
		       : change_queues_await_slot(requests->queues, &request->queued);
}

/* Fill in what the requesting peer decides: the session, the rank, and the id and stream of a new file. */
static int fill_in_change(struct requests *requests, struct request_call *request, const struct inode *file)
{
	struct change *change = &request->change;
	struct call *call = request->pending.call;

	change->ephemeral_session = requests->session->id;
	if (change_in_directory(change) && !change->rank && requests->env->view->level >= LEVEL_2)
		change->rank = claims_new_rank(requests->streams);
	if (change->kind == CHANGE_LOCK) {
		session_note_lock(requests->session);
		change->lock.peer = requests->env->self;
		change->lock.session = requests->session->id;
		if (!request->outcome_unknown || !request->session)
			request->session = change->lock.session;
	} else if (change->kind == CHANGE_CREATE) {
		if (!change->child)
			call->file = change->child = session_new_file_id(requests->session);
		return change->child ? placement_for_new_file(requests->placement, file,
							      &request->stream_retry, &change->stream)
				     : CALL_WAITS;
	}
	return 0;
}

/* Whether no one else can have been given a lock of this session's: its lease runs, and no failover that
 * might have lost the lock is under way. */
static bool locks_certain(const struct requests *requests)
{
	EACH_BUSY_STREAM (requests->streams, stream)
		if (stream->last_own_record > stream->stable && epoch_of(stream->applied) != stream->epoch)
			return false;
	return lease_valid(requests->leases);
}

/* Check the locks that the change relies on, and name their session in its `guard`. Returns 0, CALL_WAITS, or
 * -EIO if one is lost. */
static int guard_change(struct requests *requests, struct request_call *request)
{
	struct call *call = request->pending.call;
	enum lock_status status = call->guard ? call->guard(call) : LOCKS_NONE;

	if (status == LOCKS_LOST)
		return -EIO;
	if (status == LOCKS_RENEWING || (status == LOCKS_HELD && !locks_certain(requests)))
		return CALL_WAITS;
	/* A lock whose record a failover has lost cannot be renewed after an edit of its file, so edits wait
	 * for the file's renewals. */
	if (is_edit(&request->change) && grants_renewal_pending(requests->grants, request->change.file))
		return CALL_WAITS;
	request->change.guard = status == LOCKS_HELD ? requests->session->id : 0;
	return 0;
}

/* Returns 0 if a change of locks may go to its root now, and else CALL_WAITS or the call's result. */
static int check_lock_change(struct requests *requests, struct request_call *request)
{
	const struct change *change = &request->change;

	/* A renewal lists what its holder had when it was made, which may change between sessions. */
	if (change->flags & LOCK_RENEW)
		return change->lock.session != requests->session->id ? -EAGAIN : 0;
	if (change_unlocks(change) && grants_overflow(requests->grants, change))
		return -ENOLCK;
	if (change_unlocks(change) && !requests->session->id)
		return -EALREADY;
	return grants_renewal_pending(requests->grants, change->file) ? CALL_WAITS : 0;
}

/* Call before a request sleeps, since those that are awake may need its slot. */
static void release_unused_slot(struct requests *requests, struct request_call *request)
{
	if (!request->outcome_unknown)
		release_slot(requests, request);
}

/* Note whether the root is in reach. A stream that was retired just as it got a file is given one again. */
static void seek_root(struct requests *requests, struct request_call *request, const struct stream *stream)
{
	contacts_want(requests->contacts, stream->config->root, LINGER_TIME);
	if (stream->config->retired)
		stream_revive(stream, &request->stream_retry);
	if (quorum_reachable(requests->quorum) && root_in_reach(requests->streams, stream->config))
		calls_note_progress(requests->env, &request->pending);
}

static int step_unsent(struct requests *requests, struct request_call *request)
{
	const struct change *change = &request->change;
	struct inode file;

	if (request->withdrawn)
		return error_for_caller(request, request->withdrawn);
	if (!change_queues_may_proceed(requests->queues, &request->queued, change)) {
		release_unused_slot(requests, request);
		return CALL_WAITS;
	}
	int result = change->kind == CHANGE_LOCK ? check_lock_change(requests, request)
						 : guard_change(requests, request);

	if (result != 0)
		return result_for_caller(result);
	session_need(requests->session);
	if (!requests->session->id && quorum_reachable(requests->quorum))
		calls_note_progress(requests->env, &request->pending);
	if (!requests->session->id || requests->env->now < request->not_before)
		return CALL_WAITS;
	if (replica_stat(requests->replica, change->file, &file) != 0)
		return change_in_directory(change) ? -ENOENT : -ESTALE;
	if (change->kind == CHANGE_MOVE && file.stream == change->stream)
		return 0;
	struct stream *stream = streams_get(requests->streams, file.stream);

	if (!stream)
		return CALL_WAITS;
	/* The timeout is for finding a root, and a directory that others keep moving has one. */
	if (change_in_directory(change) && request->found_in && request->found_in != stream->id)
		calls_restart_timeout(requests->env, &request->pending);
	request->found_in = stream->id;
	seek_root(requests, request, stream);
	if (change_queues_lock_taken(requests->queues, &request->queued, change) &&
	    !request->outcome_unknown &&
	    (stream->config->root == requests->env->self || !may_wait_at_root(requests, request))) {
		release_unused_slot(requests, request);
		return change_queues_await_locks(requests->queues, &request->queued, change->file);
	}
	result = fill_in_change(requests, request, &file);
	return result == 0 ? submit(requests, request, stream) : result;
}

static int step_sent(struct requests *requests, struct request_call *request)
{
	struct stream *stream = streams_get(requests->streams, request->stream);

	if (request->jumps != stream->jumps && took_effect_unseen(requests->replica, request, stream))
		return 0;
	request->jumps = stream->jumps;
	seek_root(requests, request, stream);
	if (request->stage == REQUEST_SENT && !request->withdrawn &&
	    requests->env->now < request->in_transit_until && lease_valid(requests->leases) &&
	    contacts_hear(requests->contacts, request->root) && stream_received(stream) == stream->applied)
		calls_restart_timeout(requests->env, &request->pending);
	if (epoch_of(stream->applied) > request->epoch) {
		/* Others may have written to the file that a lost record made, so the next attempt needs a
		 * new file id. */
		if (request->change.kind == CHANGE_CREATE)
			request->change.child = 0;
		request->stage = REQUEST_UNSENT;
		return step_unsent(requests, request);
	}
	if (request->stage == REQUEST_LINK_LOST && stream->epoch == request->epoch && !request->withdrawn)
		return submit(requests, request, stream);
	return CALL_WAITS;
}

static int step_refused(struct requests *requests, struct request_call *request)
{
	if (!request->withdrawn && !stamps_reached(requests->streams, buffer_slice(request->needs))) {
		seek_root(requests, request, streams_get(requests->streams, request->stream));
		return CALL_WAITS;
	}
	if (request->refusal)
		return result_for_caller(request->refusal);
	request->stage = REQUEST_UNSENT;
	request->not_before = request->attempt > IMMEDIATE_ATTEMPTS ? requests->env->now + TICK : 0;
	return step_unsent(requests, request);
}

static bool cannot_write(const struct requests *requests)
{
	return !requests->env->role->has_files || requests->session->superseded ||
	       session_removed(requests->session);
}

static int abandon_request(struct pending *pending, int error)
{
	struct requests *requests = pending->owner;
	struct request_call *request = request_of(pending);

	if (request->stage == REQUEST_REFUSED && request->refusal)
		return result_for_caller(request->refusal);
	if (request->stage == REQUEST_SENT && !request->withdrawn &&
	    contacts_hear(requests->contacts, request->root) && !cannot_write(requests)) {
		request->withdrawn = error;
		pending->deadline = requests->env->now + WITHDRAWAL_TIME;
		route_send(requests->routes, request->root,
			   &(struct message){.kind = MESSAGE_WITHDRAW,
					     .stream = request->stream,
					     .refusal.slot = request->id.slot});
		return CALL_WAITS;
	}
	return error_for_caller(request,
				error == -EROFS && request->queued.table_full && lease_valid(requests->leases)
					? -ENOLCK
					: error);
}

static int step_request(struct pending *pending)
{
	struct requests *requests = pending->owner;
	struct request_call *request = request_of(pending);

	/* An unlock must succeed locally even so, or after a recovery this peer would renew a lock that no
	 * program holds. */
	if (cannot_write(requests) && change_unlocks(&request->change))
		return grants_overflow(requests->grants, &request->change) ? -ENOLCK : 0;
	if (cannot_write(requests))
		return abandon_request(pending, -EROFS);
	/* A catch-up that is under way will bring the root's epoch, however long it takes. */
	if (!request->withdrawn && streams_receiving_catchup(requests->streams) &&
	    lease_valid(requests->leases))
		calls_restart_timeout(requests->env, pending);
	if (!replica_readable(requests->replica))
		return CALL_WAITS;
	if (request->stage != REQUEST_UNSENT && !request->withdrawn &&
	    requests->env->now - pending->timeout_start >= TICK)
		change_queues_lock_taken(requests->queues, &request->queued, &request->change);
	switch (request->stage) {
	case REQUEST_UNSENT:
		return step_unsent(requests, request);
	case REQUEST_REFUSED:
		return step_refused(requests, request);
	default:
		return step_sent(requests, request);
	}
}

static void receive_refusal(struct pending *pending, peer_id from, const struct message *message)
{
	struct requests *requests = pending->owner;
	struct request_call *request = request_of(pending);

	if (message->kind != MESSAGE_REFUSAL || request->stage != REQUEST_SENT || from != request->root ||
	    message->refusal.attempt != request->attempt)
		return;
	if (message->refusal.slowed && !request->withdrawn)
		calls_restart_timeout(requests->env, pending);
	request->stage = REQUEST_REFUSED;
	request->outcome_unknown = false;
	request->refusal = -(int)message->refusal.error;
	if (request->refusal == -EINTR ||
	    change_queues_retry_lock(&request->queued, &request->change, request->refusal))
		request->refusal = 0;
	buffer_unref(request->needs);
	request->needs = buffer_of(message->refusal.needs);
}

static const struct call_type request_type = {.step = step_request,
					      .timeout_error = -EROFS,
					      .receive = receive_refusal,
					      .abandon = abandon_request,
					      .release = release_request};

void requests_link_down(struct requests *requests, peer_id other)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		struct request_call *request =
			requests->slots[slot] ? request_of(requests->slots[slot]) : NULL;

		if (request && request->stage == REQUEST_SENT && request->root == other)
			request->stage = REQUEST_LINK_LOST;
	}
}

void requests_forget_streams(struct requests *requests, uint32_t kept)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		struct request_call *request =
			requests->slots[slot] ? request_of(requests->slots[slot]) : NULL;

		if (!request || request->stage == REQUEST_UNSENT)
			continue;
		/* A refusal may wait for a record of any stream. */
		if (request->stage == REQUEST_REFUSED) {
			request->stage = REQUEST_UNSENT;
		} else if (request->stream > kept) {
			if (request->change.kind == CHANGE_CREATE)
				request->change.child = 0;
			request->stage = REQUEST_UNSENT;
		}
	}
}

/* Make the change independent of the caller's memory, by encoding and decoding it. */
static void copy_change(struct request_call *request)
{
	struct wire wire = wire_writer();

	wire_change(&wire, &request->change);
	request->copy = wire_finish(&wire);
	wire = wire_reader(buffer_slice(request->copy));
	request->change = (struct change){0};
	wire_change(&wire, &request->change);
}

static struct request_call *add_request(struct requests *requests, const struct change *change,
					struct call *call)
{
	struct request_call *request = allocate(sizeof(*request));

	request->change = *change;
	requests->moves += change->kind == CHANGE_MOVE;
	calls_add(requests->calls, &request_type, requests, &request->pending, call);
	change_queues_enter(requests->queues, &request->queued, &request->pending, change);
	requests->env->progress++;
	return request;
}

void requests_start(struct requests *requests, const struct change *change, struct call *call)
{
	int result = requests->env->closing ? -EIO : change_check(change);

	env_read_clock(requests->env);
	struct request_call *request = add_request(requests, change, call);

	if (change->kind == CHANGE_CREATE)
		request->change.child = 0;
	if (change_is_marker(change) || change_is_metadata_only(change) || (change->flags & LOCK_RENEW))
		result = -EINVAL;
	if (!ordering_permits(requests->env, requests->env->self, change))
		result = -EROFS;
	if (result == 0 && change->kind == CHANGE_SET)
		result = policy_normalize(requests->env->view, &request->change.xattrs[0],
					  request->policy_value);
	if (result == 0)
		result = step_request(&request->pending);
	if (result == CALL_WAITS)
		copy_change(request);
	calls_finish(requests->calls, &request->pending, result);
	calls_deliver(requests->calls);
}

static bool holder_has_request_out(const struct requests *requests, const struct change *renewal)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		const struct request_call *other =
			requests->slots[slot] ? request_of(requests->slots[slot]) : NULL;

		if (other && other->stage != REQUEST_UNSENT && other->change.kind == CHANGE_LOCK &&
		    other->change.file == renewal->file && other->change.lock.owner == renewal->lock.owner)
			return true;
	}
	return false;
}

void requests_renew(struct requests *requests, const struct change *change, struct call *call)
{
	struct request_call *request = add_request(requests, change, call);

	request->change.lock.session = requests->session->id;
	copy_change(request);
	/* The root may have made the holder's other change, and then the renewal lists the wrong ranges. */
	if (holder_has_request_out(requests, change))
		calls_finish(requests->calls, &request->pending, -EAGAIN);
}

static void free_move_call(struct call *call, int result)
{
	(void)result;
	free(call);
}

void requests_move(struct requests *requests, file_id file, stream_id stream, uint64_t rank)
{
	struct change move = {.kind = CHANGE_MOVE, .file = file, .stream = stream, .rank = rank};
	struct call call = {.done = free_move_call, .timeout = MOVE_TIMEOUT};

	if (!change_queues_have_move(requests->queues, &move))
		add_request(requests, &move, duplicate(&call, sizeof(call)));
}
