/* Asks other replicas for records, and answers them. */
#include "core/stream/pull.h"

#include "core/runtime/budget.h"
#include "core/stream/feed.h"

#include <errno.h>

#define PULL_TIMEOUT SECONDS(10) /* With no record arriving. */
/* How long the tree gets to bring what another peer has, before this peer pulls it. A peer whose place is
 * bounded can rely on the tree, and waits longer. */
#define PULL_AFTER_BOUNDED SECONDS(3)
#define PULL_AFTER_UNBOUNDED SECONDS(1)

static peer_id best_source(const struct stream *stream)
{
	position most = stream_received(stream);
	peer_id best = 0;

	for (peer_id other = 1; other <= stream->contacts->count; other++) {
		const struct contact *contact = contact_of(stream->contacts, other);
		position has = vector_get(&contact->applied, stream->id);

		if (has <= most || epoch_of(has) > stream->epoch || !contacts_hear(stream->contacts, other) ||
		    !member_in_trees(view_member(stream->env->view, other)) ||
		    (stream->root_state ? has == vector_get(&contact->unusable, stream->id)
					: stream->takes_data &&
						  !view_takes_data(stream->env->view, stream->config, other)))
			continue;
		most = has;
		best = other;
	}
	return best;
}

bool pull_ask(struct stream *stream)
{
	struct pull *pull = &stream->pull;
	peer_id source = best_source(stream);

	if (!source || pull->source || stream->catchup_source || stream->env->now < pull->asked ||
	    stream->log.end_offset - log_offset(&stream->log, stream->next_to_apply) >
		    budget_ahead(stream->env) / 2)
		return source != 0;
	pull->source = source;
	pull->asked = stream->env->now;
	pull->from = stream_received(stream);
	route_send(stream->routes, source,
		   &(struct message){.kind = MESSAGE_PULL,
				     .stream = stream->id,
				     .pull.after = pull->from,
				     .pull.needs_data = stream->takes_data});
	return true;
}

void pull_tick(struct stream *stream)
{
	struct pull *pull = &stream->pull;

	if (pull->source &&
	    (!contacts_hear(stream->contacts, pull->source) || stream->env->now - pull->asked > PULL_TIMEOUT))
		pull->source = 0;
	if (stream->catchup_source && !contacts_hear(stream->contacts, stream->catchup_source))
		tree_rewind(stream);
	if (stream->tree.parent && stream->freshness.newest.head > stream_received(stream))
		neighbours_keep_fast(stream->neighbours, stream->tree.parent);
	if (stream->root_state || !best_source(stream)) {
		pull->behind_since = 0;
		return;
	}
	if (!pull->behind_since)
		pull->behind_since = stream->env->now;
	if (stream->env->now - pull->behind_since >
	    (stream->tree.place.bounded ? PULL_AFTER_BOUNDED : PULL_AFTER_UNBOUNDED))
		pull_ask(stream);
}

void pull_receive(struct stream *stream, peer_id from, const struct message *message)
{
	struct pull *pull = &stream->pull;

	if (message->kind == MESSAGE_PULL) {
		position sent = message->pull.after;
		bool gap = feed_send(stream, from, message->pull.needs_data ? NULL : &(struct id_map){0},
				     &sent, budget_ahead(stream->env) / 4, true) == -ERANGE;

		route_send(stream->routes, from,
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
	/* A sender that does not hold the stream whole may report a gap because its next write is
	 * metadata-only. */
	if (message->pull.gap && stream->takes_data &&
	    !view_takes_data(stream->env->view, stream->config, from))
		contact_mark_unusable(contact_of(stream->contacts, from), stream->id);
	else if (message->pull.gap)
		stream->catchup_source = from;
	pull->asked =
		stream->env->now + TICK; /* The pull brought nothing; asking again at once would spin. */
}

usec pull_stuck_for(struct stream *stream, bool behind)
{
	struct pull *pull = &stream->pull;

	if (!behind || pull->from != stream->applied || !pull->behind_since)
		pull->behind_since = stream->env->now;
	pull->from = stream->applied;
	return stream->env->now - pull->behind_since;
}
