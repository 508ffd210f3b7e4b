/* The taker's side of a catch-up, stage by stage. */
#include "core/catchup/catchup.h"

#include "core/hosting/update_flow.h"
#include "core/peer/peer_state.h"
#include "core/proto/catchup_item.h"
#include "core/replica/inodes.h"
#include "core/stream/apply.h"

#include <errno.h>
#include <string.h>

#define RETRY MILLISECONDS(200)
#define SILENCE_MAX SECONDS(60) /* A supplier that finds nothing to send still says so every second. */
#define ROOM_RETRY SECONDS(5)   /* And a second for each 8 MiB that came in vain. */
#define PUT_OFF SECONDS(60)     /* After trouble that only an operator can end. */
#define OFFER_MAX (128 * MIB)   /* Over ten million epochs. */
#define SCAN_BUDGET 4096        /* Inodes in one run. */

bool peer_readable(const struct peer *peer)
{
	return peer->catchup.stage != CATCHUP_SWITCHING;
}

bool catchup_busy(const struct peer *peer)
{
	return peer->catchup.stage != CATCHUP_IDLE;
}

bool catchup_advancing(const struct peer *peer)
{
	return peer->catchup.stage == CATCHUP_SWITCHING ||
	       (peer->catchup.pieces > 0 && peer->catchup.stage != CATCHUP_DISCARDING);
}

void catchup_open(struct peer *peer)
{
	peer->catchup.stage =
		cells_flag(&peer->replica.cells, FLAG_SWITCHING) ? CATCHUP_SWITCHING : CATCHUP_DISCARDING;
}

void catchup_close(struct peer *peer)
{
	struct catchup *catchup = &peer->catchup;

	buffer_unref(catchup->offer);
	comparison_clear(&catchup->comparison);
	vector_clear(&catchup->applied);
	vector_clear(&catchup->metadata_only);
	rescue_clear(peer, &catchup->rescue);
	*catchup = (struct catchup){0};
}

static void tell(struct peer *peer, enum message_kind kind, struct wire *bytes)
{
	struct message message = {.kind = kind, .catchup_id = peer->catchup.id};

	if (bytes)
		message.catchup.bytes = buffer_slice(bytes->out);
	route_send(peer, peer->catchup.supplier, &message);
	if (bytes)
		buffer_unref(wire_finish(bytes));
}

/* Whichever way it went, each parent says again whether there is a gap. */
static void finish(struct peer *peer, usec pause)
{
	catchup_close(peer);
	peer->catchup.due = peer->now + pause;
	EACH_STREAM (peer, stream)
		if (stream->gap_at)
			tree_rewind(peer, stream);
	peer->progress++;
}

/* With `for_history`, asking the same peer again soon would end the same way. */
static void give_up(struct peer *peer, bool for_history)
{
	struct contact *supplier = contact_of(peer, peer->catchup.supplier);

	tell(peer, MESSAGE_CANCEL, NULL);
	EACH_STREAM (peer, stream)
		if (for_history && stream->root_state && stream->gap_at == peer->catchup.supplier)
			vector_set(&supplier->unusable, stream->id, vector_get(&supplier->has, stream->id));
	peer->catchup.avoided = for_history ? peer->catchup.supplier : 0;
	peer->catchup.stage = CATCHUP_DISCARDING;
	peer->catchup.pause = RETRY;
	peer_wake(peer, peer->now);
}

static void put_off(struct peer *peer, const char *why, usec pause)
{
	peer_log(peer, SEVERITY_ERROR, "this peer cannot catch up, as %s; it will try again", why);
	give_up(peer, false);
	peer->catchup.pause = LESSER(pause, PUT_OFF);
}

static bool needs_supplier(const struct catchup *catchup)
{
	return catchup->stage == CATCHUP_ASKING || catchup->stage == CATCHUP_SCANNING ||
	       catchup->stage == CATCHUP_RECEIVING;
}

void catchup_tick(struct peer *peer)
{
	const struct catchup *catchup = &peer->catchup;

	if (needs_supplier(catchup) &&
	    (!contact_of(peer, catchup->supplier)->linked || peer->now > catchup->due))
		give_up(peer, false);
}

/* The peer that reported the gap, or if that has just failed, any other that is ahead. */
static peer_id choose_supplier(struct peer *peer, const struct stream *stream)
{
	peer_id chosen = stream->gap_at;
	uint32_t seen = 1;

	for (peer_id other = 1;
	     other <= peer->contacts.count && stream->gap_at == peer->catchup.avoided && !stream->root_state;
	     other++)
		if (peer_hears(peer, other) && member_in_trees(view_member(peer->view, other)) &&
		    vector_get(&contact_of(peer, other)->has, stream->id) > stream->applied &&
		    peer_random(peer, ++seen) == 0)
			chosen = other;
	return chosen;
}

