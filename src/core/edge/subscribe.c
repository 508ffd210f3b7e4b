/* Runs a subscription from its start to its end. */
#include "core/edge/subscribe.h"

#include "core/edge/apply_updates.h"
#include "core/edge/inventory.h"
#include "core/edge/trim.h"
#include "core/peer/peer_state.h"

#include <errno.h>
#include <stdlib.h>

#define RETRY MILLISECONDS(100)
#define SILENCE_MAX SECONDS(30)          /* Of a host, during an arrival. */
#define LINK_ALLOWANCE MILLISECONDS(300) /* For those to better hosts than the first. */
#define BEHIND_MAX SECONDS(3)            /* For a host to bring something of what another peer has. */
#define NEARER MILLISECONDS(10)          /* Round trips that differ by less are alike. */
#define HOLDINGS_AHEAD 4
#define PIECES_BYTES_MAX (1024 * MIB)
#define FILES_MAX (1U << 17) /* With more, it forgets those that it does not need. */

static void drop_pieces(struct subscription *subscription)
{
	while (subscription->piece_count)
		buffer_unref(subscription->pieces[--subscription->piece_count]);
	free(subscription->pieces);
	subscription->pieces = NULL;
	subscription->piece_bytes = 0;
}

void subscription_end(struct peer *peer, peer_id other)
{
	struct subscription *subscription = &peer->subscription;

	if (!other || other != subscription->host)
		return;
	if (!peer->closing)
		subscription_send(peer, (struct message){.kind = MESSAGE_UNSUBSCRIBE});
	drop_pieces(subscription);
	*subscription = (struct subscription){
		.avoided = other,
		.due = peer->now + (subscription_host(peer) ? 0 : RETRY),
		.hostless_since = subscription_host(peer) ? peer->now : subscription->hostless_since,
		.files = subscription->files,
		.files_kept = subscription->files_kept,
		.refusals = subscription->refusals};
	EACH_STREAM (peer, stream) {
		stream->tree.parent = 0;
		stream->tree.place.bounded = false;
		stream->pull.behind_since = 0;
	}
	peer->progress++;
}

/* Less is better: one that has not just failed, that can write, a mirror, a near one, and one that is not
 * busy being a root. */
static uint64_t drawback(const struct peer *peer, peer_id other)
{
	const struct contact *contact = contact_of(peer, other);
	uint64_t roots = 0, rank = other == peer->subscription.avoided;

	EACH_STREAM (peer, stream)
		roots += stream->config->root == other;
	rank = 2 * rank + !contact->root_ready;
	rank = 2 * rank + (!view_role(peer->view, other)->holds_everything);
	return (rank << 32) + ((uint64_t)(contact->least_round_trip / NEARER) << 1) + (roots > 0);
}

static peer_id choose_host(const struct peer *peer)
{
	uint64_t least = UINT64_MAX;
	peer_id chosen = 0;
	uint32_t alike = 0;

	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		const struct member *member = view_member(peer->view, other);

		if (member_in_trees(member) && member->state == MEMBER_UP && !peer_hears(peer, other) &&
		    peer->now - peer->started < LINK_ALLOWANCE)
			return 0;
		if (!subscription_may_use(peer, other) || drawback(peer, other) > least)
			continue;
		alike = drawback(peer, other) < least ? 1 : alike + 1;
		least = drawback(peer, other);
		if (peer_random(peer, alike) == 0)
			chosen = other;
	}
	return chosen;
}

static void arrive(struct peer *peer)
{
	struct subscription *subscription = &peer->subscription;

	subscription->host = peer->now >= subscription->due ? choose_host(peer) : 0;
	if (!subscription->host) {
		subscription->hostless_since =
			subscription->avoided && subscription_may_use(peer, subscription->avoided)
				? subscription->hostless_since
				: peer->now;
		return;
	}
	struct buffer *histories = history_offer_recent(peer);

	subscription->stage = SUBSCRIPTION_STARTING;
	subscription->id = peer->world->random(peer->world);
	subscription->due = peer->now + SILENCE_MAX;
	subscription->scan = (struct inventory_scan){0};
	subscription->files = 0;
	subscription_send(peer,
			  (struct message){.kind = MESSAGE_SUBSCRIBE, .histories = buffer_slice(histories)});
	buffer_unref(histories);
}

static void send_holdings(struct peer *peer)
{
	struct subscription *subscription = &peer->subscription;

	if (subscription->scan.stage == SCAN_DONE ||
	    subscription->inventory_sent >= subscription->inventory_acked + HOLDINGS_AHEAD)
		return;
	struct wire holdings = wire_writer();

	inventory_write(peer, &holdings);
	subscription_send(peer, (struct message){.kind = MESSAGE_INVENTORY,
						 .inventory.last = subscription->scan.stage == SCAN_DONE,
						 .inventory.items = buffer_slice(holdings.out)});
	buffer_unref(wire_finish(&holdings));
	subscription->inventory_sent++;
	peer_wake(peer, peer->now);
}

