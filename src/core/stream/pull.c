/* Asks other replicas for records, and answers them. */
#include "core/stream/pull.h"

#include "core/runtime/budget.h"
#include "core/stream/feed.h"

#include <errno.h>

#define PULL_TIMEOUT SECONDS(10) /* With no record arriving. */
/* How long the tree gets to bring what another peer has, before this one fetches it. */
#define PATIENCE_IN_TREE SECONDS(3)
#define PATIENCE_OUTSIDE SECONDS(1)

static peer_id best_source(const struct peer *peer, const struct stream *stream)
{
	position most = stream_received(stream);
	peer_id best = 0;

	for (peer_id other = 1; other <= peer->contacts.count; other++) {
		const struct contact *contact = contact_of(peer, other);
		position has = vector_get(&contact->has, stream->id);

		if (has <= most || epoch_of(has) > stream->epoch || !peer_hears(peer, other) ||
		    !member_in_trees(view_member(peer->view, other)) ||
		    (stream->root_state
			     ? has == vector_get(&contact->unusable, stream->id)
			     : stream->whole && !view_holds_whole(peer->view, stream->config, other)))
			continue;
		most = has;
		best = other;
	}
	return best;
}

bool pull_ask(struct peer *peer, struct stream *stream)
{
	struct pull *pull = &stream->pull;
	peer_id source = best_source(peer, stream);

	if (!source || pull->source || stream->gap_at || peer->now < pull->asked ||
	    stream->log.end_offset - log_offset(&stream->log, stream->next) > budget_ahead(peer) / 2)
		return source != 0;
	pull->source = source;
	pull->asked = peer->now;
	pull->from = stream_received(stream);
	route_send(peer, source,
		   &(struct message){.kind = MESSAGE_PULL,
				     .stream = stream->id,
				     .pull.after = pull->from,
				     .pull.needs_data = stream->whole});
	return true;
}

void pull_tick(struct peer *peer, struct stream *stream)
{
	struct pull *pull = &stream->pull;

	if (pull->source && (!peer_hears(peer, pull->source) || peer->now - pull->asked > PULL_TIMEOUT))
		pull->source = 0;
	if (stream->gap_at && !peer_hears(peer, stream->gap_at))
		tree_rewind(peer, stream);
	if (stream->tree.parent && stream->freshness.newest.head > stream_received(stream))
		neighbours_keep_fast(peer, stream->tree.parent);
	if (stream->root_state || !best_source(peer, stream)) {
		pull->behind_since = 0;
		return;
	}
	if (!pull->behind_since)
		pull->behind_since = peer->now;
	if (peer->now - pull->behind_since >
	    (stream->tree.place.bounded ? PATIENCE_IN_TREE : PATIENCE_OUTSIDE))
		pull_ask(peer, stream);
}

void pull_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message)
{
	struct pull *pull = &stream->pull;

	if (message->kind == MESSAGE_PULL) {
		position sent = message->pull.after;
		bool gap =
			feed_send(peer, stream, from, message->pull.needs_data ? NULL : &(struct id_map){0},
				  &sent, budget_ahead(peer) / 4, true) == -ERANGE;

		route_send(peer, from,
			   &(struct message){.kind = MESSAGE_PULLED,
					     .stream = stream->id,
					     .pull.after = message->pull.after,
					     .pull.gap = gap});
		return;
	}
	if (from != pull->source || message->pull.after != pull->from)
		return;
	pull->source = 0;
	if (stream_received(stream) != pull->from)
		return;
	/* What it has beyond here begins with a hollow write. */
	if (message->pull.gap && stream->whole && !view_holds_whole(peer->view, stream->config, from))
		vector_set(&contact_of(peer, from)->unusable, stream->id,
			   vector_get(&contact_of(peer, from)->has, stream->id));
	else if (message->pull.gap)
		stream->gap_at = from;
	pull->asked = peer->now + TICK; /* It brought nothing, so asking again at once would spin. */
}
