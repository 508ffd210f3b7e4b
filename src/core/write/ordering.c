/* Orders changes at their root, and parks the requests that must wait. */
#include "core/write/ordering.h"

#include "core/replica/policy.h"
#include "core/stream/apply.h"
#include "core/write/room.h"

#include <errno.h>
#include <stdlib.h>

#define PARKED_MAX_TIME SECONDS(10) /* After this, the requester is told to ask again. */
/* A file moves to the stream of a writer that makes this many changes to it in a row, with no other writer's
 * between them and no pause longer than STREAK_PAUSE. Saving a file once makes fewer, as the writes of one
 * save count as one change. */
#define STREAK_LENGTH 48
#define STREAK_PAUSE SECONDS(30)
/* A file that has moved before moves again only after a streak that has lasted this long. */
#define STREAK_TIME_IF_MOVED SECONDS(5)
#define BULK_APPEND (32 * KIB) /* An append of this size is taken for a part of one save. */

/* A request from another peer that has been neither ordered nor refused yet. */
struct parked {
	TAILQ_ENTRY(parked) link;
	struct request_id id;
	stream_id stream;
	struct change_request request; /* Points into `bytes`. */
	struct buffer *bytes;
	usec deadline;
};

void ordering_open(struct ordering *ordering)
{
	TAILQ_INIT(&ordering->parked);
}

static void unpark(struct ordering *ordering, struct parked *parked)
{
	TAILQ_REMOVE(&ordering->parked, parked, link);
	buffer_unref(parked->bytes);
	free(parked);
}

void ordering_forget(struct ordering *ordering, peer_id requester)
{
	struct parked *parked, *next;

	TAILQ_FOREACH_SAFE (parked, &ordering->parked, link, next)
		if (!requester || parked->id.peer == requester)
			unpark(ordering, parked);
}

void ordering_close(struct ordering *ordering)
{
	ordering_forget(ordering, 0);
}

static bool continues_a_save(const struct streak *streak, const struct change *change)
{
	if (change->kind != CHANGE_WRITE)
		return false;
	return change->flags & WRITE_AT_END ? change->data.size >= BULK_APPEND
					    : change->offset == streak->end && change->offset > 0;
}

/* Count the change in its file's streak. If the streak is long enough, move the file to the writer's own
 * stream, if placement.h finds that worth it. */
static void move_to_frequent_writer(struct ordering *ordering, struct stream *stream, peer_id writer,
				    const struct inode *file, const struct change *change)
{
	struct streak *streak = &ordering->streaks[change->file % STREAKS];

	if (change->kind == CHANGE_MOVE || (writer == ordering->env->self && streak->file != change->file))
		return;
	if (streak->file != change->file || streak->writer != writer ||
	    ordering->env->now - streak->last > STREAK_PAUSE)
		*streak =
			(struct streak){.file = change->file, .writer = writer, .first = ordering->env->now};
	streak->count += change->kind != CHANGE_LOCK && !continues_a_save(streak, change);
	streak->end = change->offset + change->data.size;
	streak->written += change->data.size;
	streak->last = ordering->env->now;
	if (writer == ordering->env->self || streak->count < STREAK_LENGTH ||
	    (!stamp_equal(file->arrived, file->created) &&
	     ordering->env->now - streak->first < STREAK_TIME_IF_MOVED))
		return;
	stream_id target = placement_near_writer(ordering->placement, file, writer, streak->written);

	streak->count = 0;
	if (target && target != stream->id)
		ordering->claims->move(ordering->claims, change->file, target, 0);
}

/* The result for a change that waits for files to move between streams. With every root in reach the moves
 * will finish, so no timeout should run. */
static int result_while_files_move(const struct streams *streams)
{
	EACH_LIVE_STREAM (streams, stream)
		if (!stream->config->retired && !root_in_reach(streams, stream->config))
			return ORDER_WAITS;
	return ORDER_SLOWED;
}

/* A change claims its directory, or it might follow that from root to root for ever. While some root is out
 * of reach its rank does not count, since it could then hold the others up until its timeout. */
static int await_files(struct ordering *ordering, struct stream *stream, const struct change *change)
{
	int result = result_while_files_move(ordering->streams);

	if (result == ORDER_SLOWED && change_in_directory(change) && change->rank)
		claims_note_wait(ordering->claims, stream, change);
	return result;
}

bool ordering_permits(const struct env *env, peer_id requester, const struct change *change)
{
	return !requester || !view_is_read_only(env->view, requester) ||
	       (change->kind == CHANGE_LOCK && change->lock.type != LOCK_EXCLUSIVE);
}

