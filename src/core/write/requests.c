#include "core/write/requests.h"

#include "core/replica/policy.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define WITHDRAWAL_TIME MILLISECONDS(500)
#define MOVE_TIMEOUT SECONDS(3) /* Whoever still wants it asks again. */
#define EAGER_ATTEMPTS 4        /* After these, a redirected request pauses for a tick. */
/* Bytes a second. A root in reach is given the time that a write takes there and back at this rate. */
#define SLOWEST_LINK (16 * KIB)
/* The last slot is kept for renewals of locks, since the calls in all the others may be waiting for one. */
#define SLOTS_SHARED (SLOTS - 1)

enum stage {
	UNSENT,
	SENT,
	ADRIFT,  /* The link broke. Only that stream's root can tell whether it took effect. */
	REFUSED, /* Waiting to see what the root saw. */
};

struct asking {
	struct pending pending;
	struct change change;
	struct buffer *copy; /* What the change points into, once its caller has returned. */
	char policy_value[POLICY_TEXT_MAX];
	struct retry stream_retry;
	struct queued queued;
	session_id session;  /* Of a lock: that of its record, or until that is known of its first attempt. */
	struct stamp record; /* Its own, if that is known. */

	enum stage stage;
	struct request_id id;
	bool waits_at_root; /* For a lock. */
	usec in_transit_until;
	uint32_t attempt;
	stream_id stream;
	uint32_t epoch;
	peer_id root;
	bool in_doubt;  /* It may have taken effect. */
	int withdrawn;  /* The error for which it was given up, or 0. */
	uint32_t jumps; /* The stream's, when last seen. */
	int refusal;
	struct buffer *needs;
	usec not_before;
};

static struct asking *asking_of(const struct pending *pending)
{
	return CONTAINER_OF(pending, struct asking, pending);
}

struct pending *requests_find(struct requests *requests, const struct request_id *ticket)
{
	struct pending *pending = ticket->peer == requests->env->self ? requests->slots[ticket->slot] : NULL;

	return pending && pending->id == ticket->number ? pending : NULL;
}

const struct change *requests_change(const struct pending *pending)
{
	return &asking_of(pending)->change;
}

static bool take_slot(struct requests *requests, struct asking *asking)
{
	uint32_t slot = 0;

	if (asking->id.peer)
		return true;
	if (requests->slots_used >= (asking->change.flags & LOCK_RENEW ? SLOTS : SLOTS_SHARED))
		return false;
	while (slot < SLOTS && requests->slots[slot])
		slot++;
	assert(slot < SLOTS);
	requests->slots[slot] = &asking->pending;
	requests->slots_used++;
	asking->id = (struct request_id){requests->env->self, slot, asking->pending.id};
	return true;
}

static void release_slot(struct requests *requests, struct asking *asking)
{
	if (!asking->id.peer)
		return;
	assert(requests->slots[asking->id.slot] == &asking->pending);
	assert(requests->slots_used > 0 && requests->lock_waiters >= asking->waits_at_root);
	requests->slots[asking->id.slot] = NULL;
	requests->slots_used--;
	requests->lock_waiters -= asking->waits_at_root;
	asking->waits_at_root = false;
	asking->id = (struct request_id){0};
}

void requests_offer_slots(struct requests *requests)
{
	change_queues_note_slots(requests->queues, SLOTS_SHARED - LESSER(requests->slots_used, SLOTS_SHARED));
}

/* A root is fair among those that wait for a lock there. They get only half of the slots, so that other
 * changes always find one. The rest wait here, and ask when this replica shows the lock as free. */
static bool may_wait_at_root(const struct requests *requests, const struct asking *asking)
{
	return asking->waits_at_root ||
	       (change_waits_for_lock(&asking->change) && requests->lock_waiters < SLOTS / 2);
}

/* Whether a program loses something if the change's record is lost. */
static bool is_edit(const struct change *change)
{
	return change->kind != CHANGE_LOCK && change->kind != CHANGE_MOVE;
}

static void note_success(struct requests *requests, const struct asking *asking)
{
	if (asking->change.kind == CHANGE_LOCK)
		grants_note(requests->grants, &asking->change, asking->session, asking->record);
	else if (asking->record.at && is_edit(&asking->change))
		stream_note_edited(streams_get(requests->streams, asking->record.stream), asking->record.at);
}

