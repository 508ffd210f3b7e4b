/* Accepts subscribers, and sends them their batches of updates. */
#include "core/hosting/update_flow.h"

#include "core/hosting/answers.h"
#include "core/hosting/serve.h"
#include "core/runtime/budget.h"
#include "core/stream/feed.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define BATCH_BYTES (256 * KIB)             /* A batch ends after the record that takes it past this. */
#define UNACKED_MAX (4 * MIB)               /* Bytes that are sent and not acknowledged. */
#define POSITIONS_INTERVAL MILLISECONDS(20) /* Between batches that bring only positions. */
/* The longest that updates wait for their records to go down the tree. */
#define HOLD_TIME MILLISECONDS(20)
#define STALL_TIME SECONDS(30) /* A subscriber that acknowledges nothing for this long has stalled. */
/* So has one for which more than FLOOD_BYTES that it did not ask for have waited this long. A new
 * subscription brings it up to date sooner, by the difference alone. */
#define FLOOD_TIME SECONDS(10)
#define FLOOD_BYTES (4 * MIB)
/* A subscriber's allowance is what it takes in this time plus two round trips, within these bounds. */
#define ALLOWANCE_TIME MILLISECONDS(250)
#define ALLOWANCE_MIN (128 * KIB)
#define ALLOWANCE_MAX (8 * MIB)
/* With 32 MiB queued, a query is ignored and must be repeated. */
#define ANSWERS_MAX(budget) ((budget) / 4)
#define SERVED_MAX(budget) ((budget) / 64) /* 2,097,152 files, to all subscribers together. */
/* SERVED_MAX is multiplied by this for an edge that was dropped for having too many files, and has found no
 * better host. */
#define TOO_LARGE_FACTOR 8
#define EDGES_BELOW_MAX 65536 /* Of one subscriber. */

/* The first batch stays open until the inventory is complete. */
void hosting_end_batch(struct hosting *hosting, struct subscriber *subscriber)
{
	if (subscriber->active)
		serve_positions(hosting, subscriber);
	if (subscriber->open_part.out->size || (subscriber->active && subscriber->mid_batch)) {
		subscriber_end_part(subscriber, subscriber->active);
		subscriber->positions_due = hosting->env->now + POSITIONS_INTERVAL;
	}
}

/* A subscriber can take positions only in epochs that its view has, so the parts wait for its view. */
static void send_parts(struct hosting *hosting, struct subscriber *subscriber)
{
	struct queued_part *part;

	while (!subscriber->adopted_at && (part = STAILQ_FIRST(&subscriber->parts)) &&
	       subscriber->sent - subscriber->acked < UNACKED_MAX &&
	       view_version_reaches(contact_of(hosting->contacts, subscriber->peer)->view,
				    hosting->streams->epochs_view)) {
		route_send_encoded(hosting->routes, subscriber->peer, LANE_BULK, part->message);
		STAILQ_REMOVE_HEAD(&subscriber->parts, link);
		subscriber->queued -= part->size;
		subscriber->sent += part->size;
		buffer_unref(part->message);
		free(part);
	}
	subscriber->queued_on_request = STAILQ_EMPTY(&subscriber->parts) ? 0 : subscriber->queued_on_request;
	if (!subscriber->timed_since && subscriber->sent > subscriber->acked) {
		subscriber->timed_since = hosting->env->now;
		subscriber->timed_from = subscriber->acked;
		subscriber->timed_to = subscriber->sent;
	}
}

bool hosting_flush(struct hosting *hosting, peer_id other)
{
	struct subscriber *subscriber = hosting_find(hosting, other);

	send_parts(hosting, subscriber);
	if (!subscriber->active || subscriber->overrun || !STAILQ_EMPTY(&subscriber->parts))
		return false;
	hosting_end_batch(hosting, subscriber);
	send_parts(hosting, subscriber);
	return STAILQ_EMPTY(&subscriber->parts) && !subscriber->overrun;
}

static bool positions_changed(const struct streams *streams, const struct subscriber *subscriber)
{
	for (stream_id id = 1; id <= streams->count; id++)
		if (vector_get(&streams->applied, id) != vector_get(&subscriber->sent_positions, id))
			return true;
	return subscriber->sent_place_changes != streams->place_changes;
}

/* Whether the records that this peer has ordered have left for at least one other member. */
static bool has_passed_on(const struct hosting *hosting, const struct stream *stream)
{
	for (const struct child *child = stream->tree.children;
	     child < stream->tree.children + stream->tree.child_count; child++)
		if (child->sent >= stream->applied && !route_backlog(hosting->routes, child->peer, LANE_DATA))
			return true;
	return !stream->root_state || !stream->tree.child_count;
}

