/* Feeds children, acknowledges to the parent, and cuts off a child that stalls. */
#include "core/stream/feed.h"

#include "core/runtime/budget.h"
#include "core/stream/followers.h"

#include <assert.h>
#include <errno.h>

/* An acknowledgement that is not urgent waits until this much is applied, or for this long. */
#define ACK_BYTES MIB
#define ACK_DELAY MILLISECONDS(10)
/* The root sends the first few records after a pause at once. Later ones are batched into one send per
 * interval, since a send and the wake-up that it causes cost more than a small record does. */
#define BURST 6
#define BURST_INTERVAL MILLISECONDS(3)
#define BURST_BYTES (256 * KIB)
/* A child that is heard but applies nothing for this long is cut off. */
#define STALL_TIMEOUT SECONDS(3)
#define SLOW_LINK_TIMEOUT SECONDS(30) /* The same, while its records are still queued here. */
/* A child that lags in another stream is excused while it has less than this of this one to apply. */
#define EXCUSED_BYTES_MAX (4 * MIB)
#define THROTTLE_AFTER SECONDS(3) /* A child that has not caught up in this time slows the writer. */

void feed_slide(struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	struct window *window = &stream->window;
	position released = UINT64_MAX;

	/* The window lies within the log, and spans only what is applied. */
	assert(stream->log.first <= window->floor && window->floor <= window->top);
	assert(window->top <= stream->next_to_apply && stream->next_to_apply <= stream->log.end);
	for (const struct child *child = tree->children; child < tree->children + tree->child_count;
	     child++) {
		if (child->throttling && child->twice_throttle_index / 2 >= stream->log.first &&
		    child->twice_throttle_index / 2 <= stream->log.end)
			released = LESSER(released,
					  GREATER(child->released,
						  log_before(&stream->log, child->twice_throttle_index / 2)));
		else if (child->window_waits)
			released = LESSER(released, child->released);
	}
	for (;;) {
		window_slide(window, &stream->log, released);
		if (window->top == stream->next_to_apply)
			return;
		const struct log_entry *entry = log_at(&stream->log, window->top);

		if (!window_has_room(window, &stream->log, tree->place.limit, entry->file, entry->other_file))
			return;
		window_admit(window, &stream->log);
	}
}

uint32_t feed_window_round(const struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	bool settled = stream->window.floor >= LESSER(tree->round_from, stream->window.top);

	for (uint32_t i = 0; i < tree->child_count; i++)
		settled &= !tree->children[i].window_waits || tree->children[i].round == tree->place.round;
	return tree->place.round - !settled;
}

int feed_send(struct stream *stream, peer_id to, const struct id_map *follows, position *sent, uint64_t bytes,
	      bool idle)
{
	const struct record_log *log = &stream->log;
	uint64_t index = log_after(log, *sent), start = log_offset(log, index);

	if (*sent >= stream_received(stream))
		return 0;
	if (log_before(log, index) != *sent)
		return -ERANGE;
	for (; index < log->end && log_offset(log, index) - start < bytes &&
	       (idle || route_backlog(stream->routes, to, LANE_DATA) < budget_backlog(stream->env));
	     index++, idle = false) {
		const struct log_entry *entry = log_at(log, index);
		struct buffer *message;
		int error = entry->metadata_only && !follows
				    ? -ERANGE
				    : log_load(entry, stream->env->disk,
					       !follows || id_map_get(follows, entry->file), &message);

		if (error)
			return error == -EAGAIN ? 0 : -ERANGE;
		route_send_encoded(stream->routes, to, LANE_DATA, message);
		buffer_unref(message);
		assert(entry->at > *sent);
		*sent = entry->at;
	}
	return 0;
}

static uint64_t bytes_between(const struct record_log *log, position from, position to)
{
	return to > from ? log_offset(log, log_after(log, to)) - log_offset(log, log_after(log, from)) : 0;
}

static void feed_child(struct stream *stream, struct child *child)
{
	if (child->needs_catchup || child->sent >= stream_received(stream))
		return;
	uint64_t most = budget_ahead(stream->env);
	uint64_t ahead = child->applied < LESSER(child->sent, stream->log.base)
				 ? most
				 : bytes_between(&stream->log, child->applied, child->sent);

	if (child->applied >= child->sent)
		child->progressed_at = stream->env->now;
	if (ahead >= most || feed_send(stream, child->peer, child->whole ? NULL : &child->follows,
				       &child->sent, most - ahead, ahead == 0) == 0)
		return;
	child->needs_catchup = true;
	child->window_waits = false;
	route_send(stream->routes, child->peer,
		   &(struct message){.kind = MESSAGE_GAP,
				     .stream = stream->id,
				     .join_id = child->join_id,
				     .gap_after = child->sent});
}

/* Records wait for all that their root had applied, so a child that lags in one stream is late in all. That
 * must not slow a writer whose own records the child could take. */
