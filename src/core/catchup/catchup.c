/* Implements the taker's side of a catch-up, stage by stage. */
#include "core/catchup/catchup.h"

#include "core/hosting/update_flow.h"
#include "core/proto/catchup_item.h"
#include "core/replica/inodes.h"
#include "core/stream/apply.h"

#include <errno.h>
#include <string.h>

#define RETRY_DELAY MILLISECONDS(200)
/* How long a supplier may be silent. One that finds nothing to send still says so every second. */
#define SILENCE_MAX SECONDS(60)
#define DISK_FULL_DELAY SECONDS(5)      /* Plus a second for each 8 MiB that came in vain. */
#define POSTPONE_MAX SECONDS(60)        /* The pause after trouble that only an operator can end. */
#define OFFER_MAX (128 * MIB)           /* Bytes, enough for over ten million epochs. */
#define OPTIONAL_CONTENT_MAX (32 * MIB) /* What a short absence has missed comes with the pieces. */
#define CONDITION_TIMEOUT SECONDS(3)    /* For the council to have this peer as behind. */
#define SCAN_BUDGET 4096                /* Inodes in one run. */

bool catchup_busy(const struct catchup *catchup)
{
	return catchup->stage != CATCHUP_IDLE;
}

bool catchup_advancing(const struct catchup *catchup)
{
	return catchup->stage == CATCHUP_SWITCHING ||
	       (catchup->staging->pieces > 0 && catchup->stage != CATCHUP_DISCARDING);
}

bool catchup_skips_content(const struct catchup *catchup)
{
	if (catchup->stage != CATCHUP_RECEIVING && catchup->stage != CATCHUP_RESCUING)
		return false;
	EACH_LIVE_STREAM (catchup->streams, stream)
		if (stream->whole && !config_has_keeper(stream->config, catchup->env->self) &&
		    vector_get(&catchup->staging->metadata_only, stream->id))
			return true;
	return false;
}

bool catchup_lacks_room(const struct catchup *catchup)
{
	return catchup->env->now < catchup->lacks_room_until;
}

void catchup_open(struct catchup *catchup)
{
	catchup->stage = !replica_readable(catchup->replica) ? CATCHUP_SWITCHING : CATCHUP_DISCARDING;
}

void catchup_close(struct catchup *catchup)
{
	buffer_unref(catchup->offer);
	comparison_clear(&catchup->comparison);
	vector_clear(&catchup->applied);
	staging_reset(catchup->staging);
	rescue_clear(catchup->rescue);
	ZERO_FROM(catchup, struct catchup, stage);
}

/* `bytes` may be NULL. If it is not, this finishes it. */
static void send_to_supplier(struct catchup *catchup, enum message_kind kind, struct wire *bytes)
{
	struct message message = {.kind = kind, .catchup_id = catchup->id};

	if (bytes)
		message.catchup.bytes = buffer_slice(bytes->out);
	route_send(catchup->routes, catchup->supplier, &message);
	if (bytes)
		buffer_unref(wire_finish(bytes));
}

/* End the catch-up. Whether or not it has succeeded, each parent is asked again whether there is a gap. */
static void finish(struct catchup *catchup, usec pause)
{
	catchup_close(catchup);
	catchup->due = catchup->env->now + pause;
	EACH_STREAM (catchup->streams, stream)
		if (stream->catchup_source)
			tree_rewind(stream);
	catchup->env->progress++;
}

/* Cancel the catch-up. With `history_differs`, asking the same peer again soon would end the same way. */
static void give_up(struct catchup *catchup, bool history_differs)
{
	struct contact *supplier = contact_of(catchup->contacts, catchup->supplier);

	send_to_supplier(catchup, MESSAGE_CANCEL, NULL);
	EACH_STREAM (catchup->streams, stream)
		if (history_differs && stream->root_state && stream->catchup_source == catchup->supplier)
			contact_mark_unusable(supplier, stream->id);
	catchup->avoided = history_differs ? catchup->supplier : 0;
	catchup->stage = CATCHUP_DISCARDING;
	catchup->pause = RETRY_DELAY;
	env_wake(catchup->env, catchup->env->now);
}

static void postpone(struct catchup *catchup, const char *why, usec pause)
{
	env_log(catchup->env, SEVERITY_ERROR, "this peer cannot catch up, as %s; it will try again", why);
	give_up(catchup, false);
	catchup->pause = LESSER(pause, POSTPONE_MAX);
}