/* A new root can pull records from a member, and not from an edge. So if an edge heard of a record first and
 * this peer then crashed, the record would be lost, and the edge's fsync would fail. */
static bool awaits_children(struct hosting *hosting)
{
	bool waits = false;

	EACH_LIVE_STREAM (hosting->streams, stream)
		waits |= !has_passed_on(hosting, stream);
	if (waits && !hosting->held_until)
		hosting->held_until = hosting->env->now + HOLD_TIME;
	if (!waits || hosting->env->now >= hosting->held_until) {
		hosting->held_until = 0;
		return false;
	}
	env_wake(hosting->env, hosting->held_until);
	return true;
}

void hosting_hasten_records(struct hosting *hosting)
{
	bool has_updates = false;

	for (uint32_t i = 0; i < hosting->count; i++)
		has_updates |= hosting->subscribers[i]->open_part.out->size > 0;
	if (has_updates)
		EACH_LIVE_STREAM (hosting->streams, stream)
			stream->tree.send_now = true;
}

void hosting_run(struct hosting *hosting)
{
	answers_run(hosting);
	if (hosting->count && awaits_children(hosting))
		return;
	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *subscriber = hosting->subscribers[i];
		bool has_updates = subscriber->open_part.out->size || subscriber->mid_batch;

		send_parts(hosting, subscriber);
		if (!has_updates && !positions_changed(hosting->streams, subscriber))
			continue;
		if (has_updates || hosting->env->now >= subscriber->positions_due)
			hosting_flush(hosting, subscriber->peer);
		else
			env_wake(hosting->env, subscriber->positions_due);
	}
}

void hosting_before_record(struct hosting *hosting, const struct record *record)
{
	struct entry displaced = {0};

	if (change_in_directory(&record->change) && hosting->count)
		replica_lookup(hosting->replica, record->change.file, record->change.name, &displaced);
	hosting->displaced = displaced.file;
	hosting->record_summed = false;
}

void hosting_note_record(struct hosting *hosting, const struct record *record)
{
	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *subscriber = hosting->subscribers[i];

		serve_record(hosting, subscriber, record, hosting->displaced);
		if (subscriber->open_part.out->size > BATCH_BYTES)
			hosting_end_batch(hosting, subscriber);
	}
}

void hosting_note_dropped(struct hosting *hosting, file_id file)
{
	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *subscriber = hosting->subscribers[i];

		if (id_map_get(&subscriber->served, file))
			subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_GONE, .file = file});
		id_map_set(&subscriber->served, file, 0);
	}
}

static void send_unsubscribe(struct routes *routes, peer_id to, uint64_t subscription_id, bool too_large)
{
	route_send(routes, to,
		   &(struct message){.kind = MESSAGE_UNSUBSCRIBE,
				     .subscription_id = subscription_id,
				     .too_large = too_large});
}

static void free_subscriber(struct subscriber *subscriber)
{
	for (struct queued_part *part = STAILQ_FIRST(&subscriber->parts), *next; part; part = next) {
		next = STAILQ_NEXT(part, link);
		buffer_unref(part->message);
		free(part);
	}
	buffer_unref(wire_finish(&subscriber->open_part));
	comparison_clear(&subscriber->comparison);
	id_map_clear(&subscriber->served);
	id_map_clear(&subscriber->below);
	vector_clear(&subscriber->sent_positions);

	free(subscriber);
}

static void remove_subscriber(struct hosting *hosting, uint32_t index)
{
	struct subscriber *subscriber = hosting->subscribers[index];

	assert(hosting->by_peer && (subscriber == hosting->by_peer) == !subscriber->hh.prev);
	HASH_DEL(hosting->by_peer, subscriber);
	hosting->subscribers[index] = hosting->subscribers[--hosting->count];
	if (subscriber->counted)
		hosted_edges_remove(hosting->hosted, subscriber->peer);
	for (const struct id_map_entry *each = subscriber->below.entries; each; each = each->hh.next)
		hosted_edges_remove(hosting->hosted, (peer_id)each->id);
	if (!hosting->env->closing) {
		if (subscriber->subscription_id)
			send_unsubscribe(hosting->routes, subscriber->peer, subscriber->subscription_id,
					 subscriber->overrun && !hosting->contacts->is_edge);
		for (const struct id_map_entry *each = subscriber->served.entries; each; each = each->hh.next)
			if (each->value & SERVED_FOLLOWED)
				hosting_review_follows(hosting, each->id);
	}
	free_subscriber(subscriber);
}

