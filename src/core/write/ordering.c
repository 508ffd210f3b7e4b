#include "core/write/ordering.h"

#include "core/peer/peer_state.h"
#include "core/replica/policy.h"
#include "core/stream/apply.h"
#include "core/write/placement.h"
#include "core/write/rules.h"

#include <errno.h>
#include <stdlib.h>

#define PARKED_MAX_TIME SECONDS(10) /* Then the asker is told to ask again. */
/* A root follows a writer that makes this many changes in a row, with no other writer's between them
 * and no long pause. Any one save makes fewer, as its writes count for one. */
#define STREAK_LENGTH 48
#define STREAK_PAUSE SECONDS(30)
#define STREAK_AGAIN SECONDS(5) /* A file that has moved before moves again only after a streak as long. */
#define BULK_APPEND (32 * KIB)  /* An append as large is taken for a part of one save. */

/* A request that must wait. */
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

void ordering_forget(struct ordering *ordering, peer_id asker)
{
	struct parked *parked, *next;

	TAILQ_FOREACH_SAFE (parked, &ordering->parked, link, next)
		if (!asker || parked->id.peer == asker)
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

static void follow_writer(struct peer *peer, struct stream *stream, peer_id writer, const struct inode *file,
			  const struct change *change)
{
	struct streak *streak = &peer->ordering.streaks[change->file % STREAKS];

	if (change->kind == CHANGE_MOVE || (writer == peer->self && streak->file != change->file))
		return;
	if (streak->file != change->file || streak->writer != writer ||
	    peer->now - streak->last > STREAK_PAUSE)
		*streak = (struct streak){.file = change->file, .writer = writer, .first = peer->now};
	streak->count += change->kind != CHANGE_LOCK && !continues_a_save(streak, change);
	streak->end = change->offset + change->data.size;
	streak->last = peer->now;
	if (writer == peer->self || streak->count < STREAK_LENGTH ||
	    (!stamp_equal(file->arrived, file->created) && peer->now - streak->first < STREAK_AGAIN))
		return;
	const struct stream *own =
		peer_stream(peer, view_find_stream(peer->view, writer, &stream->config->policy));

	streak->count = 0;
	if (own && own != stream && own->config->root == writer &&
	    !policy_in_force(peer, change->file).root &&
	    home_with_room(peer, writer, &stream->config->policy) == writer)
		requests_move(peer, change->file, own->id);
}

/* With every root in reach, a change that waits for files to be handed over only waits its turn. */
static int wait_for_files(const struct peer *peer)
{
	EACH_STREAM (peer, stream)
		if (!root_in_reach(peer, stream->config))
			return ORDER_WAITS;
	return ORDER_SLOWED;
}

bool ordering_permits(const struct peer *peer, peer_id asker, const struct change *change)
{
	return !asker || !view_member(peer->view, asker)->read_only ||
	       (change->kind == CHANGE_LOCK && change->lock.type != LOCK_EXCLUSIVE);
}

int ordering_try(struct peer *peer, struct stream *stream, peer_id asker, const struct request_id *ticket,
		 const struct change *change)
{
	struct record record = {.request = *ticket, .change = *change};
	bool in_directory = change_in_directory(change);
	struct inode file;

	if (!ordering_permits(peer, asker, change))
		return -EROFS;
	if (!root_may_write(peer, stream))
		return ORDER_WAITS;
	if (!peer_readable(peer))
		return ORDER_SLOWED;
	if (peer->disk->busy(peer->disk))
		return peer->disk->room(peer->disk) < peer->disk->margin / 16 ? -ENOSPC : ORDER_SLOWED;
	if (change->guard && view_session_ended(peer->view, asker, change->guard))
		return ORDER_ELSEWHERE;
	if (replica_stat(&peer->replica, change->file, &file) != 0)
		return in_directory ? -ENOENT : -ESTALE;
	if (file.stream != stream->id)
		return ORDER_ELSEWHERE;
	if (!claims_settled(peer, stream, &file))
		return wait_for_files(peer);
	rules_decide_ephemeral(peer, &file, &record.change);
	int result = rules_check(peer, stream, &file, &record);

	if (result != 0)
		return result == ORDER_WAITS && in_directory ? wait_for_files(peer) : result;
	if (!window_has_room(&stream->window, &stream->log, stream->tree.place.limit, change->file,
			     change->kind == CHANGE_RENAME ? change->from : 0)) {
		stream->window.refused = true;
		return ORDER_SLOWED;
	}
	if (rules_split(peer, &file, &record.change)) {
		stream_order(peer, stream, &(struct record){.change = record.change}, false);
		return ORDER_SLOWED;
	}
	if (in_directory)
		claims_release(&peer->ordering, stream->id);
	follow_writer(peer, stream, asker, &file, &record.change);
	stream_order(peer, stream, &record, asker == peer->self);
	stream->tree.urgent |= asker != peer->self;
	return 0;
}

/* A result above 0 tells the asker to ask again. */
static void refuse(struct peer *peer, const struct parked *parked, int result)
{
	struct buffer *needs = stamps_unknown_to(peer, parked->id.peer);

	EACH_STREAM (peer, stream)
		stream->tree.urgent = true;
	peer->progress++;
	route_send(peer, parked->id.peer,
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
static bool needs_no_answer(struct peer *peer, const struct parked *parked)
{
	const struct stream *stream = peer_stream(peer, parked->stream);

	return !root_active(stream) || stream->epoch != parked->request.epoch ||
	       request_id_used(&peer->replica, stream->id, &parked->id);
}

/* Returns whether it is dealt with. */
static bool try_parked(struct peer *peer, const struct parked *parked)
{
	int result = ORDER_WAITS;

	if (needs_no_answer(peer, parked))
		return true;
	if (stamps_reached(peer, parked->request.needs))
		result = ordering_try(peer, peer_stream(peer, parked->stream), parked->id.peer, &parked->id,
				      &parked->request.change);
	if ((result == ORDER_WAITS || result == ORDER_SLOWED) && peer->now < parked->deadline)
		return false;
	if (result != 0)
		refuse(peer, parked, result);
	return true;
}

void ordering_run(struct peer *peer)
{
	struct parked *parked, *next;

	TAILQ_FOREACH_SAFE (parked, &peer->ordering.parked, link, next)
		if (try_parked(peer, parked))
			unpark(&peer->ordering, parked);
}

static struct parked *find_parked(struct ordering *ordering, peer_id asker, uint32_t slot)
{
	struct parked *parked;

	TAILQ_FOREACH (parked, &ordering->parked, link)
		if (parked->id.peer == asker && parked->id.slot == slot)
			return parked;
	return NULL;
}

void ordering_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message,
		      struct buffer *bytes)
{
	bool withdrawal = message->kind == MESSAGE_WITHDRAW;
	uint32_t slot = withdrawal ? message->refusal.slot : message->request.slot;
	struct parked *parked = find_parked(&peer->ordering, from, slot);

	if (parked && withdrawal && !needs_no_answer(peer, parked))
		refuse(peer, parked, -EINTR);
	if (parked)
		unpark(&peer->ordering, parked);
	if (withdrawal)
		return;
	parked = allocate(sizeof(*parked));
	*parked = (struct parked){.id = {from, slot, message->call_id},
				  .stream = stream->id,
				  .request = message->request,
				  .bytes = buffer_ref(bytes),
				  .deadline = peer->now + LESSER(GREATER(message->request.patience / 2, TICK),
								 PARKED_MAX_TIME)};
	TAILQ_INSERT_TAIL(&peer->ordering.parked, parked, link);
}
