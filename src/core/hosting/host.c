#include "core/peer/state.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define BULLETIN_BYTES (256 * KIB)     /* One is sealed after the record that takes it past this. */
#define PIECE_BYTES (512 * KIB)        /* And a piece after any tiding that does. */
#define AHEAD_MAX (4 * MIB)            /* Sent and not confirmed. */
#define NEWS_INTERVAL MILLISECONDS(20) /* Between bulletins that bring only positions. */
#define STALL SECONDS(3)               /* With no receipt, while the window waits for one. */
#define SLOW_LINK SECONDS(30)

/* These follow from budget_hosting(). The figures are those of the default. */
#define BACKED_UP(budget) ((budget) / 16)    /* 8 MiB that are queued. */
#define ANSWERS_MAX(budget) ((budget) / 4)   /* With 32 MiB queued, an inquiry must be repeated later. */
#define ARRIVAL_LARGE(budget) ((budget) / 2) /* 64 MiB in the first bulletin. */
#define BULLETIN_MAX(budget) (6 * (budget))  /* 768 MiB, which an edge can still keep and apply. */
#define LOANS_MAX(budget) ((budget) / 64)    /* 2,097,152 files, to all guests. */
#define LOANS_TOLERATED 8                    /* Times as many, for an edge that has found no better host. */

struct piece {
	STAILQ_ENTRY(piece) link;
	struct buffer *message;
	size_t size; /* Of its tidings. */
};

static struct guest *find(const struct peer *peer, peer_id other)
{
	for (uint32_t i = 0; i < peer->hosting.count; i++)
		if (peer->hosting.guests[i]->peer == other)
			return peer->hosting.guests[i];
	return NULL;
}

bool hosting_has(const struct peer *peer, peer_id other)
{
	return find(peer, other);
}

static void seal_piece(struct guest *guest, bool last)
{
	struct buffer *tidings = wire_finish(&guest->open);
	struct piece *piece = allocate(sizeof(*piece));

	piece->size = tidings->size;
	piece->message = message_encode(&(struct message){.kind = MESSAGE_BULLETIN,
							  .number = guest->number,
							  .at = guest->holdings,
							  .flag = last && !guest->overrun,
							  .bytes = buffer_slice(tidings)});
	STAILQ_INSERT_TAIL(&guest->pieces, piece, link);
	guest->queued += piece->size;
	guest->midway = !last;
	guest->open = wire_writer();
	buffer_release(tidings);
}

uint64_t hosting_told(const struct guest *guest)
{
	return guest->sent + guest->queued + guest->open.out->size;
}

bool hosting_backed_up(const struct guest *guest)
{
	size_t budget = budget_hosting(guest->host);

	return guest->queued >= BACKED_UP(budget) ||
	       (!guest->settled && hosting_told(guest) >= ARRIVAL_LARGE(budget));
}

void hosting_tell(struct guest *guest, struct tiding tiding)
{
	guest->overrun |= (guest->settled ? guest->queued : hosting_told(guest)) >
			  BULLETIN_MAX(budget_hosting(guest->host));
	if (guest->overrun)
		return;
	tiding.asked = guest->asked;
	wire_tiding(&guest->open, &tiding);
	if (guest->open.out->size > PIECE_BYTES)
		seal_piece(guest, false);
}

/* Only between records. */
static void seal(struct peer *peer, struct guest *guest)
{
	if (guest->settled)
		lend_positions(peer, guest);
	if (guest->open.out->size || (guest->settled && guest->midway)) {
		seal_piece(guest, guest->settled);
		guest->news_due = peer->now + NEWS_INTERVAL;
	}
}

/* A guest can take positions only in epochs that its view has. */
static void send_pieces(struct peer *peer, struct guest *guest)
{
	struct piece *piece;

	while ((piece = STAILQ_FIRST(&guest->pieces)) && guest->sent - guest->confirmed < AHEAD_MAX &&
	       edition_reaches(contact_of(peer, guest->peer)->view, peer->epochs_view)) {
		route_send_encoded(peer, guest->peer, LANE_BULK, piece->message);
		STAILQ_REMOVE_HEAD(&guest->pieces, link);
		guest->queued -= piece->size;
		guest->sent += piece->size;
		buffer_release(piece->message);
		free(piece);
	}
	guest->requested = STAILQ_EMPTY(&guest->pieces) ? 0 : guest->requested;
}

bool hosting_update(struct peer *peer, peer_id other)
{
	struct guest *guest = find(peer, other);

	send_pieces(peer, guest);
	if (!guest->settled || guest->overrun || !STAILQ_EMPTY(&guest->pieces))
		return false;
	seal(peer, guest);
	send_pieces(peer, guest);
	return STAILQ_EMPTY(&guest->pieces) && !guest->overrun;
}

static bool has_news(const struct peer *peer, const struct guest *guest)
{
	EACH_STREAM (peer, stream)
		if (stream->applied != vector_get(&guest->told, stream->id))
			return true;
	return guest->places_told != peer->hosting.places;
}

