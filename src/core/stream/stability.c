/* Flushes streams, asks shadows to flush, and declares records stable. */
#include "core/stream/stability.h"

#include "core/stream/apply.h"

#include <assert.h>

#define SYNC_RETRY MILLISECONDS(200)

/* A new root with too few shadows waits this long for more before it declares anything stable. */
#define AWAIT_SHADOWS_TIME MILLISECONDS(500)
#define STABLE_WITHIN MILLISECONDS(500) /* After this, records are made stable even with no fsync. */

bool stamp_make_stable(struct streams *streams, struct stamp stamp)
{
	struct stream *stream = streams_get(streams, stamp.stream);

	if (!stream || stamp.at <= stream->stable)
		return stream || stamp.at == 0;
	stream_touch(stream);
	if (stream->root_state) {
		root_want_stable(stream, stamp.at, 0);
	} else if (stamp.at > stream->sync_asked || streams->env->now >= stream->sync_due) {
		stream->sync_asked = stamp.at;
		stream->sync_due = streams->env->now + SYNC_RETRY;
		route_send(streams->routes, stream->config->root,
			   &(struct message){.kind = MESSAGE_SYNC, .stream = stream->id, .up_to = stamp.at});
		/* The root is about to ask the same of its shadows. */
		if (config_has_shadow(stream->config, streams->env->self))
			stream->flush_wanted = GREATER(stream->flush_wanted, stamp.at);
	}
	return false;
}

struct path_stamps {
	struct streams *streams;
	struct vector *unstable;
};

static bool note_if_unstable(const struct path_stamps *path, struct stamp stamp)
{
	const struct stream *stream = streams_get(path->streams, stamp.stream);
	bool unstable = stamp.at > (stream ? stream->stable : 0);

	if (unstable)
		vector_raise(path->unstable, stamp);
	return unstable;
}

/* Returns whether the directory's result may be cached. Only a path that is stable all the way up is cached,
 * and it stays stable until one of its names changes. */
static bool apply_stability(const struct inheritance *inheritance, file_id directory)
{
	const struct path_stamps *path = inheritance->context;
	struct inode inode;

	if (replica_stat(path->streams->replica, directory, &inode) != 0)
		return false;
	bool made = !note_if_unstable(path, inode.created),
	     named = !note_if_unstable(path, inode.named.stamp);

	return made && named;
}

void stamps_of_path(struct streams *streams, file_id directory, struct vector *stamps)
{
	struct path_stamps path = {streams, stamps};

	inheritance_apply(streams->replica, directory,
			  &(struct inheritance){.kind = INHERITED_STABILITY,
						.value = &path,
						.apply = apply_stability,
						.context = &path});
}

void stream_flush(struct stream *stream)
{
	if (stream->flush_running && stream->env->disk->synced(stream->env->disk) >= stream->flush_ticket) {
		assert(stream->durable <= stream->flushing && stream->flushing <= stream->applied);
		assert(stream->flushing_intact <= stream->flushing);
		stream->durable = stream->flushing;
		stream->intact = GREATER(stream->intact, stream->flushing_intact);
		stream->flush_running = false;
		stream->env->progress++;
	}
	/* One sync runs at a time, for all that is wanted so far. It waits for the wanted records to be
	 * applied, but only until `flush_due`. Content that has been filled in since the last sync also calls
	 * for one. */
	bool wanted = stream->flush_wanted > stream->durable && stream->applied > stream->durable;

	if (stream->flush_running || !replica_readable(stream->replica) ||
	    !(wanted || (stream_has_all_content(stream) && stream->intact < stream->durable)))
		return;
	if (stream->applied < stream->flush_wanted && stream->env->now < stream->flush_due)
		return;
	stream->flush_running = true;
	stream->flushing = stream->applied;
	stream->flushing_intact = stream_has_all_content(stream) ? stream->applied : 0;
	stream->flush_ticket = stream->env->disk->sync(stream->env->disk);
	stream->flush_due = stream->env->now + TICK;
}

static void tell_stable(const struct stream *stream, peer_id to)
{
	route_send(stream->routes, to,
		   &(struct message){.kind = MESSAGE_STABLE, .stream = stream->id, .up_to = stream->stable});
}

void root_want_stable(struct stream *stream, position at, peer_id asker)
{
	struct root_state *root_state = stream->root_state;

	assert(root_state);
	if (at <= stream->stable) {
		if (asker)
			tell_stable(stream, asker);
		return;
	}
	if (at > root_state->stable_wanted) {
		root_state->stable_wanted = at;
		stream_send_now(stream);
		stream->env->progress++;
	}
	for (uint32_t i = 0; i < root_state->waiter_count && asker; i++) {
		if (root_state->waiters[i].peer == asker) {
			root_state->waiters[i].at = GREATER(root_state->waiters[i].at, at);
			return;
		}
	}
	if (asker) {
		root_state->waiters = reallocate(root_state->waiters, root_state->waiter_count + 1,
						 sizeof(*root_state->waiters));
		root_state->waiters[root_state->waiter_count++] = (struct stable_waiter){asker, at};
	}
}

