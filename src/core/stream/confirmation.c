/* Asks for, gives and takes in confirmations of moved files. */
#include "core/stream/confirmation.h"

#include "core/stream/apply.h"
#include "core/stream/stability.h"

#include <errno.h>

#define ASK_INTERVAL MILLISECONDS(500)

static bool all_intact(const struct stream *stream, const peer_id *peers, uint32_t count, position at)
{
	for (uint32_t i = 0; i < count; i++)
		if (!tree_child(&stream->tree, peers[i]) || tree_child(&stream->tree, peers[i])->intact < at)
			return false;
	return true;
}

/* The root confirms with a CHANGE_MARK record, which needs all that the root has applied, including the moves
 * of files to this stream. Once every keeper has the mark durably and lacks no content, the keepers have
 * those files. So does any later shadow, which must also have the mark and lack no content. */
void confirmation_answer(struct stream *stream, peer_id asker)
{
	struct root_state *root_state = stream->root_state;

	if (!root_may_write(stream) || !replica_readable(stream->replica) ||
	    root_state->confirm_mark > stream->stable)
		return;
	if (root_state->confirm_mark && stream->intact >= root_state->confirm_mark &&
	    all_intact(stream, stream->config->shadows, stream->config->shadow_count,
		       root_state->confirm_mark) &&
	    all_intact(stream, root_state->proposal.shadows, root_state->proposal.shadow_count,
		       root_state->confirm_mark)) {
		for (stream_id id = 1; id <= root_state->confirm_mark_covers.count; id++)
			vector_raise(&stream->confirmed_moves,
				     (struct stamp){id, vector_get(&root_state->confirm_mark_covers, id)});
		root_state->confirm_mark = 0;
	} else if (!root_state->confirm_mark) {
		stream_order_record(stream, &(struct record){.change.kind = CHANGE_MARK}, false);
		root_state->confirm_mark = stream->applied;
		vector_copy(&root_state->confirm_mark_covers, &stream->streams->applied);
		root_want_stable(stream, root_state->confirm_mark, 0);
	}
	struct wire confirmed_moves = wire_writer();

	wire_vector(&confirmed_moves, &stream->confirmed_moves);
	route_send(stream->routes, asker,
		   &(struct message){.kind = MESSAGE_CONFIRMATION,
				     .stream = stream->id,
				     .confirmed_moves = buffer_slice(confirmed_moves.out)});
	buffer_unref(wire_finish(&confirmed_moves));
}

int confirmation_receive(struct stream *stream, peer_id from, struct slice bytes)
{
	struct wire wire = wire_reader(bytes);
	struct vector confirmed_moves = {0};

	wire_vector(&wire, &confirmed_moves);
	for (stream_id id = 1;
	     id <= confirmed_moves.count && wire_done(&wire) && from == stream->config->root; id++)
		vector_raise(&stream->confirmed_moves, (struct stamp){id, vector_get(&confirmed_moves, id)});
	vector_clear(&confirmed_moves);
	return wire_done(&wire) ? 0 : -EPROTO;
}

bool confirmation_ask(struct stream *stream, const struct inode *inode)
{
	if (stamp_equal(inode->arrived, inode->created) ||
	    vector_covers(&stream->confirmed_moves, inode->arrived))
		return true;
	if (stream->env->now >= stream->confirm_due) {
		stream->confirm_due = stream->env->now + ASK_INTERVAL;
		route_send(stream->routes, stream->config->root,
			   &(struct message){.kind = MESSAGE_GET_CONFIRMATION, .stream = stream->id});
	}
	return false;
}