static void release_asking(struct pending *pending)
{
	struct requests *requests = pending->owner;
	struct asking *asking = asking_of(pending);

	/* A file that is gone has no locks. */
	if (pending->result == 0 || (pending->result == -ESTALE && change_unlocks(&asking->change)))
		note_success(requests, asking);
	requests->moves -= asking->change.kind == CHANGE_MOVE;
	change_queues_leave(requests->queues, &asking->queued, pending->result == 0);
	release_slot(requests, asking);
	buffer_unref(asking->copy);
	buffer_unref(asking->needs);
}

void requests_succeed(struct requests *requests, struct pending *pending, struct stamp record, file_id file,
		      session_id session)
{
	asking_of(pending)->record = record;
	asking_of(pending)->session = session;
	pending->call->file = file;
	calls_finish(requests->calls, pending, 0);
}

static int outcome(int result)
{
	return result == -EALREADY ? 0 : result;
}

/* The result of a change that is given up for `error`. */
static int failure(const struct asking *asking, int error)
{
	return asking->in_doubt ? -EIO : error;
}

static void send_request(struct requests *requests, struct asking *asking, const struct stream *stream)
{
	peer_id root = stream->config->root;
	struct buffer *needs = stamps_unknown_to(requests->streams, root);
	struct message message = {
		.kind = MESSAGE_REQUEST,
		.stream = stream->id,
		.call_id = asking->id.number,
		.request = {.epoch = stream->epoch,
			    .slot = asking->id.slot,
			    .attempt = ++asking->attempt,
			    .patience = LESSER(asking->pending.deadline - requests->env->now, SECONDS(3600)),
			    .needs = buffer_slice(needs),
			    .change = asking->change}};
	size_t bytes = route_backlog(requests->routes, root, LANE_DATA) + 2 * asking->change.data.size;

	/* By now this peer has seen whether an earlier root made the change. */
	assert(epoch_of(stream->applied) == stream->epoch);
	assert(requests_find(requests, &asking->id) == &asking->pending);
	if (may_wait_at_root(requests, asking)) {
		requests->lock_waiters += !asking->waits_at_root;
		asking->waits_at_root = true;
	} else {
		message.request.change.flags &= ~(uint32_t)LOCK_WAIT;
	}
	if (requests->env->view->level >= LEVEL_2)
		message.request.change.time = requests->env->world->wall(requests->env->world);
	asking->stage = SENT;
	asking->in_doubt = true;
	asking->stream = stream->id;
	asking->epoch = stream->epoch;
	asking->root = root;
	asking->jumps = stream->jumps;
	if (!asking->in_transit_until)
		asking->in_transit_until = requests->env->now + SECONDS(bytes / SLOWEST_LINK);
	route_send(requests->routes, root, &message);
	buffer_unref(needs);
	/* The root waits for what this peer has seen, so its own streams must not sit on it. */
	streams_send_now(requests->streams);
}

/* Whether a catch-up has passed over the request's record. */
static bool done_unseen(struct replica *replica, struct asking *asking, struct stream *stream)
{
	const struct change *change = &asking->change;
	struct inode made;
	struct entry entry;

	if (!request_id_used(replica, stream->id, &asking->id))
		return false;
	stream_note_touched(stream, stream->applied);
	if (is_edit(change))
		stream_note_edited(stream, stream->applied);
	/* It may be the record of an earlier attempt, which gave the file another id. */
	if (change->kind == CHANGE_CREATE && replica_stat(replica, change->child, &made) != 0 &&
	    replica_lookup(replica, change->file, change->name, &entry) == 0)
		asking->pending.call->file = entry.file;
	return true;
}

static int order_here(struct requests *requests, struct asking *asking, struct stream *stream)
{
	int result =
		ordering_try(requests->ordering, stream, requests->env->self, &asking->id, &asking->change);

	if (result == ORDER_SLOWED)
		calls_prolong(requests->env, &asking->pending);
	if (change_queues_retry_lock(&asking->queued, &asking->change, result))
		return CALL_WAITS;
	if (result == 0) {
		asking->record = (struct stamp){stream->id, stream->applied};
		asking->session = asking->change.lock.session;
	}
	return result > 0 ? CALL_WAITS : outcome(result);
}