static bool is_excused(const struct stream *stream, const struct child *child)
{
	bool window_full = stream->window.refused || stream->window.top < stream->next_to_apply;

	return child->lags_elsewhere && (child->excused || window_full) &&
	       bytes_between(&stream->log, child->applied, stream_received(stream)) < EXCUSED_BYTES_MAX;
}

/* Decide whether the window waits for the child. It does not wait for a newcomer until that has been sent the
 * whole log and shows that it is applying it, or until throttling has brought it into the window. */
static void update_flow_control(struct stream *stream, struct child *child)
{
	bool within = child->released >= log_before(&stream->log, stream->window.floor);
	bool caught_up = child->sent == stream_received(stream) &&
			 (child->applied == child->sent || child->has_progressed);

	child->excused = is_excused(stream, child);
	bool waited_for = !child->needs_catchup && !child->excused &&
			  !view_cut_off(stream->env->view, stream->config, child->peer);

	if (!child->window_waits)
		child->window_waits_since = stream->env->now;
	child->window_waits =
		waited_for && (child->window_waits || caught_up || (child->throttling && within));
	if (child->window_waits || !waited_for) {
		child->trailing_since = stream->env->now;
		child->throttling = false;
	} else if (!child->throttling && child->progressed_at > child->trailing_since + THROTTLE_AFTER) {
		child->throttling = true;
		child->twice_throttle_index = 2 * stream->window.top;
	}
	bool bounded =
		child->window_waits && (child->bounded || child->round == stream->tree.place.round) && within;

	if (bounded != child->bounded) {
		child->bounded = bounded;
		child->knows_place = false;
		stream->env->progress++;
	}
}

static position least_sent(const struct stream *stream)
{
	position least = stream_received(stream);

	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		if (stream->tree.children[i].window_waits)
			least = LESSER(least, stream->tree.children[i].sent);
	return least;
}

/* Whether to send now, or to wait for a larger batch. Only the root batches. Each send moves `burst_clock` on
 * by an interval, and sends are allowed while it is at most BURST intervals ahead of the time. */
static bool time_to_send(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	position least = least_sent(stream);
	usec allowed = tree->burst_clock - BURST * BURST_INTERVAL;
	uint64_t unsent = stream->log.end - log_after(&stream->log, least);

	if (!stream->root_state || unsent == 0)
		return true;
	if (stream->env->now < allowed && !tree->send_now && 2 * unsent < tree->place.limit &&
	    bytes_between(&stream->log, least, stream->applied) < BURST_BYTES) {
		env_wake(stream->env, allowed);
		return false;
	}
	tree->burst_clock = LESSER(GREATER(tree->burst_clock, stream->env->now),
				   stream->env->now + BURST * BURST_INTERVAL) +
			    BURST_INTERVAL;
	return true;
}

/* Free the data of applied writes that the children have been sent, and of further ones while the log is over
 * its budget. */
static void strip_sent_data(struct stream *stream)
{
	struct record_log *log = &stream->log;
	position sent = least_sent(stream);

	while (stream->next_to_strip < stream->next_to_apply &&
	       (log_at(log, stream->next_to_strip)->at <= sent ||
		log->memory > budget_with_data(stream->env)))
		log_drop_data(log, log_at(log, stream->next_to_strip++), !stream->takes_data);
}

static struct tree_ack compose_ack(struct stream *stream)
{
	const struct tree *tree = &stream->tree;

	return (struct tree_ack){
		.received = stream_received(stream),
		.applied = stream->applied,
		.durable = stream->durable,
		.intact = stream->intact,
		.whole = stream->takes_data,
		.filled = stream->takes_data && stream_has_all_content(stream)
				  ? stream_filled_revision(stream->env->view, stream->id, stream->env->self)
				  : 0,
		.lags_elsewhere = stream->awaits_other && stream->next_to_apply < stream->log.end &&
				  stream->env->view->level >= LEVEL_2,
		.partials = tree_count_partials(stream),
		.released = log_before(&stream->log, stream->window.top),
		.size = tree_size(tree),
		.height = tree_height(tree),
		.adds = tree->adds,
		.rewind = tree->rewind,
		.weak = streams_weak(stream->streams),
		.round = feed_window_round(stream)};
}

static struct message finish_ack(struct stream *stream, struct tree_ack ack)
{
	struct tree *tree = &stream->tree;

	ack.load = tree->meter.load;
	if (stream->log.end > stream->log.first)
		ack.delay = stream->env->now - log_at(&stream->log, stream->log.end - 1)->added;
	tree->last_ack = ack;
	tree->ack_due = 0;
	tree->rewind = tree->ack_deferred = false;
	return (struct message){
		.kind = MESSAGE_ACK, .stream = stream->id, .join_id = tree->join_id, .ack = ack};
}

bool feed_take_deferred_ack(struct stream *stream, struct message *message)
{
	if (!stream->tree.ack_deferred || !replica_readable(stream->replica))
		return false;
	*message = finish_ack(stream, compose_ack(stream));
	return true;
}

