/* Accepts subscribers, and sends them their batches of updates. */
#include "core/hosting/update_flow.h"

#include "core/hosting/serve.h"
#include "core/runtime/budget.h"
#include "core/stream/feed.h"

#include <errno.h>
#include <stdlib.h>

#define BULLETIN_BYTES (256 * KIB)     /* One is sealed after the record that takes it past this. */
#define AHEAD_MAX (4 * MIB)            /* Sent and not confirmed. */
#define NEWS_INTERVAL MILLISECONDS(20) /* Between bulletins that bring only positions. */
#define STALL SECONDS(3)               /* With no receipt, while the window waits for one. */
#define SLOW_LINK SECONDS(30)
#define ANSWERS_MAX(budget) ((budget) / 4) /* With 32 MiB queued, an inquiry must be repeated later. */
#define LOANS_MAX(budget) ((budget) / 64)  /* 2,097,152 files, to all guests. */
#define LOANS_TOLERATED 8                  /* Times as many, for an edge that has found no better host. */

/* Only between records. */
static void seal(struct hosting *hosting, struct subscriber *subscriber)
{
	if (subscriber->active)
		serve_positions(hosting, subscriber);
	if (subscriber->open.out->size || (subscriber->active && subscriber->midway)) {
		subscriber_seal_piece(subscriber, subscriber->active);
		subscriber->news_due = hosting->env->now + NEWS_INTERVAL;
	}
}

/* A guest can take positions only in epochs that its view has. */
static void send_pieces(struct hosting *hosting, struct subscriber *subscriber)
{
	struct piece *piece;

	while ((piece = STAILQ_FIRST(&subscriber->pieces)) &&
	       subscriber->sent - subscriber->confirmed < AHEAD_MAX &&
	       view_version_reaches(contact_of(hosting->contacts, subscriber->peer)->view,
				    hosting->streams->epochs_view)) {
		route_send_encoded(hosting->routes, subscriber->peer, LANE_BULK, piece->message);
		STAILQ_REMOVE_HEAD(&subscriber->pieces, link);
		subscriber->queued -= piece->size;
		subscriber->sent += piece->size;
		buffer_unref(piece->message);
		free(piece);
	}
	subscriber->requested = STAILQ_EMPTY(&subscriber->pieces) ? 0 : subscriber->requested;
}

bool hosting_flush(struct hosting *hosting, peer_id other)
{
	struct subscriber *subscriber = hosting_find(hosting, other);

	send_pieces(hosting, subscriber);
	if (!subscriber->active || subscriber->overrun || !STAILQ_EMPTY(&subscriber->pieces))
		return false;
	seal(hosting, subscriber);
	send_pieces(hosting, subscriber);
	return STAILQ_EMPTY(&subscriber->pieces) && !subscriber->overrun;
}

static bool has_news(const struct streams *streams, const struct subscriber *subscriber)
{
	EACH_STREAM (streams, stream)
		if (stream->applied != vector_get(&subscriber->told, stream->id))
			return true;
	return subscriber->places_told != streams->place_changes;
}

void hosting_run(struct hosting *hosting)
{
	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *subscriber = hosting->subscribers[i];
		bool pressing = subscriber->open.out->size || subscriber->midway;

		send_pieces(hosting, subscriber);
		if (!pressing && !has_news(hosting->streams, subscriber))
			continue;
		if (pressing || hosting->env->now >= subscriber->news_due)
			hosting_flush(hosting, subscriber->peer);
		else
			env_wake(hosting->env, subscriber->news_due);
	}
}

static bool holds_window(const struct subscriber *subscriber, stream_id stream)
{
	return vector_get(&subscriber->released, stream) < vector_get(&subscriber->owed, stream);
}

static void slide_window(struct hosting *hosting, struct stream *stream)
{
	position least = UINT64_MAX;

	for (uint32_t i = 0; i < hosting->count; i++)
		if (holds_window(hosting->subscribers[i], stream->id))
			least = LESSER(least, vector_get(&hosting->subscribers[i]->released, stream->id));
	feed_wait_for_edges(stream, least == UINT64_MAX ? 0 : least);
	feed_slide(stream);
	hosting->env->progress++;
}

void hosting_before_record(struct hosting *hosting, const struct record *record)
{
	struct entry displaced = {0};

	if (change_in_directory(&record->change) && hosting->count)
		replica_lookup(hosting->replica, record->change.file, record->change.name, &displaced);
	hosting->displaced = displaced.file;
}