bool root_keepers_have(struct stream *stream, struct stamp stamp)
{
	struct root_state *root_state = stream->root_state;

	assert(root_active(stream));
	if (root_state->mark && root_state->mark <= stream->stable) {
		vector_clear(&root_state->on_keepers);
		root_state->on_keepers = root_state->mark_covers;
		root_state->mark_covers = (struct vector){0};
		root_state->mark = 0;
	}
	if (vector_covers(&root_state->on_keepers, stamp))
		return true;
	if (root_state->mark)
		return false;
	stream_order_record(stream, &(struct record){.change.kind = CHANGE_MARK}, false);
	root_state->mark = stream->applied;
	vector_copy(&root_state->mark_covers, &stream->streams->applied);
	root_want_stable(stream, root_state->mark, 0);
	return false;
}

static bool all_durable(const struct stream *stream, const peer_id *peers, uint32_t count, position at)
{
	for (uint32_t i = 0; i < count; i++)
		if (!tree_child(&stream->tree, peers[i]) || tree_child(&stream->tree, peers[i])->durable < at)
			return false;
	return true;
}

static void declare_stable(struct stream *stream, position stable)
{
	struct root_state *root_state = stream->root_state;

	assert(root_active(stream) && epoch_of(stable) == stream->epoch);
	assert(stable > stream->stable && stable <= stream->durable);
	assert(all_durable(stream, stream->config->shadows, stream->config->shadow_count, stable));
	assert(all_durable(stream, root_state->proposal.shadows, root_state->proposal.shadow_count, stable));
	stream_learn_stable(stream, stable);
	root_state->unstable_since = 0;
	for (uint32_t i = root_state->waiter_count; i-- > 0;) {
		tell_stable(stream, root_state->waiters[i].peer);
		if (root_state->waiters[i].at <= stable)
			root_state->waiters[i] = root_state->waiters[--root_state->waiter_count];
	}
}

/* Ask these children to flush what is wanted, and return the position that is durable on all of them. */
static position flush_all(struct stream *stream, const peer_id *peers, uint32_t count)
{
	position least = UINT64_MAX;

	for (uint32_t i = 0; i < count; i++) {
		struct child *child = tree_child(&stream->tree, peers[i]);

		least = LESSER(least, child ? child->durable : 0);
		if (!child || GREATER(child->durable, child->flush_asked) >= stream->flush_wanted)
			continue;
		child->flush_asked = stream->flush_wanted;
		route_send(stream->routes, child->peer,
			   &(struct message){
				   .kind = MESSAGE_FLUSH, .stream = stream->id, .up_to = child->flush_asked});
	}
	return least;
}

void stability_run(struct stream *stream, const struct shadow_list *chosen)
{
	const struct stream_config *config = stream->config;
	struct root_state *root_state = stream->root_state;
	position stable = stream->durable;

	if (stream->applied > stream->stable && !root_state->unstable_since)
		root_state->unstable_since = stream->env->now;
	if (root_state->unstable_since && stream->env->now - root_state->unstable_since >= STABLE_WITHIN &&
	    root_state->stable_wanted <= stream->stable)
		root_want_stable(stream, stream->applied, 0);
	root_state->stable_wanted = LESSER(root_state->stable_wanted, stream->applied);
	stream->flush_wanted = GREATER(root_state->stable_wanted, stream->stable);
	position others[] = {
		flush_all(stream, config->shadows, config->shadow_count),
		flush_all(stream, root_state->proposal.shadows, root_state->proposal.shadow_count),
		flush_all(stream, chosen->peers, chosen->count)};

	for (size_t i = 0; i < COUNT(others); i++)
		stable = LESSER(stable, others[i]);
	if (chosen->count < root_shadows_wanted(stream) &&
	    stream->env->now - root_state->active_since < AWAIT_SHADOWS_TIME)
		return;
	/* With too few keepers only the start of the epoch becomes stable, which a peer with lost records
	 * needs in order to become one. That is so only if no view of this epoch has enough, or an fsync
	 * could rely on that view. */
	if (!view_has_min_copies(stream->env->view, config))
		stable = root_state->had_min_copies ? 0 : LESSER(stable, epoch_start(stream->epoch));
	if (stable > stream->stable && epoch_of(stable) == stream->epoch)
		declare_stable(stream, stable);
}

void stability_receive(struct stream *stream, peer_id from, const struct message *message)
{
	if (message->kind == MESSAGE_FLUSH)
		stream->flush_wanted = GREATER(stream->flush_wanted, message->up_to);
	else if (message->kind == MESSAGE_STABLE)
		stream_hear_stable(stream, message->up_to);
	else if (stream->root_state)
		root_want_stable(stream, message->up_to, from);
}