static int ask(struct requests *requests, struct asking *asking, struct stream *stream)
{
	peer_id root = stream->config->root;

	if (epoch_of(stream->applied) != stream->epoch || asking->pending.deadline <= requests->env->now ||
	    streams_await_host(requests->streams))
		return CALL_WAITS;
	if (done_unseen(requests->replica, asking, stream))
		return 0;
	if (root == requests->env->self)
		return order_here(requests, asking, stream);
	if (!contacts_hear(requests->contacts, root))
		return CALL_WAITS;
	if (route_backlog(requests->routes, root, LANE_DATA) < MESSAGE_MAX && take_slot(requests, asking)) {
		send_request(requests, asking, stream);
		return CALL_WAITS;
	}
	/* It waits only for its turn, behind calls that have timeouts of their own. */
	if (lease_valid(requests->leases))
		calls_prolong(requests->env, &asking->pending);
	return asking->id.peer || requests->slots_used < SLOTS_SHARED || (asking->change.flags & LOCK_RENEW)
		       ? CALL_WAITS
		       : change_queues_await_slot(requests->queues, &asking->queued);
}

/* Fill in what the caller's peer decides. */
static int complete_change(struct requests *requests, struct asking *asking, const struct inode *file)
{
	struct change *change = &asking->change;
	struct call *call = asking->pending.call;

	change->ephemeral_session = requests->session->id;
	if (change->kind == CHANGE_LOCK) {
		session_note_lock(requests->session);
		change->lock.peer = requests->env->self;
		change->lock.session = requests->session->id;
		if (!asking->in_doubt || !asking->session)
			asking->session = change->lock.session;
	} else if (change->kind == CHANGE_CREATE) {
		if (!change->child)
			call->file = change->child = session_new_file_id(requests->session);
		return change->child ? placement_for_new_file(requests->placement, file,
							      &asking->stream_retry, &change->stream)
				     : CALL_WAITS;
	}
	return 0;
}

/* Whether no one else can have been given a lock of this session's: its lease runs, and no failover that
 * might have lost the lock is under way. */
static bool locks_certain(const struct requests *requests)
{
	EACH_STREAM (requests->streams, stream)
		if (stream->touched > stream->stable && epoch_of(stream->applied) != stream->epoch)
			return false;
	return lease_valid(requests->leases);
}

/* Name the session in which the locks that the change relies on are held. */
static int guard_change(struct requests *requests, struct asking *asking)
{
	struct call *call = asking->pending.call;
	enum lock_status standing = call->guard ? call->guard(call) : LOCKS_NONE;

	if (standing == LOCKS_LOST)
		return -EIO;
	if (standing == LOCKS_RENEWING || (standing == LOCKS_HELD && !locks_certain(requests)))
		return CALL_WAITS;
	/* An edit would end those of the file's other locks whose records a failover has lost. */
	if (is_edit(&asking->change) && grants_unsettled(requests->grants, asking->change.file))
		return CALL_WAITS;
	asking->change.guard = standing == LOCKS_HELD ? requests->session->id : 0;
	return 0;
}

/* Whether a change of locks may go to its root now. */
static int admit_lock(struct requests *requests, struct asking *asking)
{
	const struct change *change = &asking->change;

	/* A renewal lists what its holder had when it was made, which may change between sessions. */
	if (change->flags & LOCK_RENEW)
		return change->lock.session != requests->session->id ? -EAGAIN : 0;
	if (change_unlocks(change) && grants_overflow(requests->grants, change))
		return -ENOLCK;
	if (change_unlocks(change) && !requests->session->id)
		return -EALREADY;
	return grants_unsettled(requests->grants, change->file) ? CALL_WAITS : 0;
}

/* Before it sleeps, since those that are awake may need the slot. */
static void spare_slot(struct requests *requests, struct asking *asking)
{
	if (!asking->in_doubt)
		release_slot(requests, asking);
}

static void note_reach(struct requests *requests, struct asking *asking, const struct stream *stream)
{
	if (quorum_reachable(requests->quorum) && root_in_reach(requests->streams, stream->config))
		calls_advance(requests->env, &asking->pending);
}

static int step_unsent(struct requests *requests, struct asking *asking)
{
	const struct change *change = &asking->change;
	struct inode file;

	if (asking->withdrawn)
		return failure(asking, asking->withdrawn);
	if (!change_queues_have_turn(requests->queues, &asking->queued, change)) {
		spare_slot(requests, asking);
		return CALL_WAITS;
	}
	int result =
		change->kind == CHANGE_LOCK ? admit_lock(requests, asking) : guard_change(requests, asking);

	if (result != 0)
		return outcome(result);
	if (!requests->session->id || requests->env->now < asking->not_before)
		return CALL_WAITS;
	if (replica_stat(requests->replica, change->file, &file) != 0)
		return change_in_directory(change) ? -ENOENT : -ESTALE;
	if (change->kind == CHANGE_MOVE && file.stream == change->stream)
		return 0;
	struct stream *stream = streams_get(requests->streams, file.stream);

	if (!stream)
		return CALL_WAITS;
	note_reach(requests, asking, stream);
	if (change_queues_lock_taken(requests->queues, &asking->queued, change) && !asking->in_doubt &&
	    (stream->config->root == requests->env->self || !may_wait_at_root(requests, asking))) {
		spare_slot(requests, asking);
		return change_queues_await_locks(requests->queues, &asking->queued, change->file);
	}
	result = complete_change(requests, asking, &file);
	return result == 0 ? ask(requests, asking, stream) : result;
}

