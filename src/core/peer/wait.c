/* peer_wait(): waiting until this replica, or every replica, has all that the roots had accepted. */
#include "core/peer/wait.h"

#include "copse/core/peer/peer.h"
#include "core/peer/peer_state.h"
#include "core/stream/shadows.h"

#include <errno.h>
#include <sys/stat.h>

#define RESEND_INTERVAL MILLISECONDS(250)
/* How long WAIT_SETTLED waits after a start for shadows that must first fetch content, or may have no room
 * for it. */
#define FILL_WAIT_MAX SECONDS(3)

struct wait_call {
	struct pending pending;
	file_id file;
	enum wait_scope scope;
	bool begun;
	stream_id only;     /* The stream to wait for, or 0 for all. */
	struct vector goal; /* Each root's head, once it has answered. */
	/* On an edge: not 0 for the streams whose roots say that all peers have the goal. */
	struct vector everywhere;
	usec ask_due;
};

static struct wait_call *wait_of(struct pending *pending)
{
	return CONTAINER_OF(pending, struct wait_call, pending);
}

static void release_wait(struct pending *pending)
{
	vector_clear(&wait_of(pending)->goal);
	vector_clear(&wait_of(pending)->everywhere);
}

/* Whether all live peers have the record, and all mirrors with room have their content. Those that lack it
 * are asked for fast heartbeats, to hear soon when they do. */
static bool all_have(struct peer *peer, struct stamp stamp)
{
	bool fetched = true;

	if (peer->contacts.is_edge)
		return true;
	for (peer_id other = 1; other <= peer->contacts.count; other++) {
		const struct member *member = view_member(peer->env.view, other);
		struct contact *contact = contact_of(&peer->contacts, other);
		bool fetching = member->state == MEMBER_UP && member->condition != CONDITION_FULL &&
				contact->store.to_fetch && view_role(peer->env.view, other)->holds_everything;

		if (fetching || contact_progress(contact, stamp.stream) < stamp.at)
			neighbours_hurry(&peer->neighbours, contact);
		fetched &= !fetching;
	}
	return fetched && contacts_all_have(&peer->contacts, stamp);
}

void wait_answer(struct peer *peer, struct stream *stream, peer_id from, const struct message *message)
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
	struct vector *goal = &wait_of(pending)->goal;

	(void)from;
	if (message->kind == MESSAGE_HEAD && message->head.everywhere)
		vector_set(&wait_of(pending)->everywhere, message->stream, 1);
	else if (message->kind == MESSAGE_HEAD && vector_get(goal, message->stream) == 0)
		vector_set(goal, message->stream, message->head.at);
}

static bool stream_settled(const struct peer *peer, const struct stream *stream)
{
	const struct stream_config *config = stream->config;
	bool may_take_long = peer->streams.has_learners || (stream->whole && !stream_has_all_content(stream));

	if (!view_root_present(peer->env.view, config))
		return true;
	if (session_member(&peer->env)->condition != CONDITION_WELL || session_member(&peer->env)->draining)
		return epoch_of(stream->applied) == stream->epoch;
	return (stream->root_state || (stream->tree.place.bounded && config->home != peer->env.self)) &&
	       epoch_of(stream->applied) == stream->epoch &&
	       (config->shadow_count >= root_shadows_wanted(stream) ||
		(may_take_long && peer->env.now - peer->env.started > FILL_WAIT_MAX));
}

static bool settled(const struct peer *peer)
{
	const struct view *view = peer->env.view;
	uint32_t up = 0, voters_up = 0;

	for (peer_id id = 1; id <= view->member_count; id++) {
		up += view_member(view, id)->state == MEMBER_UP && member_may_vote(view_member(view, id));
		voters_up += view_member(view, id)->state == MEMBER_UP && view_member(view, id)->voter;
	}
	EACH_LIVE_STREAM (&peer->streams, stream)
		if (!stream_settled(peer, stream))
			return false;
	if (session_member(&peer->env)->condition == CONDITION_BEHIND ||
	    (peer->env.role->holds_everything && condition_fetching(&peer->condition)))
		return false;
	return leases_in_touch(&peer->leases) &&
	       (!peer->contacts.is_edge || subscription_host(&peer->subscription)) && !peer->expiry.pending &&
	       voters_up >= LESSER(view_voters_wanted(view), up);
}

