#include "core/peer/state.h"

#include <errno.h>
#include <stdlib.h>

#define RETRY MILLISECONDS(100)
#define SILENCE_MAX SECONDS(30)          /* Of a host, during an arrival. */
#define START_ALLOWANCE SECONDS(2)       /* For links to come up. */
#define LINK_ALLOWANCE MILLISECONDS(300) /* For those to better hosts than the first. */
#define HOMELESS_MAX SECONDS(8)          /* Calls wait no longer for a host that will have this peer. */
#define BEHIND_MAX SECONDS(3)            /* For a host to bring something of what another peer has. */
#define NEARER MILLISECONDS(10)          /* Round trips that differ by less are alike. */
#define HOLDINGS_AHEAD 4
#define PIECES_BYTES_MAX (1024 * MIB)
#define FILES_MAX (1U << 17) /* With more, it forgets those that it does not need. */

peer_id guest_host(const struct peer *peer)
{
	return peer->stay.stage == STAY_SETTLED ? peer->stay.host : 0;
}

bool guest_receiving(const struct peer *peer)
{
	return peer->stay.piece_count > 0 && peer->now < peer->stay.due;
}

static bool is_fit(const struct peer *peer, peer_id other)
{
	const struct member *member = view_member(peer->view, other);

	return member_in_trees(member) && member->state != MEMBER_REMOVED &&
	       member->state != MEMBER_LEAVING && peer_hears(peer, other);
}

bool guest_may_attach(const struct peer *peer)
{
	const struct stay *stay = &peer->stay;

	if (stay->stage != STAY_NONE)
		return true;
	for (peer_id other = 1; other <= peer->view->member_count; other++)
		if (is_fit(peer, other))
			return peer->now - stay->homeless < HOMELESS_MAX;
	return peer->now - peer->started < START_ALLOWANCE;
}

static void tell(struct peer *peer, struct message message)
{
	message.number = peer->stay.number;
	route_send(peer, peer->stay.host, &message);
}

void guest_inquire(struct peer *peer, const struct inquiry *inquiry)
{
	if (guest_host(peer))
		tell(peer, (struct message){.kind = MESSAGE_INQUIRY, .inquiry = *inquiry});
}

static void drop_pieces(struct stay *stay)
{
	while (stay->piece_count)
		buffer_release(stay->pieces[--stay->piece_count]);
	free(stay->pieces);
	stay->pieces = NULL;
	stay->piece_bytes = 0;
}

void guest_part(struct peer *peer, peer_id other)
{
	struct stay *stay = &peer->stay;

	if (!other || other != stay->host)
		return;
	if (!peer->closing)
		tell(peer, (struct message){.kind = MESSAGE_PARTING});
	drop_pieces(stay);
	*stay = (struct stay){.shunned = other,
			      .due = peer->now + (guest_host(peer) ? 0 : RETRY),
			      .homeless = guest_host(peer) ? peer->now : stay->homeless,
			      .files = stay->files,
			      .files_kept = stay->files_kept,
			      .refusals = stay->refusals};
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
	uint64_t roots = 0, rank = other == peer->stay.shunned;

	EACH_STREAM (peer, stream)
		roots += stream->charter->root == other;
	rank = 2 * rank + !contact->reigns;
	rank = 2 * rank + (view_member(peer->view, other)->profile.role != ROLE_MIRROR);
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
		if (!is_fit(peer, other) || drawback(peer, other) > least)
			continue;
		alike = drawback(peer, other) < least ? 1 : alike + 1;
		least = drawback(peer, other);
		if (peer_dice(peer, alike) == 0)
			chosen = other;
	}
	return chosen;
}

static void arrive(struct peer *peer)
{
	struct stay *stay = &peer->stay;

	stay->host = peer->now >= stay->due ? choose_host(peer) : 0;
	if (!stay->host) {
		stay->homeless = stay->shunned && is_fit(peer, stay->shunned) ? stay->homeless : peer->now;
		return;
	}
	struct buffer *histories = history_offer_recent(peer);

	stay->stage = STAY_ARRIVING;
	stay->number = peer->world->random(peer->world);
	stay->due = peer->now + SILENCE_MAX;
	stay->stock = (struct stocktaking){0};
	stay->files = 0;
	tell(peer, (struct message){.kind = MESSAGE_ARRIVAL, .bytes = buffer_slice(histories)});
	buffer_release(histories);
}

static void send_holdings(struct peer *peer)
{
	struct stay *stay = &peer->stay;

	if (stay->stock.stage == STOCK_TAKEN || stay->holdings_sent >= stay->holdings_taken + HOLDINGS_AHEAD)
		return;
	struct wire holdings = wire_writer();

	borrow_take_stock(peer, &holdings);
	tell(peer, (struct message){.kind = MESSAGE_HOLDINGS,
				    .flag = stay->stock.stage == STOCK_TAKEN,
				    .bytes = buffer_slice(holdings.out)});
	buffer_release(wire_finish(&holdings));
	stay->holdings_sent++;
	peer_wake(peer, peer->now);
}

