/* Runs the calls that pin, and reviews all pins after directories have moved. */
#include "core/cache/pinning.h"

#include "core/replica/lookup.h"
#include "core/runtime/budget.h"

#include <errno.h>

#define REVIEW_INTERVAL SECONDS(5)

void pins_run(struct peer *peer)
{
	struct cell cell;

	if (!peer->pins.need_review || peer->now < peer->pins.due)
		return;
	peer->pins.need_review = false;
	peer->pins.due = peer->now + REVIEW_INTERVAL;
	pins_review_names(peer);
	for (file_id file = 0;
	     file < UINT64_MAX && cells_first(&peer->replica.cells, TAG_PIN, file + 1, &cell);) {
		file = key_number(cell.key, 0);
		missing_add(peer, LIST_RETAINED, file);
	}
	cache_rescan(peer);
}

struct pinning {
	struct pending pending;
	file_id file;
	bool undo, begun, failed;
	usec due; /* Of the next look at what is still to be fetched. */
	uint64_t ticket;
};

static bool lies_within(struct peer *peer, file_id file, file_id top)
{
	for (file_id parent = 0; file != top && (parent = entry_next_parent(&peer->replica, file, parent));) {
		file_id directory = parent;

		for (int depth = 0; directory && depth < PATH_DEPTH_MAX; depth++) {
			if (directory == top)
				return true;
			directory = entry_parent(&peer->replica, directory);
		}
	}
	return file == top;
}

static bool is_filled(struct peer *peer, struct pinning *pinning)
{
	if (!peer->filling.retained.waiting || peer->now < pinning->due)
		return !peer->filling.retained.waiting;
	pinning->due = peer->now + 2 * TICK;
	for (file_id file = 0;
	     file < UINT64_MAX &&
	     (file = cells_next_listed(&peer->replica.cells, TAG_LACKING, LIST_RETAINED, file + 1));)
		if (lies_within(peer, file, pinning->file))
			return false;
	return true;
}

static int begin_pinning(struct peer *peer, struct pinning *pinning)
{
	struct inode inode;

	pinning->begun = true;

	if (replica_stat(&peer->replica, pinning->file, &inode) != 0)
		return -ESTALE;
	pins_set_names(peer, pinning->file, !pinning->undo);
	if (!pinning->undo) {
		pins_add(peer, pinning->file);
		peer->filling.retained.due = 0;
		peer_wake(peer, peer->now);
		return 0;
	}
	bool had = pins_have(peer, pinning->file);

	pins_remove(peer, pinning->file);
	cache_rescan(peer);
	if (pins_inherited(peer, pinning->file))
		return -EBUSY;
	return had ? 0 : -EALREADY;
}

static int step_pinning(struct peer *peer, struct pending *pending)
{
	struct pinning *pinning = CONTAINER_OF(pending, struct pinning, pending);

	if (!peer_role(peer)->has_cache)
		return peer_role(peer)->holds_everything ? 0 : -EREMOTE;
	if (!peer_readable(peer))
		return CALL_WAITS;
	int error = pinning->begun ? 0 : begin_pinning(peer, pinning);

	if (error)
		return error;
	if (!pinning->undo && pinning->failed)
		return peer->disk->room(peer->disk) < ROOM_RESERVED ? -ENOSPC : -EHOSTUNREACH;
	if (!pinning->ticket && (pinning->undo || is_filled(peer, pinning)))
		pinning->ticket = peer->disk->sync(peer->disk) + 1;
	return pinning->ticket && peer->disk->synced(peer->disk) + 1 >= pinning->ticket ? 0 : CALL_WAITS;
}

static const struct call_type pinning_type = {.step = step_pinning, .timeout_error = -ETIMEDOUT};

void pins_note_failure(struct peer *peer, file_id file)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &peer->calls.waiting, link) {
		struct pinning *pinning = CONTAINER_OF(pending, struct pinning, pending);

		if (pending->type == &pinning_type)
			pinning->failed |= lies_within(peer, file, pinning->file);
	}
}

void peer_pin(struct peer *peer, file_id file, bool undo, struct call *call)
{

	struct pinning *pinning = allocate(sizeof(*pinning));

	pinning->file = file;
	pinning->undo = undo;
	calls_start(peer, &pinning_type, &pinning->pending, call);
}
