/* Gathers the riders of a heartbeat. */
#include "core/stream/riders.h"

#include "core/stream/feed.h"
#include "core/stream/tree.h"

static void append(struct wire *riders, const struct message *message)
{
	struct buffer *encoded = message_encode(message);
	struct slice bytes = buffer_slice(encoded);

	wire_slice(riders, &bytes, MESSAGE_MAX);
	buffer_unref(encoded);
}

void riders_compose(struct stream *stream, peer_id to, struct wire *riders)
{
	const struct tree_place *place = &stream->tree.place;
	struct child *child = tree_child(&stream->tree, to);
	struct message message;

	if (stream->tree.parent == to && feed_take_deferred_ack(stream, &message))
		append(riders, &message);
	if (!child || !child->knows_place ||
	    (child->told_replicas == place->replicas && child->told_partials == place->partials))
		return;
	child->told_replicas = place->replicas;
	child->told_partials = place->partials;
	append(riders,
	       &(struct message){.kind = MESSAGE_TREE_SIZE,
				 .stream = stream->id,
				 .join_id = child->join_id,
				 .place = {.replicas = place->replicas, .partials = place->partials}});
}