static int step_sent(struct requests *requests, struct asking *asking)
{
	struct stream *stream = streams_get(requests->streams, asking->stream);

	if (asking->jumps != stream->jumps && done_unseen(requests->replica, asking, stream))
		return 0;
	asking->jumps = stream->jumps;
	note_reach(requests, asking, stream);
	if (asking->stage == SENT && !asking->withdrawn && requests->env->now < asking->in_transit_until &&
	    lease_valid(requests->leases) && contacts_hear(requests->contacts, asking->root) &&
	    stream_received(stream) == stream->applied)
		calls_prolong(requests->env, &asking->pending);
	if (epoch_of(stream->applied) > asking->epoch) {
		/* Others may have written to the file that a lost record made, so its id is spent. */
		if (asking->change.kind == CHANGE_CREATE)
			asking->change.child = 0;
		asking->stage = UNSENT;
		return step_unsent(requests, asking);
	}
	if (asking->stage == ADRIFT && stream->epoch == asking->epoch && !asking->withdrawn)
		return ask(requests, asking, stream);
	return CALL_WAITS;
}

static int step_refused(struct requests *requests, struct asking *asking)
{
	if (!asking->withdrawn && !stamps_reached(requests->streams, buffer_slice(asking->needs))) {
		note_reach(requests, asking, streams_get(requests->streams, asking->stream));
		return CALL_WAITS;
	}
	if (asking->refusal)
		return outcome(asking->refusal);
	asking->stage = UNSENT;
	asking->not_before = asking->attempt > EAGER_ATTEMPTS ? requests->env->now + TICK : 0;
	return step_unsent(requests, asking);
}

static bool never_writes(const struct requests *requests)
{
	return !requests->env->role->has_files || requests->session->superseded ||
	       session_removed(requests->session);
}

static int abandon_asking(struct pending *pending, int error)
{
	struct requests *requests = pending->owner;
	struct asking *asking = asking_of(pending);

	if (asking->stage == REFUSED && asking->refusal)
		return outcome(asking->refusal);
	if (asking->stage == SENT && !asking->withdrawn && contacts_hear(requests->contacts, asking->root) &&
	    !never_writes(requests)) {
		asking->withdrawn = error;
		pending->deadline = requests->env->now + WITHDRAWAL_TIME;
		route_send(requests->routes, asking->root,
			   &(struct message){.kind = MESSAGE_WITHDRAW,
					     .stream = asking->stream,
					     .refusal.slot = asking->id.slot});
		return CALL_WAITS;
	}
	return failure(asking, error == -EROFS && asking->queued.crowded && lease_valid(requests->leases)
				       ? -ENOLCK
				       : error);
}

static int step_asking(struct pending *pending)
{
	struct requests *requests = pending->owner;
	struct asking *asking = asking_of(pending);

	/* An unlock must count even so, or a recovery would renew a lock that no program holds. */
	if (never_writes(requests) && change_unlocks(&asking->change))
		return grants_overflow(requests->grants, &asking->change) ? -ENOLCK : 0;
	if (never_writes(requests))
		return abandon_asking(pending, -EROFS);
	/* A catch-up that is under way will bring the root's epoch, however long it takes. */
	if (!asking->withdrawn && streams_catchup_advancing(requests->streams) &&
	    lease_valid(requests->leases))
		calls_prolong(requests->env, pending);
	if (!replica_readable(requests->replica))
		return CALL_WAITS;
	if (asking->stage != UNSENT && !asking->withdrawn && requests->env->now - pending->prolonged >= TICK)
		change_queues_lock_taken(requests->queues, &asking->queued, &asking->change);
	switch (asking->stage) {
	case UNSENT:
		return step_unsent(requests, asking);
	case REFUSED:
		return step_refused(requests, asking);
	default:
		return step_sent(requests, asking);
	}
}