int ordering_try(struct ordering *ordering, struct stream *stream, peer_id requester,
		 const struct request_id *request_id, const struct change *change)
{
	struct record record = {.request = *request_id, .change = *change};
	bool in_directory = change_in_directory(change);
	struct inode file;

	if (!ordering_permits(ordering->env, requester, change))
		return -EROFS;
	if (!root_may_write(stream))
		return ORDER_WAITS;
	if (!replica_readable(ordering->replica))
		return ORDER_SLOWED;
	if (ordering->env->disk->busy(ordering->env->disk))
		return room_while_busy(ordering->rules, stream);
	if (change->guard && view_session_ended(ordering->env->view, requester, change->guard))
		return ORDER_ELSEWHERE;
	if (replica_stat(ordering->replica, change->file, &file) != 0)
		return in_directory ? -ENOENT : -ESTALE;
	if (file.stream != stream->id)
		return ORDER_ELSEWHERE;
	if (!claims_move_settled(ordering->claims, stream, &file))
		return await_files(ordering, stream, change);
	if (change_raises_version(change) && transfer_pauses(ordering->rules->transfers, file.id))
		return ORDER_SLOWED;
	rules_decide_ephemeral(ordering->rules, &file, &record.change);
	int result = rules_check(ordering->rules, stream, &file, &record);

	if (result != 0)
		return result == ORDER_WAITS && in_directory ? await_files(ordering, stream, change) : result;
	if (!window_has_room(&stream->window, &stream->log, stream->tree.place.limit, change->file,
			     change->kind == CHANGE_RENAME ? change->from : 0)) {
		window_note_refusal(&stream->window);
		return ORDER_SLOWED;
	}
	if (rules_split(ordering->rules, &file, &record.change)) {
		stream_order_record(stream, &(struct record){.change = record.change}, false);
		return ORDER_SLOWED;
	}
	if (in_directory)
		claims_release(ordering->claims, stream, change->rank);
	if (change->kind == CHANGE_MOVE)
		transfer_end(ordering->rules->transfers, file.id);
	move_to_frequent_writer(ordering, stream, requester, &file, &record.change);
	record.change.rank = 0; /* Replicas have no use for it. */
	stream_order_record(stream, &record, requester == ordering->env->self);
	if (requester != ordering->env->self)
		stream_send_now(stream);
	return 0;
}

/* A `result` above 0 tells the requester to ask again. */
static void refuse(struct ordering *ordering, const struct parked *parked, int result)
{
	struct buffer *needs = stamps_unknown_to(ordering->streams, parked->id.peer);

	streams_send_now(ordering->streams);
	ordering->env->progress++;
	route_send(ordering->routes, parked->id.peer,
		   &(struct message){.kind = MESSAGE_REFUSAL,
				     .call_id = parked->id.number,
				     .refusal = {.slowed = result == ORDER_SLOWED,
						 .attempt = parked->request.attempt,
						 .error = result < 0 ? (uint32_t)-result : 0,
						 .needs = buffer_slice(needs)}});
	buffer_unref(needs);
}

/* A request for an epoch that is over gets no answer: its sender will see the next one start, and by
 * then it has seen whether the request took effect. */
static bool needs_no_answer(struct ordering *ordering, const struct parked *parked)
{
	const struct stream *stream = streams_get(ordering->streams, parked->stream);

	return !root_active(stream) || stream->epoch != parked->request.epoch ||
	       request_id_used(ordering->replica, stream->id, &parked->id);
}

/* Returns whether the request is finished: ordered, refused, or in need of no answer. */
static bool try_parked(struct ordering *ordering, const struct parked *parked)
{
	int result = ORDER_WAITS;

	if (needs_no_answer(ordering, parked))
		return true;
	if (stamps_reached(ordering->streams, parked->request.needs))
		result = ordering_try(ordering, streams_get(ordering->streams, parked->stream),
				      parked->id.peer, &parked->id, &parked->request.change);
	if ((result == ORDER_WAITS || result == ORDER_SLOWED) && ordering->env->now < parked->deadline)
		return false;
	if (result != 0)
		refuse(ordering, parked, result);
	return true;
}

void ordering_run(struct ordering *ordering)
{
	struct parked *parked, *next;

	TAILQ_FOREACH_SAFE (parked, &ordering->parked, link, next)
		if (try_parked(ordering, parked))
			unpark(ordering, parked);
}

static struct parked *find_parked(struct ordering *ordering, peer_id requester, uint32_t slot)
{
	struct parked *parked;

	TAILQ_FOREACH (parked, &ordering->parked, link)
		if (parked->id.peer == requester && parked->id.slot == slot)
			return parked;
	return NULL;
}

void ordering_receive(struct ordering *ordering, struct stream *stream, peer_id from,
		      const struct message *message, struct buffer *bytes)
{
	bool withdrawal = message->kind == MESSAGE_WITHDRAW;
	uint32_t slot = withdrawal ? message->refusal.slot : message->request.slot;
	struct parked *parked = find_parked(ordering, from, slot);

	if (parked && withdrawal && !needs_no_answer(ordering, parked))
		refuse(ordering, parked, -EINTR);
	if (parked)
		unpark(ordering, parked);
	if (withdrawal)
		return;
	parked = allocate(sizeof(*parked));
	*parked = (struct parked){
		.id = {from, slot, message->call_id},
		.stream = stream->id,
		.request = message->request,
		.bytes = buffer_ref(bytes),
		.deadline = ordering->env->now +
			    LESSER(GREATER(message->request.timeout / 2, TICK), PARKED_MAX_TIME)};
	TAILQ_INSERT_TAIL(&ordering->parked, parked, link);
}
