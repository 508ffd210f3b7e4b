/* Runs a subscription from its start to its end. */
#include "core/edge/host_client.h"
#include "core/hosting/update_flow.h"

#include <errno.h>
#include <stdlib.h>

#define RETRY_DELAY MILLISECONDS(100)
#define SILENCE_MAX SECONDS(30) /* How long a host may be silent while a subscription starts. */
/* After a start, how long to wait for the links to all possible hosts, as the first to come up may not be the
 * best. */
#define LINK_ALLOWANCE MILLISECONDS(300)
#define CANDIDATES_MAX 16 /* Members that an edge links to at once, to choose among them. */
#define CANDIDATE_TIME SECONDS(2)
/* An edge links to other possible hosts when its own has been silent this long, or when what it knows of a
 * root is this old. Some round trips are added. */
#define HOST_SILENT MILLISECONDS(600)
#define HOST_STALE MILLISECONDS(1500)
#define BEHIND_MAX SECONDS(3)             /* How long a host may bring nothing of what another peer has. */
#define ROUND_TRIP_GRAIN MILLISECONDS(10) /* Round trips are compared in steps of this size. */
#define REPORT_INTERVAL MILLISECONDS(100) /* Between two reports of the edges below this one. */
#define UNMOVABLE_MIN SECONDS(2)
#define UNMOVABLE_MAX SECONDS(3600)
#define INVENTORY_PARTS_AHEAD 4 /* Sent and not acknowledged. */
#define BATCH_BYTES_MAX (1024 * MIB)
#define FILES_MAX (1U << 17) /* With more files, the edge forgets those that it does not need. */

enum host_grade { HOST_GOOD, HOST_UNWELL, HOST_CANNOT_FETCH };

static void drop_parts(struct subscription *subscription)
{
	while (subscription->part_count)
		buffer_unref(subscription->parts[--subscription->part_count]);
	free(subscription->parts);
	subscription->parts = NULL;
	subscription->part_bytes = 0;
}

/* A handover that fails, as between two edges behind NAT, must not be tried without end. */
static void stay_with_member(struct host_client *client)
{
	struct subscription *subscription = client->subscription;
	usec now = client->env->now;

	subscription->unmovable_for =
		subscription->moved_at
			? LESSER(GREATER(2 * subscription->unmovable_for, UNMOVABLE_MIN), UNMOVABLE_MAX)
			: 0;
	subscription->unmovable_until =
		GREATER(subscription->unmovable_until, now + subscription->unmovable_for);
}

void host_client_unsubscribe(struct host_client *client, peer_id other)
{
	if (!other || other != client->subscription->host)
		return;
	if (!client->env->closing)
		subscription_send(client->subscription, (struct message){.kind = MESSAGE_UNSUBSCRIBE});
	drop_parts(client->subscription);
	hosting_close(client->hosting);
	checksums_clear(client->hosting->checksums);
	if (subscription_relayed(client->subscription))
		stay_with_member(client);
	client->subscription->avoided = other;
	if (client->contacts->is_edge)
		client->contacts->upstream = 0;
	client->subscription->due =
		client->env->now + (subscription_host(client->subscription) ? 0 : RETRY_DELAY);
	if (subscription_host(client->subscription))
		client->subscription->hostless_since = client->env->now;
	ZERO_FROM(client->subscription, struct subscription, stage);
	EACH_STREAM (client->streams, stream)
		tree_lose_host(stream);
	client->env->progress++;
}

/* A host passes on only content that it has stored. So a partial peer that is full serves as well as ever,
 * until it has no room for that. */
static enum host_grade grade_of(const struct host_client *client, peer_id other)
{
	const struct view *view = client->env->view;
	uint32_t condition = view_member(view, other)->condition;

	if (condition != CONDITION_FULL)
		return condition == CONDITION_WELL ? HOST_GOOD : HOST_UNWELL;
	if (space_lacks_room_for_reads(client->streams->space, other))
		return HOST_CANNOT_FETCH;
	return view_role(view, other)->holds_everything ? HOST_UNWELL : HOST_GOOD;
}

/* The host with the least cost is chosen. In order of weight, a good host is well, has not just failed, can
 * write, is a mirror, is near, and is not busy being a root. */
static uint64_t host_cost(const struct host_client *client, peer_id other)
{
	const struct contact *contact = contact_of(client->contacts, other);
	uint64_t roots = 0, rank = 2 * grade_of(client, other) + (other == client->subscription->avoided);

	EACH_LIVE_STREAM (client->streams, stream)
		roots += stream->config->root == other;
	rank = 2 * rank + !(contact->root_ready || contact->in_touch);
	rank = 2 * rank + (!view_role(client->env->view, other)->holds_everything);
	return (rank << 32) + ((uint64_t)(contact->least_round_trip / ROUND_TRIP_GRAIN) << 1) + (roots > 0);
}