void hosting_run(struct peer *peer)
{
	for (uint32_t i = 0; i < peer->hosting.count; i++) {
		struct guest *guest = peer->hosting.guests[i];
		bool pressing = guest->open.out->size || guest->midway;

		send_pieces(peer, guest);
		if (!pressing && !has_news(peer, guest))
			continue;
		if (pressing || peer->now >= guest->news_due)
			hosting_update(peer, guest->peer);
		else
			peer_wake(peer, guest->news_due);
	}
}

static bool holds_window(const struct guest *guest, stream_id stream)
{
	return vector_get(&guest->released, stream) < vector_get(&guest->owed, stream);
}

static void slide_window(struct peer *peer, struct stream *stream)
{
	position least = UINT64_MAX;

	for (uint32_t i = 0; i < peer->hosting.count; i++)
		if (holds_window(peer->hosting.guests[i], stream->id))
			least = LESSER(least, vector_get(&peer->hosting.guests[i]->released, stream->id));
	stream->guests_released = least == UINT64_MAX ? 0 : least;
	feed_slide(stream);
	peer->progress++;
}

void hosting_note_record(struct peer *peer, struct stream *stream, const struct record *record,
			 file_id displaced)
{
	for (uint32_t i = 0; i < peer->hosting.count; i++) {
		struct guest *guest = peer->hosting.guests[i];

		if (lend_record(peer, guest, record, displaced) && guest->settled) {
			if (!holds_window(guest, stream->id))
				vector_set(&guest->released, stream->id, record->previous);
			vector_set(&guest->owed, stream->id, record->stamp.at);
			if (!stream->guests_released)
				stream->guests_released = record->previous;
		}
		if (guest->open.out->size > BULLETIN_BYTES)
			seal(peer, guest);
	}
}

static void review_follows(struct peer *peer, file_id file)
{
	struct inode inode;

	if (replica_stat(&peer->replica, file, &inode) == 0 && S_ISREG(inode.mode) &&
	    peer_stream(peer, inode.stream))
		follow_review(peer, peer_stream(peer, inode.stream), file);
}

void hosting_note_drop(struct peer *peer, file_id file)
{
	for (uint32_t i = 0; i < peer->hosting.count; i++) {
		struct guest *guest = peer->hosting.guests[i];

		if (tally_get(&guest->loans, file))
			hosting_tell(guest, (struct tiding){.kind = TIDING_GONE, .file = file});
		tally_set(&guest->loans, file, 0);
	}
}

void hosting_follow(struct peer *peer, peer_id other, file_id file, bool on)
{
	struct guest *guest = find(peer, other);
	uint32_t loan = guest ? tally_get(&guest->loans, file) : 0;

	if (!loan || on == !!(loan & LOAN_FOLLOWED))
		return;
	tally_set(&guest->loans, file, loan ^ LOAN_FOLLOWED);
	review_follows(peer, file);
}

uint32_t hosting_followers(const struct peer *peer, file_id file, peer_id *out, uint32_t room)
{
	uint32_t count = 0;

	for (uint32_t i = 0; i < peer->hosting.count; i++) {
		const struct guest *guest = peer->hosting.guests[i];

		if ((tally_get(&guest->loans, file) & (LOAN_FOLLOWED | LOAN_LISTED)) && count++ < room)
			out[count - 1] = guest->peer;
	}
	return count;
}

static void send_parting(struct peer *peer, peer_id to, uint64_t number, bool too_large)
{
	route_send(peer, to, &(struct message){.kind = MESSAGE_PARTING, .number = number, .flag = too_large});
}

static void free_guest(struct guest *guest)
{
	for (struct piece *piece = STAILQ_FIRST(&guest->pieces), *next; piece; piece = next) {
		next = STAILQ_NEXT(piece, link);
		buffer_release(piece->message);
		free(piece);
	}
	buffer_release(wire_finish(&guest->open));
	comparison_clear(&guest->comparison);
	tally_clear(&guest->loans);
	vector_clear(&guest->told);
	vector_clear(&guest->owed);
	vector_clear(&guest->released);
	free(guest);
}

static void dismiss_at(struct peer *peer, uint32_t index)
{
	struct guest *guest = peer->hosting.guests[index];

	peer->hosting.guests[index] = peer->hosting.guests[--peer->hosting.count];
	if (!peer->closing) {
		send_parting(peer, guest->peer, guest->number, guest->overrun);
		for (const struct mark *mark = guest->loans.marks; mark; mark = mark->hh.next)
			if (mark->count & LOAN_FOLLOWED)
				review_follows(peer, mark->file);
		EACH_STREAM (peer, stream)
			if (holds_window(guest, stream->id))
				slide_window(peer, stream);
	}
	free_guest(guest);
}

void hosting_dismiss(struct peer *peer, peer_id other)
{
	for (uint32_t i = peer->hosting.count; i-- > 0;)
		if (peer->hosting.guests[i]->peer == other)
			dismiss_at(peer, i);
}