static void begin(struct peer *peer)
{
	struct catchup *catchup = &peer->catchup;
	const struct stream *chosen = NULL;
	uint32_t seen = 0;

	if (peer->now < catchup->due)
		return;
	EACH_STREAM (peer, stream)
		if (stream->gap_at && peer_random(peer, ++seen) == 0)
			chosen = stream;
	if (!chosen)
		return;
	catchup->stage = CATCHUP_ASKING;
	catchup->supplier = choose_supplier(peer, chosen);
	catchup->id = peer->world->random(peer->world);
	catchup->due = peer->now + SILENCE_MAX;
	tell(peer, MESSAGE_GET_OFFER, NULL);
}

static void append_to_offer(struct catchup *catchup, struct slice part)
{
	struct slice earlier = catchup->offer ? buffer_slice(catchup->offer) : slice_of_text("");
	struct buffer *offer = buffer_new(earlier.size + part.size);

	memcpy(mempcpy(offer->data, earlier.data, earlier.size), part.data, part.size);
	buffer_unref(catchup->offer);
	catchup->offer = offer;
}

static int receive_offer(struct peer *peer, const struct message *message)
{
	struct catchup *catchup = &peer->catchup;

	append_to_offer(catchup, message->catchup.bytes);
	if (message->catchup.more && catchup->offer->size < OFFER_MAX)
		return 0;
	int error = message->catchup.more
			    ? -EPROTO
			    : history_compare(peer, buffer_slice(catchup->offer), &catchup->comparison);

	if (error || !catchup->comparison.gains) {
		give_up(peer, error == -EBUSY || error == 0);
		return error == -EPROTO ? error : 0;
	}
	EACH_STREAM (peer, stream) {
		vector_set(&catchup->applied, stream->id, stream->applied);
		if (stamp_among(&catchup->comparison.own_lost, (struct stamp){stream->id, stream->touched}))
			session_end(peer); /* A lock may be among what is lost, so all are renewed. */
	}
	catchup->stage = CATCHUP_SCANNING;
	return 0;
}

int catchup_receive(struct peer *peer, peer_id from, const struct message *message)
{
	struct catchup *catchup = &peer->catchup;
	int error = 0;

	if (!needs_supplier(catchup) || from != catchup->supplier || message->catchup_id != catchup->id)
		return 0;
	catchup->due = peer->now + SILENCE_MAX;
	if (message->kind == MESSAGE_OFFER && catchup->stage == CATCHUP_ASKING)
		return receive_offer(peer, message);
	if (message->kind == MESSAGE_PIECE && catchup->stage == CATCHUP_RECEIVING) {
		uint64_t margin = peer->disk->margin;

		/* A small one may go deeper into the margin, as it may bring the removals that free it. */
		if (peer->disk->room(peer->disk) < margin / 4 * (catchup->bytes < margin / 8 ? 1 : 3)) {
			put_off(peer, "its disk is full", ROOM_RETRY + SECONDS(catchup->bytes / (8 * MIB)));
			return 0;
		}
		error = catchup->pieces - catchup->pieces_confirmed >= PIECES_AHEAD
				? -EPROTO
				: staging_add(peer, message->catchup.bytes);
		if (!error && message->catchup.last)
			catchup->stage = CATCHUP_RESCUING;
		if (!error)
			return 0;
	}
	give_up(peer, message->kind == MESSAGE_DECLINE && message->catchup.history_differs);
	return error;
}

/* Look for what lost records have touched, and then place the order. */
static void scan(struct peer *peer)
{
	struct catchup *catchup = &peer->catchup;
	struct comparison *comparison = &catchup->comparison;
	const struct vector *lost = &comparison->own_lost;
	struct wire doubts = wire_writer();
	struct inode inode;
	int budget = SCAN_BUDGET;

	for (; lost->count && budget > 0 && inode_next(&peer->replica, catchup->scanned, &inode); budget--) {
		uint64_t doubt = 2 * inode.id + stamp_among(lost, inode.stamp);

		/* A supplier that has not seen the file arrive has an older state than the one to go back to.
		 */
		if (doubt % 2 && !stamp_equal(last_surviving_move(lost, &inode), inode.created) &&
		    !vector_covers(&comparison->offered, last_surviving_move(lost, &inode))) {
			buffer_unref(wire_finish(&doubts));
			give_up(peer, true);
			return;
		}
		catchup->scanned = inode.id;
		if (doubt % 2 || stamp_among(lost, inode.named.stamp))
			wire_u64(&doubts, &doubt);
		if (rescue_wanted(lost, &inode))
			rescue_add(&catchup->rescue, inode.id);
	}
	tell(peer, MESSAGE_DIVERGED, &doubts);
	catchup->due = peer->now + SILENCE_MAX;
	peer_wake(peer, peer->now);
	if (budget == 0)
		return;
	struct wire order = wire_writer();
	struct vector wholes = {0};

	EACH_STREAM (peer, stream)
		vector_set(&wholes, stream->id, stream->whole);

	wire_vector(&order, &comparison->surviving);
	wire_vector(&order, &comparison->their_lost);
	wire_vector(&order, &wholes);
	vector_clear(&wholes);
	tell(peer, MESSAGE_GET_PIECES, &order);
	catchup->stage = CATCHUP_RECEIVING;
}