void hosting_unsubscribe(struct hosting *hosting, peer_id other)
{
	for (uint32_t i = hosting_has(hosting, other) ? hosting->count : 0; i-- > 0;)
		if (hosting->subscribers[i]->peer == other)
			remove_subscriber(hosting, i);
}

void hosting_close(struct hosting *hosting)
{
	while (hosting->count)
		remove_subscriber(hosting, hosting->count - 1);
	if (!hosting->env->closing)
		return;
	id_map_clear(&hosting->too_large);
	free(hosting->subscribers);
	free(hosting->deferred);
	hosting->subscribers = NULL;
	hosting->deferred = NULL;
}

static bool may_host(const struct hosting *hosting)
{
	const struct member *member = view_member(hosting->env->view, hosting->env->self);

	if (hosting->contacts->is_edge)
		return hosting->hooks->is_hosted(hosting);
	return member_in_trees(member) && member->state != MEMBER_REMOVED && !hosting->session->leaving &&
	       !hosting->session->identity.copied && replica_readable(hosting->replica);
}

static uint64_t count_served(const struct hosting *hosting)
{
	uint64_t count = 0;

	for (uint32_t i = 0; i < hosting->count; i++)
		count += id_map_size(&hosting->subscribers[i]->served);
	return count;
}

static bool stalled(const struct hosting *hosting, struct subscriber *subscriber)
{
	const struct queued_part *oldest = STAILQ_FIRST(&subscriber->parts);
	usec now = hosting->env->now;

	if (subscriber->sent == subscriber->acked && !oldest)
		subscriber->progressed_at = now;
	return subscriber->queued > subscriber->queued_on_request + budget_hosting(hosting->env) ||
	       now - subscriber->progressed_at >= STALL_TIME ||
	       (oldest && !subscriber->queued_on_request && subscriber->queued > FLOOD_BYTES &&
		now - oldest->queued_at > FLOOD_TIME);
}

void hosting_tick(struct hosting *hosting)
{
	uint64_t served = count_served(hosting);

	for (uint32_t i = hosting->count; i-- > 0;) {
		struct subscriber *subscriber = hosting->subscribers[i];
		uint64_t most = SERVED_MAX(budget_hosting(hosting->env)) *
				(id_map_get(&hosting->too_large, subscriber->peer) ? TOO_LARGE_FACTOR : 1);

		if (served > most && id_map_size(&subscriber->served) >= served / hosting->count) {
			id_map_set(&hosting->too_large, subscriber->peer, 1);
			subscriber->overrun = true;
		}
		neighbours_keep_fast(hosting->neighbours, subscriber->peer);
		hosting_count(hosting, subscriber);
		if (subscriber->overrun || stalled(hosting, subscriber))
			env_log(hosting->env, SEVERITY_WARNING, "%s %s, and must look for a host anew",
				address_book_name(hosting->book, subscriber->peer),
				subscriber->overrun ? "holds more than this peer can keep it up with"
						    : "has stalled");
		else if (may_host(hosting) &&
			 (subscriber->adopted_at
				  ? hosting->env->now - subscriber->adopted_at < HANDOVER_TIME
				  : contacts_hear(hosting->contacts, subscriber->peer) ||
					    contacts_opening(hosting->contacts, subscriber->peer)))
			continue;
		served -= id_map_size(&subscriber->served);
		remove_subscriber(hosting, i);
	}
}

static int receive_subscribe(struct hosting *hosting, peer_id from, const struct message *message)
{
	struct comparison comparison = {0};

	hosting_unsubscribe(hosting, from);
	int error = may_host(hosting) && !hosting->contacts->is_edge && hosting->count < SUBSCRIBERS_MAX &&
				    contacts_hear(hosting->contacts, from)
			    ? history_compare(hosting->streams, message->subscribe.histories, &comparison)
			    : -EBUSY;

	/* A host must not be behind its subscriber in any stream. */
	if (error || comparison.supplier_ahead) {
		comparison_clear(&comparison);
		send_unsubscribe(hosting->routes, from, message->subscription_id, false);
		return error == -EPROTO ? error : 0;
	}
	struct subscriber *subscriber =
		hosting_add(hosting, from, message->subscription_id, message->subscribe.shares);

	subscriber->comparison = comparison;
	serve_histories(hosting, subscriber);
	return 0;
}

static int receive_inventory(struct hosting *hosting, struct subscriber *subscriber,
			     const struct message *message)
{
	int error = subscriber->active ? -EPROTO
				       : serve_inventory(hosting, subscriber, message->inventory.items,
							 message->inventory.last);

	subscriber->inventory_parts++;
	subscriber->active |= message->inventory.last;
	subscriber_end_part(subscriber, false);
	subscriber->queued_on_request = subscriber->queued;
	return error;
}

