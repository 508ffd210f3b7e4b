/* Decodes a message and picks its receiver. */
#include "core/peer/dispatch.h"

#include "core/cluster/heartbeats.h"
#include "core/edge/subscribe.h"
#include "core/hosting/update_flow.h"
#include "core/peer/peer_state.h"
#include "core/peer/survey.h"
#include "core/peer/wait.h"
#include "core/stream/apply.h"
#include "core/stream/confirmation.h"
#include "core/stream/feed.h"
#include "core/stream/follow.h"
#include "core/stream/tree_join.h"

#include <errno.h>

static int receive_for_stream(struct peer *peer, peer_id from, const struct message *message,
			      struct buffer *bytes)
{
	struct stream *stream = peer_stream(peer, message->stream);

	if (!stream)
		return 0; /* The sender's view is ahead, and it will say it again. */
	if (peer_role(peer)->needs_host && message->kind != MESSAGE_STABLE)
		return 0;
	switch (message->kind) {
	case MESSAGE_RECORD:
		return stream_receive_record(peer, stream, from, &message->record, bytes);
	case MESSAGE_ADD:
	case MESSAGE_PLACE:
	case MESSAGE_DROP_CHILD:
	case MESSAGE_DETACH:
		tree_receive(peer, stream, from, message);
		return 0;
	case MESSAGE_REPARENT:
	case MESSAGE_DEMOTE:
	case MESSAGE_PROMOTE:
		migration_receive(peer, stream, from, message);
		return 0;
	case MESSAGE_PULL:
	case MESSAGE_PULLED:
		pull_receive(peer, stream, from, message);
		return 0;
	case MESSAGE_REQUEST:
	case MESSAGE_WITHDRAW:
		ordering_receive(peer, stream, from, message, bytes);
		return 0;
	case MESSAGE_FOLLOW:
		return follow_receive(peer, stream, from, message);
	case MESSAGE_CONFIRMATION:
		return confirmation_receive(stream, from, message->confirmed_moves);
	case MESSAGE_GET_HEAD:
		waits_answer(peer, stream, from, message);
		return 0;
	default:
		feed_receive(peer, stream, from, message);
		return 0;
	}
}

int peer_dispatch(struct peer *peer, peer_id from, struct buffer *bytes, bool direct)
{
	struct message message;

	if (view_member(peer->view, from)->state == MEMBER_REMOVED)
		return 0;
	if (!message_decode(buffer_slice(bytes), &message))
		return -EPROTO;
	contact_of(peer, from)->active = peer->now;
	switch (message.kind) {
	case MESSAGE_HEARTBEAT:
		if (contact_receive(peer, from, &message) != 0)
			return -EPROTO;
		council_compare(peer, from);
		return 0;
	case MESSAGE_RELAYED:
		return direct ? route_receive(peer, from, &message, bytes) : -EPROTO;
	case MESSAGE_GET_VIEW:
	case MESSAGE_VIEW:
	case MESSAGE_RAFT:
	case MESSAGE_PROPOSAL:
		return council_receive(peer, from, &message);
	case MESSAGE_REFUSAL:
	case MESSAGE_HEAD:
	case MESSAGE_REPORT:
		calls_receive(peer, from, &message);
		return 0;
	case MESSAGE_GET_REPORT:
		status_answer(peer, from, &message);
		return 0;
	case MESSAGE_GET_OFFER:
	case MESSAGE_DIVERGED:
	case MESSAGE_GET_PIECES:
	case MESSAGE_PIECE_ACK:
	case MESSAGE_CANCEL:
		return supplies_receive(peer, from, &message);
	case MESSAGE_OFFER:
	case MESSAGE_PIECE:
	case MESSAGE_DECLINE:
		return catchup_receive(peer, from, &message);
	case MESSAGE_FETCH:
	case MESSAGE_FETCHED:
		return fetch_receive(peer, from, &message);
	case MESSAGE_SUBSCRIBE:
	case MESSAGE_INVENTORY:
	case MESSAGE_QUERY:
	case MESSAGE_UPDATES_ACK:
		return hosting_receive(peer, from, &message);
	case MESSAGE_UNSUBSCRIBE:
		return (peer_role(peer)->needs_host ? subscription_receive : hosting_receive)(peer, from,
											      &message);
	case MESSAGE_UPDATES:
		return subscription_receive(peer, from, &message);
	default:
		return receive_for_stream(peer, from, &message, bytes);
	}
}
