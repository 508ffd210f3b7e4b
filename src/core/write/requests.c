#include "core/write/requests.h"

#include "core/cluster/leases.h"
#include "core/cluster/quorum.h"
#include "core/peer/peer_state.h"
#include "core/replica/policy.h"
#include "core/write/change_queues.h"
#include "core/write/placement.h"
#include "core/write/rules.h"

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

struct pending *requests_find(struct peer *peer, const struct request_id *ticket)
{
	struct pending *pending = ticket->peer == peer->self ? peer->requests.slots[ticket->slot] : NULL;

	return pending && pending->id == ticket->number ? pending : NULL;
}

const struct change *requests_change(const struct pending *pending)
{
	return &asking_of(pending)->change;
}

static bool take_slot(struct peer *peer, struct asking *asking)
{
	struct requests *requests = &peer->requests;
	uint32_t slot = 0;

	if (asking->id.peer)
		return true;
	if (requests->slots_used >= (asking->change.flags & LOCK_RENEW ? SLOTS : SLOTS_SHARED))
		return false;
	while (requests->slots[slot])
		slot++;
	requests->slots[slot] = &asking->pending;
	requests->slots_used++;
	asking->id = (struct request_id){peer->self, slot, asking->pending.id};
	return true;
}

static void release_slot(struct requests *requests, struct asking *asking)
{
	if (!asking->id.peer)
		return;
	requests->slots[asking->id.slot] = NULL;
	requests->slots_used--;
	requests->lock_waiters -= asking->waits_at_root;
	asking->waits_at_root = false;
	asking->id = (struct request_id){0};
}