/* A little data tells nothing of a link's speed unless it was late, so only lateness lowers the allowance. */
static void review_allowance(struct hosting *hosting, struct subscriber *subscriber)
{
	usec took = GREATER(hosting->env->now - subscriber->timed_since, 1);
	usec allowed = ALLOWANCE_TIME + 2 * contact_of(hosting->contacts, subscriber->peer)->least_round_trip;
	uint64_t in_time = (subscriber->acked - subscriber->timed_from) * (uint64_t)allowed / (uint64_t)took;

	subscriber->allowance = took > allowed ? GREATER(in_time, subscriber->allowance / 8)
					       : GREATER(in_time, subscriber->allowance);
	subscriber->allowance = LESSER(GREATER(subscriber->allowance, ALLOWANCE_MIN), ALLOWANCE_MAX);
	subscriber->timed_since = 0;
}

static int receive_ack(struct hosting *hosting, struct subscriber *subscriber, const struct message *message)
{
	if (message->updates_ack.bytes < subscriber->acked || message->updates_ack.bytes > subscriber->sent)
		return -EPROTO;
	subscriber->acked = message->updates_ack.bytes;
	subscriber->progressed_at = hosting->env->now;
	if (subscriber->timed_since && subscriber->acked >= subscriber->timed_to)
		review_allowance(hosting, subscriber);
	return 0;
}

static void receive_query(struct hosting *hosting, struct subscriber *subscriber,
			  const struct edge_query *query)
{
	size_t queued = subscriber->queued;

	if (query->kind == QUERY_UNFOLLOW)
		hosting_follow(hosting, subscriber->peer, query->file, false);
	else if (subscriber->active && queued < ANSWERS_MAX(budget_hosting(hosting->env)))
		answers_begin(hosting, subscriber, query);
	if (subscriber->queued > queued)
		subscriber->queued_on_request = GREATER(subscriber->queued_on_request, subscriber->queued);
}

static int receive_report(struct hosting *hosting, struct subscriber *subscriber,
			  const struct hosted_report *report)
{
	struct id_map former = report->whole ? subscriber->below : (struct id_map){0};
	struct wire wire = wire_reader(report->edges);

	subscriber->below = report->whole ? (struct id_map){0} : subscriber->below;
	/* One that subscribed below level 2 could not say that it shares. */
	if (!subscriber->shares && subscriber->counted) {
		hosted_edges_add(hosting->hosted, subscriber->peer, HOSTED_SHARING);
		hosted_edges_remove(hosting->hosted, subscriber->peer);
	}
	subscriber->shares = true;
	subscriber->in_fleet = report->in_fleet;
	subscriber->movable = subscriber->in_fleet && report->movable;
	subscriber->adopted_at = 0;
	while (wire.rest.size && !wire.failed) {
		peer_id edge;
		bool below;

		wire_u32(&wire, &edge);
		wire_bool(&wire, &below);
		if (!wire.failed && view_is_edge(hosting->env->view, edge) &&
		    id_map_size(&subscriber->below) < EDGES_BELOW_MAX)
			hosting_set_below(hosting, subscriber, edge, below);
	}
	for (const struct id_map_entry *each = former.entries; each; each = each->hh.next)
		hosted_edges_remove(hosting->hosted, (peer_id)each->id);
	id_map_clear(&former);
	return address_book_read(hosting->book, report->card, subscriber->peer) && !wire.failed ? 0 : -EPROTO;
}

int hosting_receive(struct hosting *hosting, peer_id from, const struct message *message)
{
	struct subscriber *subscriber = hosting_find(hosting, from);

	if (!view_role(hosting->env->view, from)->needs_host)
		return -EPROTO;
	if (message->kind == MESSAGE_SUBSCRIBE)
		return receive_subscribe(hosting, from, message);
	if (!subscriber || subscriber->subscription_id != message->subscription_id)
		return 0;
	if (message->kind == MESSAGE_INVENTORY)
		return receive_inventory(hosting, subscriber, message);
	if (message->kind == MESSAGE_UPDATES_ACK)
		return receive_ack(hosting, subscriber, message);
	if (message->kind == MESSAGE_HOSTED)
		return receive_report(hosting, subscriber, &message->hosted);
	if (message->kind == MESSAGE_UNSUBSCRIBE)
		hosting_unsubscribe(hosting, from);
	else
		receive_query(hosting, subscriber, &message->query);
	return 0;
}
