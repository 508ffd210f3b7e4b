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
static void seal(struct peer *peer, struct subscriber *subscriber)
{
	if (subscriber->active)
		serve_positions(peer, subscriber);
	if (subscriber->open.out->size || (subscriber->active && subscriber->midway)) {
		subscriber_seal_piece(subscriber, subscriber->active);
		subscriber->news_due = peer->now + NEWS_INTERVAL;
	}
}

/* A guest can take positions only in epochs that its view has. */
static void send_pieces(struct peer *peer, struct subscriber *subscriber)
{
	struct piece *piece;

	while ((piece = STAILQ_FIRST(&subscriber->pieces)) &&
	       subscriber->sent - subscriber->confirmed < AHEAD_MAX &&
	       view_version_reaches(contact_of(peer, subscriber->peer)->view, peer->epochs_view)) {
		route_send_encoded(peer, subscriber->peer, LANE_BULK, piece->message);
		STAILQ_REMOVE_HEAD(&subscriber->pieces, link);
		subscriber->queued -= piece->size;
		subscriber->sent += piece->size;
		buffer_unref(piece->message);
		free(piece);
	}
	subscriber->requested = STAILQ_EMPTY(&subscriber->pieces) ? 0 : subscriber->requested;
}

bool hosting_flush(struct peer *peer, peer_id other)
{
	struct subscriber *subscriber = hosting_find(peer, other);

	send_pieces(peer, subscriber);
	if (!subscriber->active || subscriber->overrun || !STAILQ_EMPTY(&subscriber->pieces))
		return false;
	seal(peer, subscriber);
	send_pieces(peer, subscriber);
	return STAILQ_EMPTY(&subscriber->pieces) && !subscriber->overrun;
}

static bool has_news(const struct peer *peer, const struct subscriber *subscriber)
{
	EACH_STREAM (peer, stream)
		if (stream->applied != vector_get(&subscriber->told, stream->id))
			return true;
	return subscriber->places_told != peer->hosting.places;
}

void hosting_run(struct peer *peer)
{
	for (uint32_t i = 0; i < peer->hosting.count; i++) {
		struct subscriber *subscriber = peer->hosting.subscribers[i];
		bool pressing = subscriber->open.out->size || subscriber->midway;

		send_pieces(peer, subscriber);
		if (!pressing && !has_news(peer, subscriber))
			continue;
		if (pressing || peer->now >= subscriber->news_due)
			hosting_flush(peer, subscriber->peer);
		else
			peer_wake(peer, subscriber->news_due);
	}
}

static bool holds_window(const struct subscriber *subscriber, stream_id stream)
{
	return vector_get(&subscriber->released, stream) < vector_get(&subscriber->owed, stream);
}

static void slide_window(struct peer *peer, struct stream *stream)
{
	position least = UINT64_MAX;

	for (uint32_t i = 0; i < peer->hosting.count; i++)
		if (holds_window(peer->hosting.subscribers[i], stream->id))
			least = LESSER(least,
				       vector_get(&peer->hosting.subscribers[i]->released, stream->id));
	stream->edges_released = least == UINT64_MAX ? 0 : least;
	feed_slide(stream);
	peer->progress++;
}

void hosting_note_record(struct peer *peer, struct stream *stream, const struct record *record,
			 file_id displaced)
{
	for (uint32_t i = 0; i < peer->hosting.count; i++) {
		struct subscriber *subscriber = peer->hosting.subscribers[i];

		if (serve_record(peer, subscriber, record, displaced) && subscriber->active) {
			if (!holds_window(subscriber, stream->id))
				vector_set(&subscriber->released, stream->id, record->previous);
			vector_set(&subscriber->owed, stream->id, record->stamp.at);
			if (!stream->edges_released)
				stream->edges_released = record->previous;
		}
		if (subscriber->open.out->size > BULLETIN_BYTES)
			seal(peer, subscriber);
	}
}

void hosting_note_drop(struct peer *peer, file_id file)
{
	for (uint32_t i = 0; i < peer->hosting.count; i++) {
		struct subscriber *subscriber = peer->hosting.subscribers[i];

		if (id_map_get(&subscriber->served, file))
			subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_GONE, .file = file});
		id_map_set(&subscriber->served, file, 0);
	}
}