static bool head_reached(struct peer *peer, struct wait_call *wait, const struct stream *stream, bool may_ask)
{
	struct stamp head = {stream->id, vector_get(&wait->goal, stream->id)};

	if (head.at == 0 && stream->config->retired)
		head.at = stream->config->last_retired_at;
	if (head.at == 0 && root_unchallenged(stream)) {
		head.at = stream->applied;
		vector_raise(&wait->goal, head);
	}
	/* An edge has no links to other edges, so it asks the root whether all peers have the head. */
	bool needs_root_answer = wait->scope == WAIT_EVERYWHERE && !peer->env.role->listens &&
				 !stream->config->retired && !vector_get(&wait->everywhere, stream->id);

	if ((head.at == 0 || needs_root_answer) && may_ask && stream->config->root != peer->env.self)
		route_send(&peer->routes, stream->config->root,
			   &(struct message){.kind = MESSAGE_GET_HEAD,
					     .stream = stream->id,
					     .call_id = wait->pending.id,
					     .head.at = head.at,
					     .head.everywhere = head.at != 0});
	return (wait->scope != WAIT_EVERYWHERE || all_have(peer, head)) && head.at != 0 &&
	       stamp_reached(&peer->streams, head) && !needs_root_answer;
}

/* Decide which streams to wait for, again at each step, since the file may move. Returns 0, an error, or
 * CALL_WAITS. */
static int choose_streams(struct peer *peer, struct wait_call *wait)
{
	struct inode inode;

	if (wait->scope == WAIT_SETTLED)
		return wait->begun || settled(peer) ? 0 : CALL_WAITS;
	if (replica_stat(&peer->replica, wait->file, &inode) != 0)
		return wait->begun ? 0 : -ESTALE;
	if ((wait->scope == WAIT_FILE || !S_ISDIR(inode.mode)) && wait->only != inode.stream) {
		wait->only = inode.stream;
		wait->ask_due = 0;
	}
	return 0;
}

/* A mirror that is behind has records without their content. */
static bool awaits_content(struct peer *peer, const struct wait_call *wait, const struct stream *stream)
{
	struct inode inode;

	if (wait->scope == WAIT_FILE || wait->scope == WAIT_SETTLED || !peer->env.role->holds_everything ||
	    !stream->whole || stream_has_all_content(stream))
		return false;
	return !wait->only || (replica_stat(&peer->replica, wait->file, &inode) == 0 && inode.missing);
}

static int step_wait(struct pending *pending)
{
	struct peer *peer = pending->owner;
	struct wait_call *wait = wait_of(pending);
	int result = replica_readable(&peer->replica) ? choose_streams(peer, wait) : CALL_WAITS;
	bool may_ask = peer->env.now >= wait->ask_due, reached = true,
	     roots_in_reach = quorum_reachable(&peer->quorum);

	if (result != 0)
		return result;
	wait->begun = true;
	if (may_ask)
		wait->ask_due = peer->env.now + RESEND_INTERVAL;
	EACH_LIVE_STREAM (&peer->streams, stream) {
		bool rootless = !view_root_present(peer->env.view, stream->config);

		if ((wait->only && wait->only != stream->id) || (rootless && wait->scope == WAIT_SETTLED))
			continue;
		reached &= head_reached(peer, wait, stream, may_ask) && !awaits_content(peer, wait, stream);
		roots_in_reach &= root_in_reach(&peer->streams, stream->config);
	}
	if (roots_in_reach)
		calls_note_progress(&peer->env, pending);
	return reached ? 0 : CALL_WAITS;
}

void peer_wait(struct peer *peer, file_id file, enum wait_scope scope, struct call *call)
{
	static const struct call_type type = {.step = step_wait,
					      .timeout_error = -ETIMEDOUT,
					      .receive = receive_head,
					      .release = release_wait};
	struct wait_call *wait = allocate(sizeof(*wait));

	wait->file = file;
	wait->scope = scope;
	calls_start(&peer->calls, &type, peer, &wait->pending, call);
}
