/* Flushes streams, asks shadows to flush, and declares records stable. */
#include "core/stream/stability.h"

#include "core/peer/peer_state.h"
#include "core/stream/apply.h"

#define SYNC_RETRY MILLISECONDS(200)

/* For peers to become shadows before an epoch's first fsync returns. */
#define MUSTER_TIME MILLISECONDS(500)
#define STABLE_WITHIN MILLISECONDS(500) /* With no fsync. */

bool stamp_make_stable(struct peer *peer, struct stamp stamp)
{
	struct stream *stream = peer_stream(peer, stamp.stream);

	if (!stream || stamp.at <= stream->stable)
		return stream || stamp.at == 0;
	if (stream->root_state) {
		root_want_stable(peer, stream, stamp.at, 0);
	} else if (stamp.at > stream->sync_asked || peer->now >= stream->sync_due) {
		stream->sync_asked = stamp.at;
		stream->sync_due = peer->now + SYNC_RETRY;
		route_send(peer, stream->config->root,
			   &(struct message){.kind = MESSAGE_SYNC, .stream = stream->id, .up_to = stamp.at});
		/* The root is about to ask the same of its shadows. */
		if (config_has_shadow(stream->config, peer->self))
			stream->flush_wanted = GREATER(stream->flush_wanted, stamp.at);
	}
	return false;
}

struct path_stamps {
	struct peer *peer;
	struct vector *unstable;
};

static bool note_if_unstable(const struct path_stamps *path, struct stamp stamp)
{
	const struct stream *stream = peer_stream(path->peer, stamp.stream);
	bool unstable = stamp.at > (stream ? stream->stable : 0);

	if (unstable)
		vector_raise(path->unstable, stamp);
	return unstable;
}

/* Only a path that is stable all the way up is cached, and it stays so until one of its names changes. */
static bool apply_stability(const struct inheritance *inheritance, file_id directory)
{
	const struct path_stamps *path = inheritance->context;
	struct inode inode;

	if (replica_stat(&path->peer->replica, directory, &inode) != 0)
		return false;
	bool made = !note_if_unstable(path, inode.created),
	     named = !note_if_unstable(path, inode.named.stamp);

	return made && named;
}

void stamps_of_path(struct peer *peer, file_id directory, struct vector *stamps)
{
	struct path_stamps path = {peer, stamps};

	inheritance_apply(&peer->replica, directory,
			  &(struct inheritance){.kind = INHERITED_STABILITY,
						.value = &path,
						.apply = apply_stability,
						.context = &path});
}

void stream_flush(struct peer *peer, struct stream *stream)
{
	if (stream->syncing && peer->disk->synced(peer->disk) >= stream->flush_ticket) {
		stream->durable = stream->flushing;
		stream->intact = GREATER(stream->intact, stream->flushing_intact);
		stream->syncing = false;
		peer->progress++;
	}
	/* One sync at a time, for all that is wanted so far; but not before it has all arrived, unless it
	 * keeps arriving for long. Content that has been filled in since the last one also calls for one. */
	bool wanted = stream->flush_wanted > stream->durable && stream->applied > stream->durable;

	if (stream->syncing || !peer_readable(peer) ||
	    !(wanted || (stream_has_all_content(stream) && stream->intact < stream->durable)))
		return;
	if (stream->applied < stream->flush_wanted && peer->now < stream->flush_due)
		return;
	stream->syncing = true;
	stream->flushing = stream->applied;
	stream->flushing_intact = stream_has_all_content(stream) ? stream->applied : 0;
	stream->flush_ticket = peer->disk->sync(peer->disk);
	stream->flush_due = peer->now + TICK;
}

static void tell_stable(struct peer *peer, const struct stream *stream, peer_id to)
{
	route_send(peer, to,
		   &(struct message){.kind = MESSAGE_STABLE, .stream = stream->id, .up_to = stream->stable});
}

void root_want_stable(struct peer *peer, struct stream *stream, position at, peer_id asker)
{
	struct root_state *root_state = stream->root_state;

	if (at <= stream->stable) {
		if (asker)
			tell_stable(peer, stream, asker);
		return;
	}
	if (at > root_state->wanted) {
		root_state->wanted = at;
		stream->tree.urgent = true;
		peer->progress++;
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
		root_state->waiters[root_state->waiter_count++] = (struct waiter){asker, at};
	}
}

bool root_keepers_have(struct peer *peer, struct stream *stream, struct stamp stamp)
{
	struct root_state *root_state = stream->root_state;

	if (root_state->mark && root_state->mark <= stream->stable) {
		vector_clear(&root_state->kept);
		root_state->kept = root_state->marked;
		root_state->marked = (struct vector){0};
		root_state->mark = 0;
	}
	if (vector_covers(&root_state->kept, stamp))
		return true;
	if (root_state->mark)
		return false;
	stream_order(peer, stream, &(struct record){.change.kind = CHANGE_MARK}, false);
	root_state->mark = stream->applied;
	EACH_STREAM (peer, other)
		vector_set(&root_state->marked, other->id, other->applied);
	root_want_stable(peer, stream, root_state->mark, 0);
	return false;
}

static void declare_stable(struct peer *peer, struct stream *stream, position stable)
{
	struct root_state *root_state = stream->root_state;

	stream_learn_stable(peer, stream, stable);
	root_state->unstable_since = 0;
	for (uint32_t i = root_state->waiter_count; i-- > 0;) {
		tell_stable(peer, stream, root_state->waiters[i].peer);
		if (root_state->waiters[i].at <= stable)
			root_state->waiters[i] = root_state->waiters[--root_state->waiter_count];
	}
}

/* Ask these peers for what is wanted, and return how far all of them are durable. */
static position flush_all(struct peer *peer, struct stream *stream, const peer_id *peers, uint32_t count)
{
	position least = UINT64_MAX;

	for (uint32_t i = 0; i < count; i++) {
		struct child *child = tree_child(&stream->tree, peers[i]);

		least = LESSER(least, child ? child->durable : 0);
		if (!child || GREATER(child->durable, child->flush_asked) >= stream->flush_wanted)
			continue;
		child->flush_asked = stream->flush_wanted;
		route_send(peer, child->peer,
			   &(struct message){
				   .kind = MESSAGE_FLUSH, .stream = stream->id, .up_to = child->flush_asked});
	}
	return least;
}

void stability_run(struct peer *peer, struct stream *stream, const struct shadow_list *roster)
{
	const struct stream_config *config = stream->config;
	struct root_state *root_state = stream->root_state;
	position stable = stream->durable;

	if (stream->applied > stream->stable && !root_state->unstable_since)
		root_state->unstable_since = peer->now;
	if (root_state->unstable_since && peer->now - root_state->unstable_since >= STABLE_WITHIN &&
	    root_state->wanted <= stream->stable)
		root_want_stable(peer, stream, stream->applied, 0);
	root_state->wanted = LESSER(root_state->wanted, stream->applied);
	stream->flush_wanted = GREATER(root_state->wanted, stream->stable);
	position others[] = {
		flush_all(peer, stream, config->shadows, config->shadow_count),
		flush_all(peer, stream, root_state->proposal.shadows, root_state->proposal.shadow_count),
		flush_all(peer, stream, roster->peers, roster->count)};

	for (size_t i = 0; i < COUNT(others); i++)
		stable = LESSER(stable, others[i]);
	if (roster->count < root_shadows_wanted(peer, stream) &&
	    peer->now - root_state->active_since < MUSTER_TIME)
		return;
	if (stable > stream->stable && epoch_of(stable) == stream->epoch)
		declare_stable(peer, stream, stable);
}