void requests_offer_slots(struct peer *peer)
{
	change_queues_note_slots(peer, SLOTS_SHARED - LESSER(peer->requests.slots_used, SLOTS_SHARED));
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

static void note_success(struct peer *peer, const struct asking *asking)
{
	if (asking->change.kind == CHANGE_LOCK)
		grants_note(peer, &asking->change, asking->session, asking->record);
	else if (asking->record.at && is_edit(&asking->change))
		peer_stream(peer, asking->record.stream)->edited = asking->record.at;
}

static void release_asking(struct peer *peer, struct pending *pending)
{
	struct asking *asking = asking_of(pending);

	/* A file that is gone has no locks. */
	if (pending->result == 0 || (pending->result == -ESTALE && change_unlocks(&asking->change)))
		note_success(peer, asking);
	peer->requests.moves -= asking->change.kind == CHANGE_MOVE;
	change_queues_leave(peer, &asking->queued, pending->result == 0);
	release_slot(&peer->requests, asking);
	buffer_unref(asking->copy);
	buffer_unref(asking->needs);
}

void requests_succeed(struct peer *peer, struct pending *pending, struct stamp record, file_id file,
		      session_id session)
{
	asking_of(pending)->record = record;
	asking_of(pending)->session = session;
	pending->call->file = file;
	calls_finish(peer, pending, 0);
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

static void send_request(struct peer *peer, struct asking *asking, const struct stream *stream)
{
	peer_id root = stream->config->root;
	struct buffer *needs = stamps_unknown_to(peer, root);
	struct message message = {
		.kind = MESSAGE_REQUEST,
		.stream = stream->id,
		.call_id = asking->id.number,
		.request = {.epoch = stream->epoch,
			    .slot = asking->id.slot,
			    .attempt = ++asking->attempt,
			    .patience = LESSER(asking->pending.deadline - peer->now, SECONDS(3600)),
			    .needs = buffer_slice(needs),
			    .change = asking->change}};
	size_t bytes = route_backlog(peer, root, LANE_DATA) + 2 * asking->change.data.size;

	if (may_wait_at_root(&peer->requests, asking)) {
		peer->requests.lock_waiters += !asking->waits_at_root;
		asking->waits_at_root = true;
	} else {
		message.request.change.flags &= ~(uint32_t)LOCK_WAIT;
	}
	if (peer->view->level >= LEVEL_2)
		message.request.change.time = peer->world->wall(peer->world);
	asking->stage = SENT;
	asking->in_doubt = true;
	asking->stream = stream->id;
	asking->epoch = stream->epoch;
	asking->root = root;
	asking->jumps = stream->jumps;
	if (!asking->in_transit_until)
		asking->in_transit_until = peer->now + SECONDS(bytes / SLOWEST_LINK);
	route_send(peer, root, &message);
	buffer_unref(needs);
	/* The root waits for what this peer has seen, so its own streams must not sit on it. */
	EACH_STREAM (peer, own)
		own->tree.urgent = true;
}

/* Whether a catch-up has passed over the request's record. */
static bool done_unseen(struct peer *peer, struct asking *asking, struct stream *stream)
{
	const struct change *change = &asking->change;
	struct inode made;
	struct entry entry;

	if (!request_id_used(&peer->replica, stream->id, &asking->id))
		return false;
	stream->touched = stream->applied;
	if (is_edit(change))
		stream->edited = stream->applied;
	/* It may be the record of an earlier attempt, which gave the file another id. */
	if (change->kind == CHANGE_CREATE && replica_stat(&peer->replica, change->child, &made) != 0 &&
	    replica_lookup(&peer->replica, change->file, change->name, &entry) == 0)
		asking->pending.call->file = entry.file;
	return true;
}

static int order_here(struct peer *peer, struct asking *asking, struct stream *stream)
{
	int result = ordering_try(peer, stream, peer->self, &asking->id, &asking->change);

	if (result == ORDER_SLOWED)
		calls_prolong(peer, &asking->pending);
	if (change_queues_retry_lock(&asking->queued, &asking->change, result))
		return CALL_WAITS;
	if (result == 0) {
		asking->record = (struct stamp){stream->id, stream->applied};
		asking->session = asking->change.lock.session;
	}
	return result > 0 ? CALL_WAITS : outcome(result);
}

static int ask(struct peer *peer, struct asking *asking, struct stream *stream)
{
	peer_id root = stream->config->root;

	if (epoch_of(stream->applied) != stream->epoch || asking->pending.deadline <= peer->now ||
	    (peer_role(peer)->needs_host && !subscription_host(peer)))
		return CALL_WAITS;
	if (done_unseen(peer, asking, stream))
		return 0;
	if (root == peer->self)
		return order_here(peer, asking, stream);
	if (!peer_hears(peer, root))
		return CALL_WAITS;
	if (route_backlog(peer, root, LANE_DATA) < MESSAGE_MAX && take_slot(peer, asking)) {
		send_request(peer, asking, stream);
		return CALL_WAITS;
	}
	/* It waits only for its turn, behind calls that have timeouts of their own. */
	if (lease_valid(peer))
		calls_prolong(peer, &asking->pending);
	return asking->id.peer || peer->requests.slots_used < SLOTS_SHARED ||
			       (asking->change.flags & LOCK_RENEW)
		       ? CALL_WAITS
		       : change_queues_await_slot(peer, &asking->queued);
}

/* Fill in what the caller's peer decides. */
static int complete_change(struct peer *peer, struct asking *asking, const struct inode *file)
{
	struct change *change = &asking->change;
	struct call *call = asking->pending.call;

	change->ephemeral_session = peer_session(peer);
	if (change->kind == CHANGE_LOCK) {
		session_note_lock(peer);
		change->lock.peer = peer->self;
		change->lock.session = peer_session(peer);
		if (!asking->in_doubt || !asking->session)
			asking->session = change->lock.session;
	} else if (change->kind == CHANGE_CREATE) {
		if (!change->child)
			call->file = change->child = session_new_file_id(peer);
		return change->child
			       ? placement_for_new_file(peer, file, &asking->stream_retry, &change->stream)
			       : CALL_WAITS;
	}
	return 0;
}

/* Whether no one else can have been given a lock of this session's: its lease runs, and no failover that
 * might have lost the lock is under way. */
static bool locks_certain(const struct peer *peer)
{
	EACH_STREAM (peer, stream)
		if (stream->touched > stream->stable && epoch_of(stream->applied) != stream->epoch)
			return false;
	return lease_valid(peer);
}

/* Name the session in which the locks that the change relies on are held. */
static int guard_change(struct peer *peer, struct asking *asking)
{
	struct call *call = asking->pending.call;
	enum lock_status standing = call->guard ? call->guard(call) : LOCKS_NONE;

	if (standing == LOCKS_LOST)
		return -EIO;
	if (standing == LOCKS_RENEWING || (standing == LOCKS_HELD && !locks_certain(peer)))
		return CALL_WAITS;
	/* An edit would end those of the file's other locks whose records a failover has lost. */
	if (is_edit(&asking->change) && grants_unsettled(peer, asking->change.file))
		return CALL_WAITS;
	asking->change.guard = standing == LOCKS_HELD ? peer_session(peer) : 0;
	return 0;
}

/* Whether a change of locks may go to its root now. */
static int admit_lock(struct peer *peer, struct asking *asking)
{
	const struct change *change = &asking->change;

	/* A renewal lists what its holder had when it was made, which may change between sessions. */
	if (change->flags & LOCK_RENEW)
		return change->lock.session != peer_session(peer) ? -EAGAIN : 0;
	if (change_unlocks(change) && grants_overflow(peer, change))
		return -ENOLCK;
	if (change_unlocks(change) && !peer_session(peer))
		return -EALREADY;
	return grants_unsettled(peer, change->file) ? CALL_WAITS : 0;
}

/* Before it sleeps, since those that are awake may need the slot. */
static void spare_slot(struct peer *peer, struct asking *asking)
{
	if (!asking->in_doubt)
		release_slot(&peer->requests, asking);
}

static void note_reach(struct peer *peer, struct asking *asking, const struct stream *stream)
{
	if (quorum_reachable(peer) && root_in_reach(peer, stream->config))
		calls_advance(peer, &asking->pending);
}

static int step_unsent(struct peer *peer, struct asking *asking)
{
	const struct change *change = &asking->change;
	struct inode file;

	if (asking->withdrawn)
		return failure(asking, asking->withdrawn);
	if (!change_queues_have_turn(peer, &asking->queued, change)) {
		spare_slot(peer, asking);
		return CALL_WAITS;
	}
	int result = change->kind == CHANGE_LOCK ? admit_lock(peer, asking) : guard_change(peer, asking);

	if (result != 0)
		return outcome(result);
	if (!peer_session(peer) || peer->now < asking->not_before)
		return CALL_WAITS;
	if (replica_stat(&peer->replica, change->file, &file) != 0)
		return change_in_directory(change) ? -ENOENT : -ESTALE;
	if (change->kind == CHANGE_MOVE && file.stream == change->stream)
		return 0;
	struct stream *stream = peer_stream(peer, file.stream);

	if (!stream)
		return CALL_WAITS;
	note_reach(peer, asking, stream);
	if (change_queues_lock_taken(peer, &asking->queued, change) && !asking->in_doubt &&
	    (stream->config->root == peer->self || !may_wait_at_root(&peer->requests, asking))) {
		spare_slot(peer, asking);
		return change_queues_await_locks(peer, &asking->queued, change->file);
	}
	result = complete_change(peer, asking, &file);
	return result == 0 ? ask(peer, asking, stream) : result;
}

static int step_sent(struct peer *peer, struct asking *asking)
{
	struct stream *stream = peer_stream(peer, asking->stream);

	if (asking->jumps != stream->jumps && done_unseen(peer, asking, stream))
		return 0;
	asking->jumps = stream->jumps;
	note_reach(peer, asking, stream);
	if (asking->stage == SENT && !asking->withdrawn && peer->now < asking->in_transit_until &&
	    lease_valid(peer) && peer_hears(peer, asking->root) && stream_received(stream) == stream->applied)
		calls_prolong(peer, &asking->pending);
	if (epoch_of(stream->applied) > asking->epoch) {
		/* Others may have written to the file that a lost record made, so its id is spent. */
		if (asking->change.kind == CHANGE_CREATE)
			asking->change.child = 0;
		asking->stage = UNSENT;
		return step_unsent(peer, asking);
	}
	if (asking->stage == ADRIFT && stream->epoch == asking->epoch && !asking->withdrawn)
		return ask(peer, asking, stream);
	return CALL_WAITS;
}

static int step_refused(struct peer *peer, struct asking *asking)
{
	if (!asking->withdrawn && !stamps_reached(peer, buffer_slice(asking->needs))) {
		note_reach(peer, asking, peer_stream(peer, asking->stream));
		return CALL_WAITS;
	}
	if (asking->refusal)
		return outcome(asking->refusal);
	asking->stage = UNSENT;
	asking->not_before = asking->attempt > EAGER_ATTEMPTS ? peer->now + TICK : 0;
	return step_unsent(peer, asking);
}

static bool never_writes(const struct peer *peer)
{
	return !peer_role(peer)->has_files || peer->membership.superseded || session_removed(peer);
}

static int abandon_asking(struct peer *peer, struct pending *pending, int error)
{
	struct asking *asking = asking_of(pending);

	if (asking->stage == REFUSED && asking->refusal)
		return outcome(asking->refusal);
	if (asking->stage == SENT && !asking->withdrawn && peer_hears(peer, asking->root) &&
	    !never_writes(peer)) {
		asking->withdrawn = error;
		pending->deadline = peer->now + WITHDRAWAL_TIME;
		route_send(peer, asking->root,
			   &(struct message){.kind = MESSAGE_WITHDRAW,
					     .stream = asking->stream,
					     .refusal.slot = asking->id.slot});
		return CALL_WAITS;
	}
	return failure(asking,
		       error == -EROFS && asking->queued.crowded && lease_valid(peer) ? -ENOLCK : error);
}

static int step_asking(struct peer *peer, struct pending *pending)
{
	struct asking *asking = asking_of(pending);

	/* An unlock must count even so, or a recovery would renew a lock that no program holds. */
	if (never_writes(peer) && change_unlocks(&asking->change))
		return grants_overflow(peer, &asking->change) ? -ENOLCK : 0;
	if (never_writes(peer))
		return abandon_asking(peer, pending, -EROFS);
	/* A catch-up that is under way will bring the root's epoch, however long it takes. */
	if (!asking->withdrawn && catchup_advancing(peer) && lease_valid(peer))
		calls_prolong(peer, pending);
	if (!peer_readable(peer))
		return CALL_WAITS;
	if (asking->stage != UNSENT && !asking->withdrawn && peer->now - pending->prolonged >= TICK)
		change_queues_lock_taken(peer, &asking->queued, &asking->change);
	switch (asking->stage) {
	case UNSENT:
		return step_unsent(peer, asking);
	case REFUSED:
		return step_refused(peer, asking);
	default:
		return step_sent(peer, asking);
	}
}

static void receive_refusal(struct peer *peer, struct pending *pending, peer_id from,
			    const struct message *message)
{
	struct asking *asking = asking_of(pending);

	if (message->kind != MESSAGE_REFUSAL || asking->stage != SENT || from != asking->root ||
	    message->refusal.attempt != asking->attempt)
		return;
	if (message->refusal.slowed && !asking->withdrawn)
		calls_prolong(peer, pending);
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

void requests_link_down(struct peer *peer, peer_id other)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		struct asking *asking =
			peer->requests.slots[slot] ? asking_of(peer->requests.slots[slot]) : NULL;

		if (asking && asking->stage == SENT && asking->root == other)
			asking->stage = ADRIFT;
	}
}

void requests_forget_streams(struct peer *peer, uint32_t kept)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		struct asking *asking =
			peer->requests.slots[slot] ? asking_of(peer->requests.slots[slot]) : NULL;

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

static struct asking *add_asking(struct peer *peer, const struct change *change, struct call *call)
{
	struct asking *asking = allocate(sizeof(*asking));

	asking->change = *change;
	peer->requests.moves += change->kind == CHANGE_MOVE;
	calls_add(peer, &asking_type, &asking->pending, call);
	change_queues_enter(peer, &asking->queued, &asking->pending, change);
	peer->progress++;
	return asking;
}

void peer_change(struct peer *peer, const struct change *change, struct call *call)
{
	int result = peer->closing ? -EIO : change_check(change);

	peer_read_clock(peer);
	struct asking *asking = add_asking(peer, change, call);

	if (change->kind == CHANGE_CREATE)
		asking->change.child = 0;
	if (change_is_marker(change) || change_is_metadata_only(change) || (change->flags & LOCK_RENEW))
		result = -EINVAL;
	if (!ordering_permits(peer, peer->self, change))
		result = -EROFS;
	if (result == 0 && change->kind == CHANGE_SET)
		result = policy_normalize(peer->view, &asking->change.xattrs[0], asking->policy_value);
	if (result == 0)
		result = step_asking(peer, &asking->pending);
	if (result == CALL_WAITS)
		keep_copy(asking);
	calls_finish(peer, &asking->pending, result);
	calls_deliver(peer);
}

static bool holder_has_request_out(const struct peer *peer, const struct change *renewal)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		const struct asking *other =
			peer->requests.slots[slot] ? asking_of(peer->requests.slots[slot]) : NULL;

		if (other && other->stage != UNSENT && other->change.kind == CHANGE_LOCK &&
		    other->change.file == renewal->file && other->change.lock.owner == renewal->lock.owner)
			return true;
	}
	return false;
}

void requests_renew(struct peer *peer, const struct change *change, struct call *call)
{
	struct asking *asking = add_asking(peer, change, call);

	asking->change.lock.session = peer_session(peer);
	keep_copy(asking);
	/* The root may have made that change, and then the renewal lists the wrong ranges. */
	if (holder_has_request_out(peer, change))
		calls_finish(peer, &asking->pending, -EAGAIN);
}

static void forget_move(struct call *call, int result)
{
	(void)result;
	free(call);
}

void requests_move(struct peer *peer, file_id file, stream_id stream)
{
	struct change move = {.kind = CHANGE_MOVE, .file = file, .stream = stream};
	struct call call = {.done = forget_move, .timeout = MOVE_TIMEOUT};

	if (!change_queues_have_move(peer, &move))
		add_asking(peer, &move, duplicate(&call, sizeof(call)));
}