static void send_parting(struct peer *peer, peer_id to, uint64_t number, bool too_large)
{
	route_send(peer, to,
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

static void dismiss_at(struct peer *peer, uint32_t index)
{
	struct subscriber *subscriber = peer->hosting.subscribers[index];

	peer->hosting.subscribers[index] = peer->hosting.subscribers[--peer->hosting.count];
	if (!peer->closing) {
		send_parting(peer, subscriber->peer, subscriber->subscription_id, subscriber->overrun);
		for (const struct id_map_entry *mark = subscriber->served.entries; mark; mark = mark->hh.next)
			if (mark->value & SERVED_FOLLOWED)
				hosting_review_follows(peer, mark->id);
		EACH_STREAM (peer, stream)
			if (holds_window(subscriber, stream->id))
				slide_window(peer, stream);
	}
	free_guest(subscriber);
}

void hosting_drop(struct peer *peer, peer_id other)
{
	for (uint32_t i = peer->hosting.count; i-- > 0;)
		if (peer->hosting.subscribers[i]->peer == other)
			dismiss_at(peer, i);
}

void hosting_close(struct peer *peer)
{
	while (peer->hosting.count)
		dismiss_at(peer, peer->hosting.count - 1);
	if (peer->closing)
		id_map_clear(&peer->hosting.too_large);
}

static bool may_host(const struct peer *peer)
{
	const struct member *member = view_member(peer->view, peer->self);

	return member_in_trees(member) && member->state != MEMBER_REMOVED && !peer->membership.leaving &&
	       !peer->membership.identity.copied && peer_readable(peer);
}

static uint64_t count_loans(const struct hosting *hosting)
{
	uint64_t count = 0;

	for (uint32_t i = 0; i < hosting->count; i++)
		count += id_map_size(&hosting->subscribers[i]->served);
	return count;
}

static bool stalled(const struct peer *peer, struct subscriber *subscriber)
{
	bool waited_for = false;

	if (subscriber->sent == subscriber->confirmed && STAILQ_EMPTY(&subscriber->pieces))
		subscriber->progressed = peer->now;
	EACH_STREAM (peer, stream)
		waited_for |= holds_window(subscriber, stream->id);
	return subscriber->queued > subscriber->requested + budget_hosting(peer) ||
	       peer->now - subscriber->progressed >=
		       (waited_for && !route_backlog(peer, subscriber->peer, LANE_BULK) ? STALL : SLOW_LINK);
}

void hosting_tick(struct peer *peer)
{
	struct hosting *hosting = &peer->hosting;
	uint64_t served = count_loans(hosting);

	for (uint32_t i = hosting->count; i-- > 0;) {
		struct subscriber *subscriber = hosting->subscribers[i];
		uint64_t most = LOANS_MAX(budget_hosting(peer)) *
				(id_map_get(&hosting->too_large, subscriber->peer) ? LOANS_TOLERATED : 1);

		if (served > most && id_map_size(&subscriber->served) >= served / hosting->count) {
			id_map_set(&hosting->too_large, subscriber->peer, 1);
			subscriber->overrun = true;
		}
		neighbours_keep_fast(peer, subscriber->peer);
		if (subscriber->overrun || stalled(peer, subscriber))
			peer_log(peer, SEVERITY_WARNING, "%s %s, and must look for a host anew",
				 view_name(peer->view, subscriber->peer),
				 subscriber->overrun ? "holds more than this peer can keep it up with"
						     : "has stalled");
		else if (may_host(peer) && peer_hears(peer, subscriber->peer))
			continue;
		served -= id_map_size(&subscriber->served);
		dismiss_at(peer, i);
	}
}

static int receive_arrival(struct peer *peer, peer_id from, const struct message *message)
{
	struct comparison comparison = {0};

	hosting_drop(peer, from);
	int error = may_host(peer) && peer->hosting.count < SUBSCRIBERS_MAX && peer_hears(peer, from)
			    ? history_compare(peer, message->histories, &comparison)
			    : -EBUSY;

	if (error || comparison.gains) {
		comparison_clear(&comparison);
		send_parting(peer, from, message->subscription_id, false);
		return error == -EPROTO ? error : 0;
	}
	struct subscriber *subscriber = peer->hosting.subscribers[peer->hosting.count++] =
		allocate(sizeof(*subscriber));

	*subscriber = (struct subscriber){.host = peer,
					  .peer = from,
					  .subscription_id = message->subscription_id,
					  .comparison = comparison,
					  .open = wire_writer(),
					  .progressed = peer->now,
					  .places_told = peer->hosting.places - 1};
	STAILQ_INIT(&subscriber->pieces);
	serve_histories(peer, subscriber);
	return 0;
}

static int receive_holdings(struct peer *peer, struct subscriber *subscriber, const struct message *message)
{
	int error = subscriber->active ? -EPROTO
				       : serve_inventory(peer, subscriber, message->inventory.items,
							 message->inventory.last);

	subscriber->inventory_parts++;
	subscriber->active |= message->inventory.last;
	subscriber_seal_piece(subscriber, false);
	subscriber->requested = subscriber->queued;
	return error;
}

static int receive_receipt(struct peer *peer, struct subscriber *subscriber, const struct message *message)
{
	struct slice stamps = message->updates_ack.applied;
	struct stamp stamp;

	if (message->updates_ack.bytes < subscriber->confirmed ||
	    message->updates_ack.bytes > subscriber->sent)
		return -EPROTO;
	subscriber->confirmed = message->updates_ack.bytes;
	subscriber->progressed = peer->now;
	while (stamps_next(&stamps, &stamp)) {
		if (holds_window(subscriber, stamp.stream)) {
			vector_raise(&subscriber->released, stamp);
			slide_window(peer, peer_stream(peer, stamp.stream));
		}
	}
	return 0;
}

static void receive_inquiry(struct peer *peer, struct subscriber *subscriber, const struct edge_query *query)
{
	size_t queued = subscriber->queued;

	if (query->kind == QUERY_UNFOLLOW)
		hosting_follow(peer, subscriber->peer, query->file, false);
	else if (subscriber->active && queued < ANSWERS_MAX(budget_hosting(peer)))
		serve_query(peer, subscriber, query);
	if (subscriber->queued > queued)
		subscriber->requested = GREATER(subscriber->requested, subscriber->queued);
}

int hosting_receive(struct peer *peer, peer_id from, const struct message *message)
{
	struct subscriber *subscriber = hosting_find(peer, from);

	if (!view_role(peer->view, from)->needs_host)
		return -EPROTO;
	if (message->kind == MESSAGE_SUBSCRIBE)
		return receive_arrival(peer, from, message);
	if (!subscriber || subscriber->subscription_id != message->subscription_id)
		return 0;
	if (message->kind == MESSAGE_INVENTORY)
		return receive_holdings(peer, subscriber, message);
	if (message->kind == MESSAGE_UPDATES_ACK)
		return receive_receipt(peer, subscriber, message);
	if (message->kind == MESSAGE_UNSUBSCRIBE)
		hosting_drop(peer, from);
	else
		receive_inquiry(peer, subscriber, &message->query);
	return 0;
}