static bool needs_supplier(const struct catchup *catchup)
{
	return catchup->stage == CATCHUP_AWAITING_OFFER || catchup->stage == CATCHUP_SCANNING ||
	       catchup->stage == CATCHUP_RECEIVING;
}

void catchup_tick(struct catchup *catchup)
{
	if (needs_supplier(catchup) && (!contact_of(catchup->contacts, catchup->supplier)->has_route ||
					catchup->env->now > catchup->due))
		give_up(catchup, false);
}

/* The peer that reported the gap, or if that one has just failed, any peer that is ahead. */
static peer_id choose_supplier(struct catchup *catchup, const struct stream *stream)
{
	peer_id chosen = stream->catchup_source;
	uint32_t candidates = 1;

	for (peer_id other = 1; other <= catchup->contacts->count &&
				stream->catchup_source == catchup->avoided && !stream->root_state;
	     other++)
		if (contacts_hear(catchup->contacts, other) &&
		    member_in_trees(view_member(catchup->env->view, other)) &&
		    vector_get(&contact_of(catchup->contacts, other)->applied, stream->id) >
			    stream->applied &&
		    env_random(catchup->env, ++candidates) == 0)
			chosen = other;
	return chosen;
}

static void begin_if_needed(struct catchup *catchup)
{
	const struct stream *chosen = NULL;
	uint32_t candidates = 0;

	if (catchup->env->now < catchup->due)
		return;
	EACH_BUSY_STREAM (catchup->streams, stream)
		if (stream->catchup_source && env_random(catchup->env, ++candidates) == 0)
			chosen = stream;
	if (!chosen)
		return;
	catchup->stage = CATCHUP_AWAITING_OFFER;
	catchup->supplier = choose_supplier(catchup, chosen);
	catchup->id = catchup->env->world->random(catchup->env->world);
	catchup->due = catchup->env->now + SILENCE_MAX;
	send_to_supplier(catchup, MESSAGE_GET_OFFER, NULL);
}

static void append_to_offer(struct catchup *catchup, struct slice part)
{
	struct slice earlier = catchup->offer ? buffer_slice(catchup->offer) : slice_of_text("");
	struct buffer *offer = buffer_new(earlier.size + part.size);

	memcpy(mempcpy(offer->data, earlier.data, earlier.size), part.data, part.size);
	buffer_unref(catchup->offer);
	catchup->offer = offer;
}

static int receive_offer(struct catchup *catchup, const struct message *message)
{
	append_to_offer(catchup, message->catchup.bytes);
	if (message->catchup.more && catchup->offer->size < OFFER_MAX)
		return 0;
	int error = message->catchup.more ? -EPROTO
					  : history_compare(catchup->streams, buffer_slice(catchup->offer),
							    &catchup->comparison);

	if (error || !catchup->comparison.supplier_ahead) {
		give_up(catchup, error == -EBUSY || error == 0);
		return error == -EPROTO ? error : 0;
	}
	EACH_STREAM (catchup->streams, stream) {
		vector_set(&catchup->applied, stream->id, stream->applied);
		/* A lock may be among what is lost. A new session has all locks renewed. */
		if (stamp_is_lost(&catchup->comparison.own_lost,
				  (struct stamp){stream->id, stream->last_own_record}))
			session_end(catchup->session);
	}
	catchup->stage = CATCHUP_SCANNING;
	return 0;
}

int catchup_receive(struct catchup *catchup, peer_id from, const struct message *message)
{
	int error = 0;

	if (!needs_supplier(catchup) || from != catchup->supplier || message->catchup_id != catchup->id)
		return 0;
	catchup->due = catchup->env->now + SILENCE_MAX;
	if (message->kind == MESSAGE_OFFER && catchup->stage == CATCHUP_AWAITING_OFFER)
		return receive_offer(catchup, message);
	if (message->kind == MESSAGE_PIECE && catchup->stage == CATCHUP_RECEIVING) {
		uint64_t margin = catchup->env->disk->margin;

		/* A small catch-up may go deeper into the margin, as it may bring the removals that free
		 * space. */
		if (catchup->env->disk->room(catchup->env->disk) <
		    margin / 4 * (catchup->staging->bytes < margin / 8 ? 1 : 3)) {
			postpone(catchup, "its disk is full",
				 DISK_FULL_DELAY + SECONDS(catchup->staging->bytes / (8 * MIB)));
			catchup->lacks_room_until = catchup->env->now + catchup->pause + DISK_FULL_DELAY;
			return 0;
		}
		error = catchup->staging->pieces - catchup->pieces_acked >= PIECES_AHEAD
				? -EPROTO
				: staging_add(catchup->staging, message->catchup.bytes);
		if (!error && message->catchup.last) {
			catchup->stage = CATCHUP_RESCUING;
			catchup->due = catchup->env->now + CONDITION_TIMEOUT +
				       8 * contacts_voter_round_trip(catchup->contacts);
		}
		if (!error)
			return 0;
	}
	give_up(catchup, message->kind == MESSAGE_DECLINE && message->catchup.history_differs);
	return error;
}