/* From level 2 on an edge has no other link while all is well. Of many members it tries some at a time. */
static void link_to_candidates(struct host_client *client)
{
	struct subscription *subscription = client->subscription;
	const struct peer_list members = client->contacts->members;
	usec now = client->env->now, round_trip = 0;

	if (!client->contacts->is_edge || now < client->candidates_due)
		return;
	client->candidates_due = now + CANDIDATE_TIME / 2;
	for (uint32_t i = 0, first = env_random(client->env, GREATER(members.count, 1));
	     i < LESSER(members.count, CANDIDATES_MAX); i++) {
		peer_id member = members.ids[(first + i) % members.count];

		contacts_want(client->contacts, member, CANDIDATE_TIME);
		round_trip = GREATER(round_trip, contact_of(client->contacts, member)->round_trip);
	}
	if (!subscription->links_due) {
		client->linking_since = now;
		subscription->links_due = now + CANDIDATE_TIME / 2 + 5 * round_trip;
	}
}

/* The first link to come up may not be the one to the best host. */
static bool awaits_link(const struct host_client *client, peer_id other)
{
	const struct member *member = view_member(client->env->view, other);

	if (!member_in_trees(member) || member->state != MEMBER_UP || contacts_hear(client->contacts, other))
		return false;
	if (!client->contacts->is_edge)
		return client->env->now - client->env->started < LINK_ALLOWANCE;
	return contact_of(client->contacts, other)->active && contacts_reach(client->contacts, other) &&
	       client->env->now - client->linking_since < LINK_ALLOWANCE;
}

static peer_id choose_host(const struct host_client *client)
{
	uint64_t least = UINT64_MAX;
	peer_id chosen = 0;
	uint32_t ties = 0;

	EACH_PEER_IN (client->contacts->members, other) {
		if (awaits_link(client, other))
			return 0;
		if (!subscription_may_use(client->subscription, other) || host_cost(client, other) > least)
			continue;
		ties = host_cost(client, other) < least ? 1 : ties + 1;
		least = host_cost(client, other);
		if (env_random(client->env, ties) == 0)
			chosen = other;
	}
	return chosen;
}

static void subscribe(struct host_client *client)
{
	link_to_candidates(client);
	client->subscription->host = client->env->now >= client->subscription->due ? choose_host(client) : 0;
	if (!client->subscription->host) {
		client->subscription->hostless_since =
			client->subscription->avoided && subscription_may_use(client->subscription,
									      client->subscription->avoided)
				? client->subscription->hostless_since
				: client->env->now;
		return;
	}
	struct buffer *histories = history_offer_recent(client->streams);

	if (client->contacts->is_edge)
		client->contacts->upstream = client->subscription->host;
	contacts_hasten(client->contacts, client->subscription->host);
	client->subscription->stage = SUBSCRIPTION_STARTING;
	client->subscription->id = client->env->world->random(client->env->world);
	client->subscription->due = client->env->now + SILENCE_MAX;
	client->subscription->scan = (struct inventory_scan){0};
	client->subscription->files = 0;
	subscription_send(client->subscription,
			  (struct message){.kind = MESSAGE_SUBSCRIBE,
					   .subscribe = {buffer_slice(histories),
							 subscription_shares(client->subscription)}});
	buffer_unref(histories);
}

static void send_inventory(struct host_client *client)
{
	if (client->subscription->scan.stage == SCAN_DONE ||
	    client->subscription->inventory_sent >=
		    client->subscription->inventory_acked + INVENTORY_PARTS_AHEAD)
		return;
	struct wire items = wire_writer();

	inventory_write(client->inventory, &items);
	subscription_send(client->subscription,
			  (struct message){.kind = MESSAGE_INVENTORY,
					   .inventory.last = client->subscription->scan.stage == SCAN_DONE,
					   .inventory.items = buffer_slice(items.out)});
	buffer_unref(wire_finish(&items));
	client->subscription->inventory_sent++;
	env_wake(client->env, client->env->now);
}

static void send_ack(struct host_client *client)
{
	if (client->subscription->received == client->subscription->acked ||
	    client->env->disk->busy(client->env->disk))
		return;
	struct wire stamps = wire_writer();

	EACH_LIVE_STREAM (client->streams, stream)
		if (subscription_host(client->subscription) && client->env->view->level < LEVEL_2)
			wire_stamp(&stamps, &(struct stamp){stream->id, stream->applied});
	client->subscription->acked = client->subscription->received;
	subscription_send(client->subscription,
			  (struct message){.kind = MESSAGE_UPDATES_ACK,
					   .updates_ack.bytes = client->subscription->received,
					   .updates_ack.applied = buffer_slice(stamps.out)});
	buffer_unref(wire_finish(&stamps));
}

