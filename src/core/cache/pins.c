/* A pin is this peer's own. It covers a file, or all that is below a directory now or later. */
#include "core/peer/state.h"

#include <errno.h>

#define REVIEW_INTERVAL SECONDS(5)

static bool has_pin(struct peer *peer, file_id file)
{
	struct slice value;
	struct key key;

	key_start(&key, TAG_PIN, file);
	return cells_get(&peer->replica.cells, &key, &value);
}

static bool apply_pin(const struct inheritance *inheritance, file_id directory)
{
	bool *pinned = inheritance->value;

	*pinned = *pinned || has_pin(inheritance->context, directory);
	return true;
}

static bool below_pin(struct peer *peer, file_id directory)
{
	bool pinned = false;

	inheritance_apply(&peer->replica, directory,
			  &(struct inheritance){.kind = INHERITED_PIN,
						.value = &pinned,
						.size = sizeof(pinned),
						.apply = apply_pin,
						.context = peer});
	return pinned;
}

static bool inherits_pin(struct peer *peer, file_id file)
{
	for (file_id directory = 0; (directory = entry_next_parent(&peer->replica, file, directory));)
		if (below_pin(peer, directory))
			return true;
	return false;
}

bool pins_cover(struct peer *peer, file_id file)
{
	return peer->pins.any && (has_pin(peer, file) || inherits_pin(peer, file));
}

void pins_open(struct peer *peer)
{
	struct cell cell;

	peer->pins.any = cells_first(&peer->replica.cells, TAG_PIN, 0, &cell) ||
			 cells_first(&peer->replica.cells, TAG_PINNED_NAME, 0, &cell);
}

static void unpin(struct peer *peer, file_id file)
{
	struct key key;

	key_start(&key, TAG_PIN, file);
	if (has_pin(peer, file)) {
		cells_remove(&peer->replica.cells, &key);
		inheritance_invalidate(&peer->replica, file);
	}
	pins_open(peer);
}

void pins_drop(struct peer *peer, file_id file)
{
	struct key key;

	if (!peer->pins.any)
		return;
	key_start(&key, TAG_PINNED_NAME, file);
	cells_remove_all(&peer->replica.cells, &key, KEY_HEAD, SIZE_MAX);
	unpin(peer, file);
}

static void pin_add(struct peer *peer, file_id file)
{
	struct key key;

	key_start(&key, TAG_PIN, file);
	cells_put(&peer->replica.cells, &key, slice_of_text(""));
	inheritance_invalidate(&peer->replica, file);
	peer->pins.any = true;
	missing_add(peer, LIST_RETAINED, file);
}

static void name_key(struct key *key, file_id directory, struct slice name)
{
	key_start(key, TAG_PINNED_NAME, directory);
	key_add_bytes(key, name);
}

static void pin_names(struct peer *peer, file_id file, bool pinned)
{
	struct entry entry;
	struct key key;

	for (file_id directory = 0; (directory = entry_next_parent(&peer->replica, file, directory)) &&
				    entry_of(&peer->replica, file, directory, &entry);) {
		name_key(&key, directory, entry.name);
		if (pinned)
			cells_put(&peer->replica.cells, &key, slice_of_text(""));
		else
			cells_remove(&peer->replica.cells, &key);
	}
}

void pins_review_name(struct peer *peer, file_id directory, struct slice name)
{
	struct slice value;
	struct entry entry;
	struct key key;

	name_key(&key, directory, name);
	if (!peer->pins.any || !cells_get(&peer->replica.cells, &key, &value))
		return;
	int error = replica_lookup(&peer->replica, directory, name, &entry);

	if (error == -ENOMEDIUM)
		subscription_query(peer,
				   &(struct edge_query){.kind = QUERY_NAME, .file = directory, .name = name});
	else if (!error && !has_pin(peer, entry.file))
		pin_add(peer, entry.file);
}

void pins_review_names(struct peer *peer)
{
	struct cell cell;
	struct key key;

	for (key_start(&key, TAG_PINNED_NAME, 0); cells_seek(&peer->replica.cells, &key, 1, &cell);
	     key_add_bytes(&key, slice_of("", 1))) {
		key.size = 0;
		key_add_bytes(&key, cell.key);
		pins_review_name(peer, key_number(cell.key, 0),
				 slice_of(key.data + KEY_HEAD, key.size - KEY_HEAD));
	}
}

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
	pin_names(peer, pinning->file, !pinning->undo);
	if (!pinning->undo) {
		pin_add(peer, pinning->file);
		peer->filling.retained.due = 0;
		peer_wake(peer, peer->now);
		return 0;
	}
	bool had = has_pin(peer, pinning->file);

	unpin(peer, pinning->file);
	cache_rescan(peer);
	if (inherits_pin(peer, pinning->file))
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
