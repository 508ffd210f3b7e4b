/* peer_wait(): waiting until this replica, or every replica, has all that the roots had accepted. */
#include "core/peer/wait.h"

#include "copse/core/peer/peer.h"
#include "core/peer/peer_state.h"
#include "core/stream/shadows.h"

#include <errno.h>
#include <sys/stat.h>

#define ASK_AGAIN MILLISECONDS(250)
#define FILL_PATIENCE SECONDS(3) /* Of a start, for shadows that must first fetch content. */

struct waiting {
	struct pending pending;
	file_id file;
	enum wait_scope scope;
	bool begun;
	stream_id only;       /* Or 0 for all. */
	struct vector goal;   /* For peer_wait(), each root's head once it has answered. */
	struct vector spread; /* For an edge, the streams whose roots say that all peers have the goal. */
	usec ask_due;
};

static struct waiting *waiting_of(struct pending *pending)
{
	return CONTAINER_OF(pending, struct waiting, pending);
}

static void release_waiting(struct pending *pending)
{
	vector_clear(&waiting_of(pending)->goal);
	vector_clear(&waiting_of(pending)->spread);
}

static bool all_have(struct peer *peer, struct stamp stamp)
{
	for (peer_id other = 1; other <= peer->contacts.count; other++)
		if (!vector_covers(&contact_of(&peer->contacts, other)->has, stamp))
			neighbours_keep_fast(&peer->neighbours, other);
	return contacts_all_have(&peer->contacts, stamp);
}

void waits_answer(struct peer *peer, struct stream *stream, peer_id from, const struct message *message)
{
	if (!root_unchallenged(stream))
		return;
	stream_send_now(stream);
	if (message->head.everywhere && !all_have(peer, (struct stamp){stream->id, message->head.at}))
		return;
	route_send(&peer->routes, from,
		   &(struct message){.kind = MESSAGE_HEAD,
				     .stream = stream->id,
				     .call_id = message->call_id,
				     .head.everywhere = message->head.everywhere,
				     .head.at = stream->applied});
}

static void receive_head(struct pending *pending, peer_id from, const struct message *message)
{
	struct vector *goal = &waiting_of(pending)->goal;

	(void)from;
	if (message->kind == MESSAGE_HEAD && message->head.everywhere)
		vector_set(&waiting_of(pending)->spread, message->stream, 1);
	else if (message->kind == MESSAGE_HEAD && vector_get(goal, message->stream) == 0)
		vector_set(goal, message->stream, message->head.at);
}

static bool stream_settled(const struct peer *peer, const struct stream *stream)
{
	const struct stream_config *config = stream->config;

	bool filling = config->learner_count || (stream->whole && !stream_has_all_content(stream));

	if (!view_root_present(peer->env.view, config))
		return true;
	return (stream->root_state || (stream->tree.place.bounded && config->home != peer->env.self)) &&
	       epoch_of(stream->applied) == stream->epoch &&
	       (config->shadow_count >= root_shadows_wanted(stream) ||
		(filling && peer->env.now - peer->env.started > FILL_PATIENCE));
}

static bool settled(const struct peer *peer)
{
	const struct view *view = peer->env.view;
	uint32_t up = 0, voters_up = 0;

	for (peer_id id = 1; id <= view->member_count; id++) {
		up += view_member(view, id)->state == MEMBER_UP && member_may_vote(view_member(view, id));
		voters_up += view_member(view, id)->state == MEMBER_UP && view_member(view, id)->voter;
	}
	EACH_STREAM (&peer->streams, stream)
		if (!stream_settled(peer, stream))
			return false;
	return lease_valid(&peer->leases) && !peer->expiry.pending &&
	       voters_up >= LESSER(view_voters_wanted(view), up);
}

static bool head_reached(struct peer *peer, struct waiting *waiting, const struct stream *stream,
			 bool may_ask)
{
	struct stamp head = {stream->id, vector_get(&waiting->goal, stream->id)};

	if (head.at == 0 && root_unchallenged(stream)) {
		head.at = stream->applied;
		vector_raise(&waiting->goal, head);
	}
	/* An edge does not meet the others of its kind. */
	bool by_proxy = waiting->scope == WAIT_EVERYWHERE && !peer->env.role->listens &&
			!vector_get(&waiting->spread, stream->id);

	if ((head.at == 0 || by_proxy) && may_ask && stream->config->root != peer->env.self)
		route_send(&peer->routes, stream->config->root,
			   &(struct message){.kind = MESSAGE_GET_HEAD,
					     .stream = stream->id,
					     .call_id = waiting->pending.id,
					     .head.at = head.at,
					     .head.everywhere = head.at != 0});
	return (waiting->scope != WAIT_EVERYWHERE || all_have(peer, head)) && head.at != 0 &&
	       stamp_reached(&peer->streams, head) && !by_proxy;
}

/* Which stream to wait for. A file that has moved on is followed. */
static int aim_wait(struct peer *peer, struct waiting *waiting)
{
	struct inode inode;

	if (waiting->scope == WAIT_SETTLED)
		return waiting->begun || settled(peer) ? 0 : CALL_WAITS;
	if (replica_stat(&peer->replica, waiting->file, &inode) != 0)
		return waiting->begun ? 0 : -ESTALE;
	if ((waiting->scope == WAIT_FILE || !S_ISDIR(inode.mode)) && waiting->only != inode.stream) {
		waiting->only = inode.stream;
		waiting->ask_due = 0;
	}
	return 0;
}

static int step_wait(struct pending *pending)
{
	struct peer *peer = pending->owner;
	struct waiting *waiting = waiting_of(pending);
	int result = replica_readable(&peer->replica) ? aim_wait(peer, waiting) : CALL_WAITS;
	bool may_ask = peer->env.now >= waiting->ask_due, reached = true,
	     hopeful = quorum_reachable(&peer->quorum);

	if (result != 0)
		return result;
	waiting->begun = true;
	if (may_ask)
		waiting->ask_due = peer->env.now + ASK_AGAIN;
	EACH_STREAM (&peer->streams, stream) {
		bool rootless = !view_root_present(peer->env.view, stream->config);

		if ((waiting->only && waiting->only != stream->id) ||
		    (rootless && waiting->scope == WAIT_SETTLED))
			continue;
		reached &= head_reached(peer, waiting, stream, may_ask);
		hopeful &= root_in_reach(&peer->streams, stream->config);
	}
	if (hopeful)
		calls_advance(&peer->env, pending);
	return reached ? 0 : CALL_WAITS;
}

void peer_wait(struct peer *peer, file_id file, enum wait_scope scope, struct call *call)
{
	static const struct call_type type = {.step = step_wait,
					      .timeout_error = -ETIMEDOUT,
					      .receive = receive_head,
					      .release = release_waiting};
	struct waiting *waiting = allocate(sizeof(*waiting));

	waiting->file = file;
	waiting->scope = scope;
	calls_start(&peer->calls, &type, peer, &waiting->pending, call);
}