void hosting_note_record(struct hosting *hosting, struct stream *stream, const struct record *record)
{
	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *subscriber = hosting->subscribers[i];

		if (serve_record(hosting, subscriber, record, hosting->displaced) && subscriber->active) {
			if (!holds_window(subscriber, stream->id))
				vector_set(&subscriber->released, stream->id, record->previous);
			vector_set(&subscriber->owed, stream->id, record->stamp.at);
			if (!stream->edges_released)
				feed_wait_for_edges(stream, record->previous);
		}
		if (subscriber->open.out->size > BULLETIN_BYTES)
			seal(hosting, subscriber);
	}
}

void hosting_note_drop(struct hosting *hosting, file_id file)
{
	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *subscriber = hosting->subscribers[i];

		if (id_map_get(&subscriber->served, file))
			subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_GONE, .file = file});
		id_map_set(&subscriber->served, file, 0);
	}
}

static void send_parting(struct routes *routes, peer_id to, uint64_t number, bool too_large)
{
	route_send(routes, to,
		   &(struct message){
			   .kind = MESSAGE_UNSUBSCRIBE, .subscription_id = number, .too_large = too_large});
}

static void free_guest(struct subscriber *subscriber)
{
	for (struct piece *piece = STAILQ_FIRST(&subscriber->pieces), *next; piece; piece = next) {
		next = STAILQ_NEXT(piece, link);
		buffer_unref(piece->message);
		free(piece);
	}
	buffer_unref(wire_finish(&subscriber->open));
	comparison_clear(&subscriber->comparison);
	id_map_clear(&subscriber->served);
	vector_clear(&subscriber->told);
	vector_clear(&subscriber->owed);
	vector_clear(&subscriber->released);
	free(subscriber);
}

static void dismiss_at(struct hosting *hosting, uint32_t index)
{
	struct subscriber *subscriber = hosting->subscribers[index];

	hosting->subscribers[index] = hosting->subscribers[--hosting->count];
	if (!hosting->env->closing) {
		send_parting(hosting->routes, subscriber->peer, subscriber->subscription_id,
			     subscriber->overrun);
		for (const struct id_map_entry *mark = subscriber->served.entries; mark; mark = mark->hh.next)
			if (mark->value & SERVED_FOLLOWED)
				hosting_review_follows(hosting, mark->id);
		EACH_STREAM (hosting->streams, stream)
			if (holds_window(subscriber, stream->id))
				slide_window(hosting, stream);
	}
	free_guest(subscriber);
}

void hosting_drop(struct hosting *hosting, peer_id other)
{
	for (uint32_t i = hosting->count; i-- > 0;)
		if (hosting->subscribers[i]->peer == other)
			dismiss_at(hosting, i);
}

void hosting_close(struct hosting *hosting)
{
	while (hosting->count)
		dismiss_at(hosting, hosting->count - 1);
	if (hosting->env->closing)
		id_map_clear(&hosting->too_large);
}

static bool may_host(const struct hosting *hosting)
{
	const struct member *member = view_member(hosting->env->view, hosting->env->self);

	return member_in_trees(member) && member->state != MEMBER_REMOVED && !hosting->session->leaving &&
	       !hosting->session->identity.copied && replica_readable(hosting->replica);
}

static uint64_t count_loans(const struct hosting *hosting)
{
	uint64_t count = 0;

	for (uint32_t i = 0; i < hosting->count; i++)
		count += id_map_size(&hosting->subscribers[i]->served);
	return count;
}

static bool stalled(const struct hosting *hosting, struct subscriber *subscriber)
{
	bool waited_for = false;

	if (subscriber->sent == subscriber->confirmed && STAILQ_EMPTY(&subscriber->pieces))
		subscriber->progressed = hosting->env->now;
	EACH_STREAM (hosting->streams, stream)
		waited_for |= holds_window(subscriber, stream->id);
	return subscriber->queued > subscriber->requested + budget_hosting(hosting->env) ||
	       hosting->env->now - subscriber->progressed >=
		       (waited_for && !route_backlog(hosting->routes, subscriber->peer, LANE_BULK)
				? STALL
				: SLOW_LINK);
}