static bool is_taking_over(const struct streams *streams)
{
	EACH_LIVE_STREAM (streams, stream)
		if (stream->root_state && !root_active(stream))
			return true;
	return false;
}

static void request_pieces(struct catchup *catchup)
{
	struct disk *disk = catchup->env->disk;
	uint64_t room = disk->room(disk),
		 budget = LESSER(OPTIONAL_CONTENT_MAX, (room - LESSER(room, disk->margin)) / 2);
	struct wire request = wire_writer();
	struct vector wishes = {0};

	catchup->content_optional = catchup->env->view->level >= LEVEL_2 && !catchup->needs_all_content &&
				    lease_valid(catchup->streams->leases) &&
				    !is_taking_over(catchup->streams);
	EACH_STREAM (catchup->streams, stream) {
		bool optional =
			catchup->content_optional && !config_has_keeper(stream->config, catchup->env->self);

		vector_set(&wishes, stream->id,
			   !stream->whole ? CONTENT_NONE
			   : optional     ? CONTENT_SOME
					  : CONTENT_ALL);
	}
	wire_vector(&request, &catchup->comparison.surviving);
	wire_vector(&request, &catchup->comparison.their_lost);
	wire_vector(&request, &wishes);
	if (catchup->content_optional)
		wire_u64(&request, &budget);
	vector_clear(&wishes);
	send_to_supplier(catchup, MESSAGE_GET_PIECES, &request);
	catchup->stage = CATCHUP_RECEIVING;
}

/* Tell the supplier which files this peer's lost records have touched, and then ask for the pieces. Each file
 * goes as twice its id, plus one if a lost record is its latest, so that it must be sent whole. */
static void scan_for_diverged(struct catchup *catchup)
{
	struct comparison *comparison = &catchup->comparison;
	const struct vector *lost = &comparison->own_lost;
	struct wire diverged = wire_writer();
	struct inode inode;
	int budget = SCAN_BUDGET;

	for (; lost->count && budget > 0 && inode_next(catchup->replica, catchup->scanned, &inode);
	     budget--) {
		uint64_t code = 2 * inode.id + stamp_is_lost(lost, inode.stamp);

		/* A supplier that has not seen the file's last surviving move has an older state than the one
		 * to go back to. */
		if (code % 2 && !stamp_equal(history_last_surviving_move(lost, &inode), inode.created) &&
		    !vector_covers(&comparison->offered, history_last_surviving_move(lost, &inode))) {
			buffer_unref(wire_finish(&diverged));
			give_up(catchup, true);
			return;
		}
		catchup->scanned = inode.id;
		if (code % 2 || stamp_is_lost(lost, inode.named.stamp))
			wire_u64(&diverged, &code);
		if (rescue_wanted(lost, &inode))
			rescue_add(catchup->rescue, inode.id);
	}
	send_to_supplier(catchup, MESSAGE_DIVERGED, &diverged);
	catchup->due = catchup->env->now + SILENCE_MAX;
	env_wake(catchup->env, catchup->env->now);
	if (budget > 0)
		request_pieces(catchup);
}

/* This replica went on applying records while the pieces came. They still fit unless that has changed what is
 * lost. */
static bool pieces_fit(struct catchup *catchup)
{
	const struct comparison *then = &catchup->comparison;
	struct comparison now;
	bool fit = history_compare(catchup->streams, buffer_slice(catchup->offer), &now) == 0;

	EACH_STREAM (catchup->streams, stream) {
		position lost = vector_get(&then->own_lost, stream->id);

		fit &= lost == vector_get(&now.own_lost, stream->id) &&
		       vector_get(&then->their_lost, stream->id) == vector_get(&now.their_lost, stream->id) &&
		       (!lost || stream->applied == vector_get(&catchup->applied, stream->id));
	}
	comparison_clear(&now);
	return fit;
}

