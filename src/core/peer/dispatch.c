/* Decodes a message and picks its receiver. */
#include "core/peer/dispatch.h"

#include "core/hosting/update_flow.h"
#include "core/peer/edge_list.h"
#include "core/peer/peer_state.h"
#include "core/peer/survey.h"
#include "core/peer/wait.h"
#include "core/stream/apply.h"
#include "core/stream/confirmation.h"
#include "core/stream/feed.h"
#include "core/stream/followers.h"
#include "core/stream/stability.h"
#include "core/stream/tree_join.h"

#include <errno.h>

static int receive_for_stream(struct peer *peer, peer_id from, const struct message *message,
			      struct buffer *bytes)
{
	struct stream *stream = streams_get(&peer->streams, message->stream);

	if (!stream)
		return 0; /* The sender's view is ahead, and it will send this again. */
	if (peer->env.role->needs_host && message->kind != MESSAGE_STABLE)
		return 0;
	stream_touch(stream);
	switch (message->kind) {
	case MESSAGE_RECORD:
		return stream_receive_record(stream, from, &message->record, bytes);
	case MESSAGE_ADD:
	case MESSAGE_PLACE:
	case MESSAGE_DROP_CHILD:
	case MESSAGE_DETACH:
		tree_receive(stream, from, message);
		return 0;
	case MESSAGE_TREE_SIZE:
		tree_receive_size(stream, from, message);
		return 0;
	case MESSAGE_REPARENT:
	case MESSAGE_DEMOTE:
	case MESSAGE_PROMOTE:
		migration_receive(stream, from, message);
		return 0;
	case MESSAGE_PULL:
	case MESSAGE_PULLED:
		pull_receive(stream, from, message);
		return 0;
	case MESSAGE_REQUEST:
	case MESSAGE_WITHDRAW:
		ordering_receive(&peer->ordering, stream, from, message, bytes);
		return 0;
	case MESSAGE_FOLLOW:
		return follow_receive(stream, tree_child(&stream->tree, from), message);
	case MESSAGE_CONFIRMATION:
		return confirmation_receive(stream, from, message->confirmed_moves);
	case MESSAGE_GET_HEAD:
		wait_answer(peer, stream, from, message);
		return 0;
	case MESSAGE_GET_CONFIRMATION:
		confirmation_answer(stream, from);
		return 0;
	case MESSAGE_ACK:
	case MESSAGE_GAP:
		feed_receive(stream, from, message);
		return 0;
	case MESSAGE_PREPARE_MOVE:
		arrivals_receive(&peer->arrivals, from, message);
		return 0;
	case MESSAGE_MOVE_READY:
		transfers_receive(&peer->transfers, from, message);
		return 0;
	case MESSAGE_FLUSH:
	case MESSAGE_SYNC:
	case MESSAGE_STABLE:
		stability_receive(stream, from, message);
		return 0;
	default:
		return -EPROTO; /* A new kind has been given no case. */
	}
}

int dispatch_riders(struct peer *peer, peer_id from, struct slice riders)
{
	struct wire wire = wire_reader(riders);
	struct message message;
	struct slice bytes;
	int error = 0;

	while (wire.rest.size && !error) {
		wire_slice(&wire, &bytes, MESSAGE_MAX);
		error = !wire.failed && message_decode(bytes, &message) &&
					(message.kind == MESSAGE_ACK || message.kind == MESSAGE_TREE_SIZE)
				? receive_for_stream(peer, from, &message, NULL)
				: -EPROTO;
	}
	return error;
}

int dispatch_message(struct peer *peer, peer_id from, struct buffer *bytes, bool direct)
{
	struct message message;

	if (routes_refuse(&peer->routes, from))
		return 0;
	if (!message_decode(buffer_slice(bytes), &message))
		return -EPROTO;
	contacts_note_traffic(&peer->contacts, from);
	if (message.kind != MESSAGE_HEARTBEAT && message.kind != MESSAGE_RELAYED) {
		contact_of(&peer->contacts, from)->messages_received++;
		/* Its last heartbeat may have said otherwise. */
		contact_of(&peer->contacts, from)->may_rest = false;
	}
	switch (message.kind) {
	case MESSAGE_HEARTBEAT:
		if (heartbeats_receive(&peer->heartbeats, from, &message) != 0)
			return -EPROTO;
		council_request_newer_view(&peer->council, from);
		return dispatch_riders(peer, from, message.heartbeat.riders);
	case MESSAGE_RELAYED:
		return direct ? routes_receive_relayed(&peer->routes, from, &message, bytes) : -EPROTO;
	case MESSAGE_GET_VIEW:
	case MESSAGE_VIEW:
	case MESSAGE_GET_DELTA:
	case MESSAGE_DELTA:
	case MESSAGE_RAFT:
	case MESSAGE_PROPOSAL:
		return council_receive(&peer->council, from, &message);
	case MESSAGE_REFUSAL:
	case MESSAGE_HEAD:
	case MESSAGE_REPORT:
	case MESSAGE_DIGESTS:
	case MESSAGE_ROSTER:
		calls_receive(&peer->calls, from, &message);
		return 0;
	case MESSAGE_GET_REPORT:
		survey_answer(peer, from, &message);
		return 0;
	case MESSAGE_GET_ROSTER:
		edge_list_answer(peer, from, &message);
		return 0;
	case MESSAGE_GET_DIGESTS:
		return digests_receive(&peer->digests, from, &message);
	case MESSAGE_GET_OFFER:
	case MESSAGE_DIVERGED:
	case MESSAGE_GET_PIECES:
	case MESSAGE_PIECE_ACK:
	case MESSAGE_CANCEL:
		return supplies_receive(&peer->supplies, from, &message);
	case MESSAGE_OFFER:
	case MESSAGE_PIECE:
	case MESSAGE_DECLINE:
		return catchup_receive(&peer->catchup, from, &message);
	case MESSAGE_FETCH:
	case MESSAGE_FETCHED:
		return fetch_receive(&peer->fetches, from, &message);
	case MESSAGE_SUBSCRIBE:
	case MESSAGE_INVENTORY:
	case MESSAGE_QUERY:
	case MESSAGE_UPDATES_ACK:
	case MESSAGE_HOSTED:
		return hosting_receive(&peer->hosting, from, &message);
	case MESSAGE_UNSUBSCRIBE:
		return peer->env.role->needs_host && !hosting_has(&peer->hosting, from)
			       ? host_client_receive(&peer->client, from, &message)
			       : hosting_receive(&peer->hosting, from, &message);
	case MESSAGE_FLEET:
		return fleet_receive(&peer->fleet, from, message.fleet);
	case MESSAGE_GET_BLOCK:
	case MESSAGE_BLOCK:
	case MESSAGE_NO_BLOCK:
		if (peer->env.role->in_trees || fleet_active(&peer->fleet))
			blocks_receive(&peer->fleet.blocks, from, &message, bytes);
		return 0;
	case MESSAGE_UPDATES:
		return host_client_receive(&peer->client, from, &message);
	default:
		return receive_for_stream(peer, from, &message, bytes);
	}
}