static void send_receipt(struct peer *peer)
{
	struct stay *stay = &peer->stay;

	if (stay->received == stay->receipted || peer->disk->busy(peer->disk))
		return;
	struct wire stamps = wire_writer();

	EACH_STREAM (peer, stream)
		if (guest_host(peer))
			wire_stamp(&stamps, &(struct stamp){stream->id, stream->applied});
	stay->receipted = stay->received;
	tell(peer, (struct message){
			   .kind = MESSAGE_RECEIPT, .at = stay->received, .bytes = buffer_slice(stamps.out)});
	buffer_release(wire_finish(&stamps));
}

void guest_run(struct peer *peer)
{
	struct stay *stay = &peer->stay;

	if (stay->stage == STAY_TRIMMING && !peer->disk->busy(peer->disk)) {
		if (borrow_trim(peer, stay->refusals > 1)) {
			stay->stage = STAY_NONE;
			stay->files_kept = stay->files;
			stay->shunned = 0;
		}
		peer_wake(peer, peer->now);
	}
	if (stay->stage == STAY_NONE)
		arrive(peer);
	if (stay->stage == STAY_ARRIVING)
		send_holdings(peer);
	if (stay->host)
		send_receipt(peer);
}

/* Whether the host has long brought nothing of a stream in which another has more. */
static bool left_behind(struct peer *peer, struct stream *stream)
{
	struct pull *pull = &stream->pull;
	bool behind = false;

	EACH_IN_ROLL (peer->contacts.linkable, other)
		behind |= vector_get(&contact_of(peer, other)->has, stream->id) > stream->applied &&
			  other != peer->stay.host && is_fit(peer, other);
	if (!behind || pull->from != stream->applied || !pull->behind_since)
		pull->behind_since = peer->now;
	pull->from = stream->applied;
	return peer->now - pull->behind_since > BEHIND_MAX &&
	       peer->now - peer->fetches.answered > BEHIND_MAX && !guest_receiving(peer);
}

/* Between two stays, so that no bulletin is on its way about a file that it forgets. */
static void begin_trimming(struct stay *stay)
{
	stay->stage = STAY_TRIMMING;
	stay->files = 0;
}

void guest_tick(struct peer *peer)
{
	struct stay *stay = &peer->stay;
	bool crowded = guest_host(peer) && stay->files > GREATER(FILES_MAX, 2 * stay->files_kept);
	bool leave = crowded || (stay->stage == STAY_ARRIVING && peer->now > stay->due);

	if (!stay->host)
		return;
	contact_engage(peer, stay->host);
	EACH_STREAM (peer, stream)
		leave |= guest_host(peer) && left_behind(peer, stream);
	if (leave || !is_fit(peer, stay->host))
		guest_part(peer, stay->host);
	if (crowded)
		begin_trimming(stay);
}

static int take_bulletin(struct peer *peer)
{
	struct stay *stay = &peer->stay;
	int error = borrow_apply(peer);

	drop_pieces(stay);
	if (error) {
		guest_part(peer, stay->host);
		return error == -EPROTO ? error : 0;
	}
	if (stay->stage != STAY_SETTLED) {
		peer_log(peer, SEVERITY_INFO, "hosted by %s", view_name(peer->view, stay->host));
		stay->stage = STAY_SETTLED;
		stay->refusals = 0;
		pins_review_names(peer);
	}
	peer->progress++;
	calls_deliver(peer);
	return 0;
}

int guest_receive(struct peer *peer, peer_id from, const struct message *message)
{
	struct stay *stay = &peer->stay;

	if (from != stay->host || message->number != stay->number) {
		if (message->kind == MESSAGE_BULLETIN)
			route_send(peer, from,
				   &(struct message){.kind = MESSAGE_PARTING, .number = message->number});
		return 0;
	}
	if (message->kind == MESSAGE_PARTING) {
		guest_part(peer, from);
		if (message->flag) {
			stay->refusals++;
			begin_trimming(stay);
		}
		return 0;
	}
	if (stay->piece_bytes > PIECES_BYTES_MAX || (message->flag && stay->stock.stage != STOCK_TAKEN))
		return -EPROTO;
	stay->pieces = reallocate(stay->pieces, stay->piece_count + 1, sizeof(struct buffer *));
	stay->pieces[stay->piece_count++] = buffer_of(message->bytes);
	stay->piece_bytes += message->bytes.size + KIB;
	stay->received += message->bytes.size;
	stay->holdings_taken = message->at;
	stay->due = peer->now + SILENCE_MAX;
	return message->flag ? take_bulletin(peer) : 0;
}