/* A parent that does not yet bound this child waits to hear that it has caught up. */
static bool may_defer_ack(const struct stream *stream)
{
	const struct record_log *log = &stream->log;

	return stream->env->view->level >= LEVEL_2 && stream->tree.place.bounded && !stream->tree.ack_due &&
	       log->end > log->first && stream->next_to_apply == log->end &&
	       log_at(log, log->end - 1)->pause >= LONE_RECORD_PAUSE;
}

static void acknowledge(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	const struct tree_ack *last = &tree->last_ack;
	struct tree_ack ack = compose_ack(stream);
	bool urgent = ack.rewind || ack.durable != last->durable || ack.size != last->size ||
		      ack.height != last->height || ack.adds != last->adds || ack.weak != last->weak ||
		      ack.round != last->round || ack.intact != last->intact || ack.whole != last->whole ||
		      ack.filled != last->filled || ack.partials != last->partials ||
		      ack.lags_elsewhere != last->lags_elsewhere;

	if (!urgent && ack.applied == last->applied && ack.released == last->released)
		return;
	urgent |= 2 * (ack.released - last->released) >= tree->place.limit ||
		  bytes_between(&stream->log, last->applied, ack.applied) >= ACK_BYTES;
	tree->ack_deferred = !urgent && may_defer_ack(stream);
	if (tree->ack_deferred)
		return;
	if (!tree->ack_due)
		tree->ack_due = stream->env->now + ACK_DELAY;
	if (!urgent && stream->env->now < tree->ack_due) {
		env_wake(stream->env, tree->ack_due);
		return;
	}
	struct message message = finish_ack(stream, ack);

	route_send(stream->routes, tree->parent, &message);
}

void feed_run(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	feed_slide(stream);
	if (tree->child_count && time_to_send(stream)) {
		for (uint32_t i = 0; i < tree->child_count; i++) {
			feed_child(stream, &tree->children[i]);
			update_flow_control(stream, &tree->children[i]);
		}
	}
	tree->send_now = false;
	strip_sent_data(stream);
	follow_run(stream);
	if (tree->parent && replica_readable(stream->replica))
		acknowledge(stream);
}

void feed_tick(struct stream *stream)
{
	for (uint32_t i = stream->tree.child_count; i-- > 0;) {
		const struct child *child = &stream->tree.children[i];
		usec timeout = route_backlog(stream->routes, child->peer, LANE_DATA) ? SLOW_LINK_TIMEOUT
										     : STALL_TIMEOUT;

		bool stalled =
			child->applied < child->sent && stream->env->now - child->progressed_at >= timeout;
		/* By now the child would have cut off any child of its own that blocked its window. */
		bool never_ready =
			child->released < child->applied &&
			stream->env->now - child->released_at >= SLOW_LINK_TIMEOUT * (child->height + 2);

		if (!(child->window_waits || child->throttling || child->excused) ||
		    !(stalled || never_ready))
			continue;
		env_log(stream->env, SEVERITY_WARNING, "%s has stalled, and is cut off until it catches up",
			view_name(stream->env->view, child->peer));
		tree_cut(stream, child->peer);
	}
}

static void receive_ack(struct stream *stream, struct child *child, const struct message *message)
{
	const struct tree_ack *ack = &message->ack;

	load_meter_ack(stream, child, message);
	if (ack->applied != child->applied) {
		child->progressed_at = stream->env->now;
		child->has_progressed = true;
		if (child->throttling && ack->applied > child->applied)
			child->twice_throttle_index =
				LESSER(child->twice_throttle_index + log_after(&stream->log, ack->applied) -
					       log_after(&stream->log, child->applied),
				       2 * stream->window.top);
	}
	if (ack->released != child->released || child->released >= child->applied)
		child->released_at = stream->env->now;
	if (ack->durable != child->durable)
		child->flushed_at = stream->env->now;
	if (ack->rewind || message->ack.received > child->sent) {
		child->sent = message->ack.received;
		child->needs_catchup = false;
		child->window_waits &= !ack->rewind;
		child->flush_asked = 0;
	}
	child->applied = ack->applied;
	child->released = ack->released;
	child->durable = ack->durable;
	child->intact = ack->intact;
	child->whole = ack->whole;
	child->filled = ack->filled;
	child->partials = ack->partials;
	child->height = ack->height;
	child->weak = ack->weak;
	child->lags_elsewhere = ack->lags_elsewhere;
	child->round = ack->round;
	if (ack->adds == child->adds)
		child->size = GREATER(ack->size, 1);
	feed_slide(stream);
}

void feed_receive(struct stream *stream, peer_id from, const struct message *message)
{
	struct child *child = tree_child(&stream->tree, from);

	switch (message->kind) {
	case MESSAGE_ACK:
		if (child && child->join_id == message->join_id)
			receive_ack(stream, child, message);
		else
			route_send(stream->routes, from,
				   &(struct message){.kind = MESSAGE_DROP_CHILD,
						     .stream = stream->id,
						     .join_id = message->join_id});
		break;
	default:
		if (from != stream->tree.parent || message->join_id != stream->tree.join_id)
			break;
		if (message->gap_after == stream_received(stream))
			stream->catchup_source = from;
		else
			tree_rewind(stream);
	}
}