void hosting_tick(struct hosting *hosting)
{
	uint64_t served = count_loans(hosting);

	for (uint32_t i = hosting->count; i-- > 0;) {
		struct subscriber *subscriber = hosting->subscribers[i];
		uint64_t most = LOANS_MAX(budget_hosting(hosting->env)) *
				(id_map_get(&hosting->too_large, subscriber->peer) ? LOANS_TOLERATED : 1);

		if (served > most && id_map_size(&subscriber->served) >= served / hosting->count) {
			id_map_set(&hosting->too_large, subscriber->peer, 1);
			subscriber->overrun = true;
		}
		neighbours_keep_fast(hosting->neighbours, subscriber->peer);
		if (subscriber->overrun || stalled(hosting, subscriber))
			env_log(hosting->env, SEVERITY_WARNING, "%s %s, and must look for a host anew",
				view_name(hosting->env->view, subscriber->peer),
				subscriber->overrun ? "holds more than this peer can keep it up with"
						    : "has stalled");
		else if (may_host(hosting) && contacts_hear(hosting->contacts, subscriber->peer))
			continue;
		served -= id_map_size(&subscriber->served);
		dismiss_at(hosting, i);
	}
}

static int receive_arrival(struct hosting *hosting, peer_id from, const struct message *message)
{
	struct comparison comparison = {0};

	hosting_drop(hosting, from);
	int error = may_host(hosting) && hosting->count < SUBSCRIBERS_MAX &&
				    contacts_hear(hosting->contacts, from)
			    ? history_compare(hosting->streams, message->histories, &comparison)
			    : -EBUSY;

	if (error || comparison.gains) {
		comparison_clear(&comparison);
		send_parting(hosting->routes, from, message->subscription_id, false);
		return error == -EPROTO ? error : 0;
	}
	struct subscriber *subscriber = hosting->subscribers[hosting->count++] =
		allocate(sizeof(*subscriber));

	*subscriber = (struct subscriber){.env = hosting->env,
					  .peer = from,
					  .subscription_id = message->subscription_id,
					  .comparison = comparison,
					  .open = wire_writer(),
					  .progressed = hosting->env->now,
					  .places_told = hosting->streams->place_changes - 1};
	STAILQ_INIT(&subscriber->pieces);
	serve_histories(hosting, subscriber);
	return 0;
}

static int receive_holdings(struct hosting *hosting, struct subscriber *subscriber,
			    const struct message *message)
{
	int error = subscriber->active ? -EPROTO
				       : serve_inventory(hosting, subscriber, message->inventory.items,
							 message->inventory.last);

	subscriber->inventory_parts++;
	subscriber->active |= message->inventory.last;
	subscriber_seal_piece(subscriber, false);
	subscriber->requested = subscriber->queued;
	return error;
}

static int receive_receipt(struct hosting *hosting, struct subscriber *subscriber,
			   const struct message *message)
{
	struct slice stamps = message->updates_ack.applied;
	struct stamp stamp;

	if (message->updates_ack.bytes < subscriber->confirmed ||
	    message->updates_ack.bytes > subscriber->sent)
		return -EPROTO;
	subscriber->confirmed = message->updates_ack.bytes;
	subscriber->progressed = hosting->env->now;
	while (stamps_next(&stamps, &stamp)) {
		if (holds_window(subscriber, stamp.stream)) {
			vector_raise(&subscriber->released, stamp);
			slide_window(hosting, streams_get(hosting->streams, stamp.stream));
		}
	}
	return 0;
}

static void receive_inquiry(struct hosting *hosting, struct subscriber *subscriber,
			    const struct edge_query *query)
{
	size_t queued = subscriber->queued;

	if (query->kind == QUERY_UNFOLLOW)
		hosting_follow(hosting, subscriber->peer, query->file, false);
	else if (subscriber->active && queued < ANSWERS_MAX(budget_hosting(hosting->env)))
		serve_query(hosting->replica, subscriber, query);
	if (subscriber->queued > queued)
		subscriber->requested = GREATER(subscriber->requested, subscriber->queued);
}

int hosting_receive(struct hosting *hosting, peer_id from, const struct message *message)
{
	struct subscriber *subscriber = hosting_find(hosting, from);

	if (!view_role(hosting->env->view, from)->needs_host)
		return -EPROTO;
	if (message->kind == MESSAGE_SUBSCRIBE)
		return receive_arrival(hosting, from, message);
	if (!subscriber || subscriber->subscription_id != message->subscription_id)
		return 0;
	if (message->kind == MESSAGE_INVENTORY)
		return receive_holdings(hosting, subscriber, message);
	if (message->kind == MESSAGE_UPDATES_ACK)
		return receive_receipt(hosting, subscriber, message);
	if (message->kind == MESSAGE_UNSUBSCRIBE)
		hosting_drop(hosting, from);
	else
		receive_inquiry(hosting, subscriber, &message->query);
	return 0;
}