static void list_edges_below(struct hosted_edges *hosted, bool whole, struct wire *list)
{
	for (const struct id_map_entry *each = (whole ? hosted->all : hosted->changed).entries; each;
	     each = each->hh.next) {
		wire_u32(list, &(peer_id){(peer_id)each->id});
		wire_bool(list, &(bool){hosted_edges_get(hosted, (peer_id)each->id) != HOSTED_NOT});
	}
	id_map_clear(&hosted->changed);
}

/* After a handover this is also how the new host first hears from the edge, so it is repeated until a batch
 * comes. */
static void send_report(struct host_client *client)
{
	struct subscription *subscription = client->subscription;
	struct hosted_edges *hosted = client->hosting->hosted;
	struct hosted_report report = {.in_fleet = subscription->in_fleet,
				       .movable = !session_needed(client->streams->session) &&
						  !client->streams->session->id &&
						  client->env->now >= subscription->unmovable_until,
				       .whole = subscription->moved_at};

	if (report.in_fleet == subscription->reported.in_fleet &&
	    report.movable == subscription->reported.movable &&
	    (client->env->now < subscription->report_due ||
	     (!report.whole && !id_map_size(&hosted->changed))))
		return;
	struct wire edges = wire_writer(), card = wire_writer();

	subscription->reported = report;
	subscription->report_due = client->env->now + REPORT_INTERVAL;
	list_edges_below(hosted, report.whole, &edges);
	address_book_write(client->hosting->book, client->env->self, &card);
	report.edges = buffer_slice(edges.out);
	report.card = buffer_slice(card.out);
	subscription_send(subscription, (struct message){.kind = MESSAGE_HOSTED, .hosted = report});
	buffer_unref(wire_finish(&edges));
	buffer_unref(wire_finish(&card));
}

void host_client_run(struct host_client *client)
{
	if (client->subscription->stage == SUBSCRIPTION_TRIMMING &&
	    !client->env->disk->busy(client->env->disk)) {
		if (trim_run(client->trimmer, client->subscription->refusals > 1)) {
			client->subscription->stage = SUBSCRIPTION_NONE;
			client->subscription->files_kept = client->subscription->files;
			client->subscription->avoided = 0;
		}
		env_wake(client->env, client->env->now);
	}
	bool leaving = client->contacts->is_edge && client->streams->session->leaving;

	if (leaving || (subscription_relayed(client->subscription) &&
			(client->subscription->needs_member || session_needed(client->streams->session))))
		host_client_unsubscribe(client, client->subscription->host);
	if (!leaving && client->subscription->stage == SUBSCRIPTION_NONE)
		subscribe(client);
	if (subscription_host(client->subscription) && subscription_shares(client->subscription))
		send_report(client);
	if (client->subscription->stage == SUBSCRIPTION_STARTING)
		send_inventory(client);
	if (client->subscription->host)
		send_ack(client);
}

/* Whether the host has long brought nothing of a stream in which another possible host has more. */
static bool host_is_behind(struct host_client *client, struct stream *stream)
{
	bool behind = false;

	EACH_PEER_IN (client->contacts->members, other)
		behind |= vector_get(&contact_of(client->contacts, other)->applied, stream->id) >
				  stream->applied &&
			  other != client->subscription->host &&
			  subscription_may_use(client->subscription, other);
	return pull_stuck_for(stream, behind) > BEHIND_MAX &&
	       client->env->now - client->fetches->answered_at > BEHIND_MAX &&
	       !subscription_receiving(client->subscription);
}

static bool has_better_host(const struct host_client *client)
{
	enum host_grade present = grade_of(client, client->subscription->host);

	if (present == HOST_GOOD)
		return false;
	EACH_PEER_IN (client->contacts->members, other) {
		if (grade_of(client, other) >= present || !contact_of(client->contacts, other)->present ||
		    !view_role(client->env->view, other)->in_trees)
			continue;
		if (subscription_may_use(client->subscription, other))
			return true;
		contacts_want(client->contacts, other, CANDIDATE_TIME);
	}
	return false;
}

/* Whether the host may have failed, or be cut off from some of the others. */
static bool doubts_host(const struct host_client *client)
{
	const struct contact *host = contact_of(client->contacts, client->subscription->host);
	usec now = client->env->now, allowed = HOST_STALE + 4 * host->round_trip;

	if (client->subscription->moved_at || contacts_opening(client->contacts, host->id))
		return false;
	if (!host->in_touch ||
	    now - GREATER(host->heard_at, host->last_traffic) > HOST_SILENT + host->round_trip)
		return true;
	EACH_LIVE_STREAM (client->streams, stream)
		if (view_root_present(client->env->view, stream->config) &&
		    now - GREATER(stream->freshness.at, client->active_since) > allowed)
			return true;
	return false;
}