/* This replica went on while the pieces came. They still fit unless that changed what is lost. */
static bool pieces_fit(struct peer *peer)
{
	const struct catchup *catchup = &peer->catchup;
	const struct comparison *then = &catchup->comparison;
	struct comparison now;
	bool fit = history_compare(peer, buffer_slice(catchup->offer), &now) == 0;

	EACH_STREAM (peer, stream) {
		position lost = vector_get(&then->own_lost, stream->id);

		fit &= lost == vector_get(&now.own_lost, stream->id) &&
		       vector_get(&then->their_lost, stream->id) == vector_get(&now.their_lost, stream->id) &&
		       (!lost || stream->applied == vector_get(&catchup->applied, stream->id));
	}
	comparison_clear(&now);
	return fit;
}

/* Whether the pieces would leave a keeper without content of its stream. If that keeps it behind, it is
 * struck off, and can then take them. */
static bool pieces_too_hollow(const struct peer *peer)
{
	const struct catchup *catchup = &peer->catchup;

	EACH_STREAM (peer, stream) {
		position metadata_only = vector_get(&catchup->metadata_only, stream->id);

		if (metadata_only && config_has_keeper(stream->config, peer->self) &&
		    (metadata_only > GREATER(stream->applied, 1) ||
		     vector_get(&catchup->comparison.own_lost, stream->id)))
			return true;
	}
	return false;
}

static void begin_switch(struct peer *peer)
{
	struct catchup *catchup = &peer->catchup;

	if (catchup->rescue.failed) {
		put_off(peer, "that would overwrite changes which it could not save", PUT_OFF);
		return;
	}
	if (catchup->rescue.saved)
		peer_log(peer, SEVERITY_WARNING,
			 "saved %zu files with changes that the volume lost under rescued/ in the store",
			 catchup->rescue.saved);
	if (pieces_too_hollow(peer) || !pieces_fit(peer)) {
		give_up(peer, pieces_too_hollow(peer));
		return;
	}
	hosting_close(peer);
	peer->pins.need_review = peer->pins.any;
	catchup->stage = CATCHUP_SWITCHING;
	cells_set_flag(&peer->replica.cells, FLAG_SWITCHING, true);
	EACH_STREAM (peer, stream)
		if (vector_get(&catchup->comparison.own_lost, stream->id))
			stream_roll_back(peer, stream,
					 vector_get(&catchup->comparison.surviving, stream->id));
	reclaim_restart(peer);
	peer_wake(peer, peer->now);
}

static void take_staged(struct peer *peer)
{
	struct catchup *catchup = &peer->catchup;
	bool switching = catchup->stage == CATCHUP_SWITCHING;
	peer_id avoided = catchup->avoided;

	if (peer->disk->busy(peer->disk))
		return;
	peer_wake(peer, peer->now);
	if (staging_take(peer, switching) ||
	    (switching && staging_empty_orphans(peer, &catchup->orphan_scan)))
		return;
	if (switching) {
		cells_set_flag(&peer->replica.cells, FLAG_SWITCHING, false);
		peer_log(peer, SEVERITY_INFO, "caught up: %llu files and %llu bytes",
			 (unsigned long long)catchup->files, (unsigned long long)catchup->bytes);
	}
	finish(peer, catchup->pause);
	catchup->avoided = switching ? 0 : avoided;
}

void catchup_run(struct peer *peer)
{
	struct catchup *catchup = &peer->catchup;

	switch (catchup->stage) {
	case CATCHUP_IDLE:
		begin(peer);
		break;
	case CATCHUP_ASKING:
		break;
	case CATCHUP_SCANNING:
		scan(peer);
		break;
	case CATCHUP_RECEIVING:
		for (; catchup->pieces_confirmed < catchup->pieces && !peer->disk->busy(peer->disk);
		     catchup->pieces_confirmed++)
			tell(peer, MESSAGE_PIECE_ACK, NULL);
		break;
	case CATCHUP_RESCUING:
		if (rescue_run(peer, &catchup->rescue, &catchup->comparison.own_lost))
			begin_switch(peer);
		break;
	default:
		take_staged(peer);
	}
}