/* Whether the pieces would leave this peer without some content of a stream of which it is a keeper. If
 * refusing them keeps it behind, it stops being a shadow, and can then take them. */
static bool pieces_lack_content(const struct catchup *catchup)
{
	EACH_STREAM (catchup->streams, stream) {
		position metadata_only = vector_get(&catchup->staging->metadata_only, stream->id);

		if (metadata_only && config_has_keeper(stream->config, catchup->env->self) &&
		    (metadata_only > GREATER(stream->applied, 1) ||
		     vector_get(&catchup->comparison.own_lost, stream->id)))
			return true;
	}
	return false;
}

/* Returns whether the switch must wait, or has been given up. */
static bool awaits_condition(struct catchup *catchup)
{
	if (catchup->env->view->level < LEVEL_2 || !catchup_skips_content(catchup) ||
	    session_member(catchup->env)->condition != CONDITION_WELL)
		return false;
	if (catchup->env->now < catchup->due)
		return true;
	/* With no council, this peer can only take what the supplier has. */
	if (!catchup->content_optional)
		return false;
	give_up(catchup, false);
	catchup->needs_all_content = true;
	return true;
}

static void begin_switch(struct catchup *catchup)
{
	if (catchup->rescue->failed) {
		postpone(catchup, "that would overwrite changes which it could not save", POSTPONE_MAX);
		return;
	}
	if (catchup->rescue->saved)
		env_log(catchup->env, SEVERITY_WARNING,
			"saved %zu files with changes that the volume lost under rescued/ in the store",
			catchup->rescue->saved);
	if (pieces_lack_content(catchup) || !pieces_fit(catchup)) {
		give_up(catchup, pieces_lack_content(catchup));
		return;
	}
	hosting_close(catchup->hosting);
	pins_request_review(catchup->pins);
	catchup->stage = CATCHUP_SWITCHING;
	replica_set_switching(catchup->replica, true);
	EACH_STREAM (catchup->streams, stream)
		if (vector_get(&catchup->comparison.own_lost, stream->id))
			stream_roll_back(stream, vector_get(&catchup->comparison.surviving, stream->id));
	reclaim_restart(catchup->reclaim);
	env_wake(catchup->env, catchup->env->now);
}

/* Go on switching the staged pieces in, or discarding them, and finish when none are left. */
static void drain_staging(struct catchup *catchup)
{
	bool switching = catchup->stage == CATCHUP_SWITCHING;
	peer_id avoided = catchup->avoided;
	bool needs_all_content = catchup->needs_all_content;

	if (catchup->env->disk->busy(catchup->env->disk))
		return;
	env_wake(catchup->env, catchup->env->now);
	if (staging_pop(catchup->staging, switching) ||
	    (switching && staging_empty_orphans(catchup->staging)))
		return;
	if (switching) {
		replica_set_switching(catchup->replica, false);
		catchup->lacks_room_until = 0;
		env_log(catchup->env, SEVERITY_INFO, "caught up: %llu files and %llu bytes",
			(unsigned long long)catchup->staging->files,
			(unsigned long long)catchup->staging->bytes);
	}
	finish(catchup, catchup->pause);
	catchup->avoided = switching ? 0 : avoided;
	catchup->needs_all_content = needs_all_content && !switching;
}

void catchup_run(struct catchup *catchup)
{
	switch (catchup->stage) {
	case CATCHUP_IDLE:
		begin_if_needed(catchup);
		break;
	case CATCHUP_AWAITING_OFFER:
		break;
	case CATCHUP_SCANNING:
		scan_for_diverged(catchup);
		break;
	case CATCHUP_RECEIVING:
		for (; catchup->pieces_acked < catchup->staging->pieces &&
		       !catchup->env->disk->busy(catchup->env->disk);
		     catchup->pieces_acked++)
			send_to_supplier(catchup, MESSAGE_PIECE_ACK, NULL);
		break;
	case CATCHUP_RESCUING:
		if (!awaits_condition(catchup) && rescue_run(catchup->rescue, &catchup->comparison.own_lost))
			begin_switch(catchup);
		break;
	default:
		drain_staging(catchup);
	}
}