/* Call between two subscriptions, so that no batch is on its way about a file that the edge forgets. */
static void begin_trimming(struct subscription *subscription)
{
	subscription->stage = SUBSCRIPTION_TRIMMING;
	subscription->files = 0;
}

void host_client_tick(struct host_client *client)
{
	bool too_many_files =
		subscription_host(client->subscription) &&
		client->subscription->files > GREATER(FILES_MAX, 2 * client->subscription->files_kept);
	bool leave = too_many_files || (client->subscription->stage == SUBSCRIPTION_STARTING &&
					client->env->now > client->subscription->due);

	if (!client->subscription->host)
		return;
	neighbours_keep_fast(client->neighbours, client->subscription->host);
	if (client->contacts->is_edge)
		client->contacts->upstream = client->subscription->host;
	if (subscription_host(client->subscription) && doubts_host(client))
		link_to_candidates(client);
	else if (subscription_host(client->subscription))
		client->subscription->links_due = client->candidates_due = 0;
	leave |= has_better_host(client);
	EACH_LIVE_STREAM (client->streams, stream)
		leave |= subscription_host(client->subscription) && host_is_behind(client, stream);
	if (leave || !subscription_may_use(client->subscription, client->subscription->host))
		host_client_unsubscribe(client, client->subscription->host);
	if (too_many_files)
		begin_trimming(client->subscription);
}

static void move_to_next_host(struct host_client *client)
{
	struct subscription *subscription = client->subscription;
	peer_id host = subscription->next_host;

	if (host == client->env->self || !view_is_edge(client->env->view, host)) {
		host_client_unsubscribe(client, subscription->host);
		return;
	}
	subscription->host = client->contacts->upstream = host;
	subscription->id = subscription->next_id;
	subscription->next_host = 0;
	subscription->received = subscription->acked = 0;
	subscription->moved_at = client->active_since = client->env->now;
	subscription->report_due = 0;
	checksums_ask_anew(client->hosting->checksums);
	neighbours_keep_fast(client->neighbours, host);
	contacts_hasten(client->contacts, host);
}

static int apply_batch(struct host_client *client)
{
	int error = updates_apply(client->applier);

	drop_parts(client->subscription);
	if (error) {
		host_client_unsubscribe(client, client->subscription->host);
		return error == -EPROTO ? error : 0;
	}
	if (client->subscription->stage != SUBSCRIPTION_ACTIVE) {
		env_log(client->env, SEVERITY_INFO, "hosted by %s",
			view_name(client->env->view, client->subscription->host));
		client->subscription->stage = SUBSCRIPTION_ACTIVE;
		client->subscription->refusals = 0;
		client->active_since = client->env->now;
		pins_review_names(client->pins);
	}
	client->subscription->moved_at = 0;
	if (client->subscription->next_host)
		move_to_next_host(client);
	client->env->progress++;
	calls_deliver(client->calls);
	return 0;
}

/* Whether the host's heartbeats have overtaken its updates, which then wait in a slow link. */
static bool updates_are_late(const struct host_client *client)
{
	const struct contact *host = contact_of(client->contacts, client->subscription->host);

	EACH_LIVE_STREAM (client->streams, stream)
		if (vector_get(&host->applied, stream->id) > stream->applied)
			return true;
	return false;
}

int host_client_receive(struct host_client *client, peer_id from, const struct message *message)
{
	if (from != client->subscription->host || message->subscription_id != client->subscription->id) {
		if (message->kind == MESSAGE_UPDATES)
			route_send(client->routes, from,
				   &(struct message){.kind = MESSAGE_UNSUBSCRIBE,
						     .subscription_id = message->subscription_id});
		return 0;
	}
	if (message->kind == MESSAGE_UNSUBSCRIBE) {
		host_client_unsubscribe(client, from);
		if (message->too_large) {
			client->subscription->refusals++;
			begin_trimming(client->subscription);
		}
		return 0;
	}
	if (client->subscription->part_bytes > BATCH_BYTES_MAX ||
	    (message->updates.last && client->subscription->scan.stage != SCAN_DONE))
		return -EPROTO;
	client->subscription->parts = reallocate(
		client->subscription->parts, client->subscription->part_count + 1, sizeof(struct buffer *));
	client->subscription->parts[client->subscription->part_count++] = buffer_of(message->updates.bytes);
	client->subscription->part_bytes += message->updates.bytes.size + KIB;
	client->subscription->received += message->updates.bytes.size;
	client->subscription->inventory_acked = message->updates.inventory_parts;
	client->subscription->due = client->env->now + SILENCE_MAX;
	if (updates_are_late(client)) {
		fetch_note_slow_link(client->fetches, from);
		queries_note_slow_link(client->applier->queries);
	}
	return message->updates.last ? apply_batch(client) : 0;
}