static void receive_refusal(struct pending *pending, peer_id from, const struct message *message)
{
	struct requests *requests = pending->owner;
	struct asking *asking = asking_of(pending);

	if (message->kind != MESSAGE_REFUSAL || asking->stage != SENT || from != asking->root ||
	    message->refusal.attempt != asking->attempt)
		return;
	if (message->refusal.slowed && !asking->withdrawn)
		calls_prolong(requests->env, pending);
	asking->stage = REFUSED;
	asking->in_doubt = false;
	asking->refusal = -(int)message->refusal.error;
	if (asking->refusal == -EINTR ||
	    change_queues_retry_lock(&asking->queued, &asking->change, asking->refusal))
		asking->refusal = 0;
	buffer_unref(asking->needs);
	asking->needs = buffer_of(message->refusal.needs);
}

static const struct call_type asking_type = {.step = step_asking,
					     .timeout_error = -EROFS,
					     .receive = receive_refusal,
					     .abandon = abandon_asking,
					     .release = release_asking};

void requests_link_down(struct requests *requests, peer_id other)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		struct asking *asking = requests->slots[slot] ? asking_of(requests->slots[slot]) : NULL;

		if (asking && asking->stage == SENT && asking->root == other)
			asking->stage = ADRIFT;
	}
}

void requests_forget_streams(struct requests *requests, uint32_t kept)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		struct asking *asking = requests->slots[slot] ? asking_of(requests->slots[slot]) : NULL;

		if (!asking || asking->stage == UNSENT)
			continue;
		/* A refusal may wait for a record of any stream. */
		if (asking->stage == REFUSED) {
			asking->stage = UNSENT;
		} else if (asking->stream > kept) {
			if (asking->change.kind == CHANGE_CREATE)
				asking->change.child = 0;
			asking->stage = UNSENT;
		}
	}
}

static void keep_copy(struct asking *asking)
{
	struct wire wire = wire_writer();

	wire_change(&wire, &asking->change);
	asking->copy = wire_finish(&wire);
	wire = wire_reader(buffer_slice(asking->copy));
	asking->change = (struct change){0};
	wire_change(&wire, &asking->change);
}

static struct asking *add_asking(struct requests *requests, const struct change *change, struct call *call)
{
	struct asking *asking = allocate(sizeof(*asking));

	asking->change = *change;
	requests->moves += change->kind == CHANGE_MOVE;
	calls_add(requests->calls, &asking_type, requests, &asking->pending, call);
	change_queues_enter(requests->queues, &asking->queued, &asking->pending, change);
	requests->env->progress++;
	return asking;
}

void requests_start(struct requests *requests, const struct change *change, struct call *call)
{
	int result = requests->env->closing ? -EIO : change_check(change);

	env_read_clock(requests->env);
	struct asking *asking = add_asking(requests, change, call);

	if (change->kind == CHANGE_CREATE)
		asking->change.child = 0;
	if (change_is_marker(change) || change_is_metadata_only(change) || (change->flags & LOCK_RENEW))
		result = -EINVAL;
	if (!ordering_permits(requests->env, requests->env->self, change))
		result = -EROFS;
	if (result == 0 && change->kind == CHANGE_SET)
		result = policy_normalize(requests->env->view, &asking->change.xattrs[0],
					  asking->policy_value);
	if (result == 0)
		result = step_asking(&asking->pending);
	if (result == CALL_WAITS)
		keep_copy(asking);
	calls_finish(requests->calls, &asking->pending, result);
	calls_deliver(requests->calls);
}

static bool holder_has_request_out(const struct requests *requests, const struct change *renewal)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		const struct asking *other = requests->slots[slot] ? asking_of(requests->slots[slot]) : NULL;

		if (other && other->stage != UNSENT && other->change.kind == CHANGE_LOCK &&
		    other->change.file == renewal->file && other->change.lock.owner == renewal->lock.owner)
			return true;
	}
	return false;
}

void requests_renew(struct requests *requests, const struct change *change, struct call *call)
{
	struct asking *asking = add_asking(requests, change, call);

	asking->change.lock.session = requests->session->id;
	keep_copy(asking);
	/* The root may have made that change, and then the renewal lists the wrong ranges. */
	if (holder_has_request_out(requests, change))
		calls_finish(requests->calls, &asking->pending, -EAGAIN);
}

static void forget_move(struct call *call, int result)
{
	(void)result;
	free(call);
}

void requests_move(struct requests *requests, file_id file, stream_id stream)
{
	struct change move = {.kind = CHANGE_MOVE, .file = file, .stream = stream};
	struct call call = {.done = forget_move, .timeout = MOVE_TIMEOUT};

	if (!change_queues_have_move(requests->queues, &move))
		add_asking(requests, &move, duplicate(&call, sizeof(call)));
}
