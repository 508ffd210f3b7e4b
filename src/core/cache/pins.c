/* Keeps pins in cells, by file and by name. */
#include "core/cache/pins.h"

#include "core/peer/peer_state.h"
#include "core/replica/lookup.h"

#include <errno.h>

bool pins_have(struct peer *peer, file_id file)
{
	struct slice value;
	struct key key;

	key_start(&key, TAG_PIN, file);
	return cells_get(&peer->replica.cells, &key, &value);
}

static bool apply_pin(const struct inheritance *inheritance, file_id directory)
{
	bool *pinned = inheritance->value;

	*pinned = *pinned || pins_have(inheritance->context, directory);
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

bool pins_inherited(struct peer *peer, file_id file)
{
	for (file_id directory = 0; (directory = entry_next_parent(&peer->replica, file, directory));)
		if (below_pin(peer, directory))
			return true;
	return false;
}

bool pins_cover(struct peer *peer, file_id file)
{
	return peer->pins.any && (pins_have(peer, file) || pins_inherited(peer, file));
}

void pins_open(struct peer *peer)
{
	struct cell cell;

	peer->pins.any = cells_first(&peer->replica.cells, TAG_PIN, 0, &cell) ||
			 cells_first(&peer->replica.cells, TAG_PINNED_NAME, 0, &cell);
}

void pins_remove(struct peer *peer, file_id file)
{
	struct key key;

	key_start(&key, TAG_PIN, file);
	if (pins_have(peer, file)) {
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
	pins_remove(peer, file);
}

void pins_add(struct peer *peer, file_id file)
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

void pins_set_names(struct peer *peer, file_id file, bool pinned)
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
	else if (!error && !pins_have(peer, entry.file))
		pins_add(peer, entry.file);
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