static void send_receipt(struct peer *peer)
{
	struct subscription *subscription = &peer->subscription;

	if (subscription->received == subscription->acked || peer->disk->busy(peer->disk))
		return;
	struct wire stamps = wire_writer();

	EACH_STREAM (peer, stream)
		if (subscription_host(peer))
			wire_stamp(&stamps, &(struct stamp){stream->id, stream->applied});
	subscription->acked = subscription->received;
	subscription_send(peer, (struct message){.kind = MESSAGE_UPDATES_ACK,
						 .updates_ack.bytes = subscription->received,
						 .updates_ack.applied = buffer_slice(stamps.out)});
	buffer_unref(wire_finish(&stamps));
}

void subscription_run(struct peer *peer)
{
	struct subscription *subscription = &peer->subscription;

	if (subscription->stage == SUBSCRIPTION_TRIMMING && !peer->disk->busy(peer->disk)) {
		if (trim_run(peer, subscription->refusals > 1)) {
			subscription->stage = SUBSCRIPTION_NONE;
			subscription->files_kept = subscription->files;
			subscription->avoided = 0;
		}
		peer_wake(peer, peer->now);
	}
	if (subscription->stage == SUBSCRIPTION_NONE)
		arrive(peer);
	if (subscription->stage == SUBSCRIPTION_STARTING)
		send_holdings(peer);
	if (subscription->host)
		send_receipt(peer);
}

/* Whether the host has long brought nothing of a stream in which another has more. */
static bool left_behind(struct peer *peer, struct stream *stream)
{
	struct pull *pull = &stream->pull;
	bool behind = false;

	EACH_PEER_IN(peer->contacts.linkable, other)
	behind |= vector_get(&contact_of(peer, other)->has, stream->id) > stream->applied &&
		  other != peer->subscription.host && subscription_may_use(peer, other);
	if (!behind || pull->from != stream->applied || !pull->behind_since)
		pull->behind_since = peer->now;
	pull->from = stream->applied;
	return peer->now - pull->behind_since > BEHIND_MAX &&
	       peer->now - peer->fetches.answered > BEHIND_MAX && !subscription_receiving(peer);
}

/* Between two stays, so that no bulletin is on its way about a file that it forgets. */
static void begin_trimming(struct subscription *subscription)
{
	subscription->stage = SUBSCRIPTION_TRIMMING;
	subscription->files = 0;
}

void subscription_tick(struct peer *peer)
{
	struct subscription *subscription = &peer->subscription;
	bool crowded = subscription_host(peer) &&
		       subscription->files > GREATER(FILES_MAX, 2 * subscription->files_kept);
	bool leave =
		crowded || (subscription->stage == SUBSCRIPTION_STARTING && peer->now > subscription->due);

	if (!subscription->host)
		return;
	neighbours_keep_fast(peer, subscription->host);
	EACH_STREAM (peer, stream)
		leave |= subscription_host(peer) && left_behind(peer, stream);
	if (leave || !subscription_may_use(peer, subscription->host))
		subscription_end(peer, subscription->host);
	if (crowded)
		begin_trimming(subscription);
}

static int take_bulletin(struct peer *peer)
{
	struct subscription *subscription = &peer->subscription;
	int error = updates_apply(peer);

	drop_pieces(subscription);
	if (error) {
		subscription_end(peer, subscription->host);
		return error == -EPROTO ? error : 0;
	}
	if (subscription->stage != SUBSCRIPTION_ACTIVE) {
		peer_log(peer, SEVERITY_INFO, "hosted by %s", view_name(peer->view, subscription->host));
		subscription->stage = SUBSCRIPTION_ACTIVE;
		subscription->refusals = 0;
		pins_review_names(peer);
	}
	peer->progress++;
	calls_deliver(peer);
	return 0;
}

int subscription_receive(struct peer *peer, peer_id from, const struct message *message)
{
	struct subscription *subscription = &peer->subscription;

	if (from != subscription->host || message->subscription_id != subscription->id) {
		if (message->kind == MESSAGE_UPDATES)
			route_send(peer, from,
				   &(struct message){.kind = MESSAGE_UNSUBSCRIBE,
						     .subscription_id = message->subscription_id});
		return 0;
	}
	if (message->kind == MESSAGE_UNSUBSCRIBE) {
		subscription_end(peer, from);
		if (message->too_large) {
			subscription->refusals++;
			begin_trimming(subscription);
		}
		return 0;
	}
	if (subscription->piece_bytes > PIECES_BYTES_MAX ||
	    (message->updates.last && subscription->scan.stage != SCAN_DONE))
		return -EPROTO;
	subscription->pieces =
		reallocate(subscription->pieces, subscription->piece_count + 1, sizeof(struct buffer *));
	subscription->pieces[subscription->piece_count++] = buffer_of(message->updates.bytes);
	subscription->piece_bytes += message->updates.bytes.size + KIB;
	subscription->received += message->updates.bytes.size;
	subscription->inventory_acked = message->updates.inventory_parts;
	subscription->due = peer->now + SILENCE_MAX;
	return message->updates.last ? take_bulletin(peer) : 0;
}