void hosting_close(struct peer *peer)
{
	while (peer->hosting.count)
		dismiss_at(peer, peer->hosting.count - 1);
	if (peer->closing)
		tally_clear(&peer->hosting.crowded_out);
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
		count += tally_size(&hosting->guests[i]->loans);
	return count;
}

static bool stalled(const struct peer *peer, struct guest *guest)
{
	bool waited_for = false;

	if (guest->sent == guest->confirmed && STAILQ_EMPTY(&guest->pieces))
		guest->progressed = peer->now;
	EACH_STREAM (peer, stream)
		waited_for |= holds_window(guest, stream->id);
	return guest->queued > guest->requested + budget_hosting(peer) ||
	       peer->now - guest->progressed >=
		       (waited_for && !route_backlog(peer, guest->peer, LANE_BULK) ? STALL : SLOW_LINK);
}

void hosting_tick(struct peer *peer)
{
	struct hosting *hosting = &peer->hosting;
	uint64_t loans = count_loans(hosting);

	for (uint32_t i = hosting->count; i-- > 0;) {
		struct guest *guest = hosting->guests[i];
		uint64_t most = LOANS_MAX(budget_hosting(peer)) *
				(tally_get(&hosting->crowded_out, guest->peer) ? LOANS_TOLERATED : 1);

		if (loans > most && tally_size(&guest->loans) >= loans / hosting->count) {
			tally_set(&hosting->crowded_out, guest->peer, 1);
			guest->overrun = true;
		}
		contact_engage(peer, guest->peer);
		if (guest->overrun || stalled(peer, guest))
			peer_log(peer, SEVERITY_WARNING, "%s %s, and must look for a host anew",
				 view_name(peer->view, guest->peer),
				 guest->overrun ? "holds more than this peer can keep it up with"
						: "has stalled");
		else if (may_host(peer) && peer_hears(peer, guest->peer))
			continue;
		loans -= tally_size(&guest->loans);
		dismiss_at(peer, i);
	}
}

static int receive_arrival(struct peer *peer, peer_id from, const struct message *message)
{
	struct comparison comparison = {0};

	hosting_dismiss(peer, from);
	int error = may_host(peer) && peer->hosting.count < GUESTS_MAX && peer_hears(peer, from)
			    ? history_compare(peer, message->bytes, &comparison)
			    : -EBUSY;

	if (error || comparison.gains) {
		comparison_clear(&comparison);
		send_parting(peer, from, message->number, false);
		return error == -EPROTO ? error : 0;
	}
	struct guest *guest = peer->hosting.guests[peer->hosting.count++] = allocate(sizeof(*guest));

	*guest = (struct guest){.host = peer,
				.peer = from,
				.number = message->number,
				.comparison = comparison,
				.open = wire_writer(),
				.progressed = peer->now,
				.places_told = peer->hosting.places - 1};
	STAILQ_INIT(&guest->pieces);
	lend_histories(peer, guest);
	return 0;
}

static int receive_holdings(struct peer *peer, struct guest *guest, const struct message *message)
{
	int error = guest->settled ? -EPROTO : lend_holdings(peer, guest, message->bytes, message->flag);

	guest->holdings++;
	guest->settled |= message->flag;
	seal_piece(guest, false);
	guest->requested = guest->queued;
	return error;
}

static int receive_receipt(struct peer *peer, struct guest *guest, const struct message *message)
{
	struct slice stamps = message->bytes;
	struct stamp stamp;

	if (message->at < guest->confirmed || message->at > guest->sent)
		return -EPROTO;
	guest->confirmed = message->at;
	guest->progressed = peer->now;
	while (stamps_next(&stamps, &stamp)) {
		if (holds_window(guest, stamp.stream)) {
			vector_raise(&guest->released, stamp);
			slide_window(peer, peer_stream(peer, stamp.stream));
		}
	}
	return 0;
}

static void receive_inquiry(struct peer *peer, struct guest *guest, const struct inquiry *inquiry)
{
	size_t queued = guest->queued;

	if (inquiry->kind == INQUIRY_UNFOLLOW)
		hosting_follow(peer, guest->peer, inquiry->file, false);
	else if (guest->settled && queued < ANSWERS_MAX(budget_hosting(peer)))
		lend_answer(peer, guest, inquiry);
	if (guest->queued > queued)
		guest->requested = GREATER(guest->requested, guest->queued);
}

int hosting_receive(struct peer *peer, peer_id from, const struct message *message)
{
	struct guest *guest = find(peer, from);

	if (view_member(peer->view, from)->profile.role != ROLE_EDGE)
		return -EPROTO;
	if (message->kind == MESSAGE_ARRIVAL)
		return receive_arrival(peer, from, message);
	if (!guest || guest->number != message->number)
		return 0;
	if (message->kind == MESSAGE_HOLDINGS)
		return receive_holdings(peer, guest, message);
	if (message->kind == MESSAGE_RECEIPT)
		return receive_receipt(peer, guest, message);
	if (message->kind == MESSAGE_PARTING)
		hosting_dismiss(peer, from);
	else
		receive_inquiry(peer, guest, &message->inquiry);
	return 0;
}
