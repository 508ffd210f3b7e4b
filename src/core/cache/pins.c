/* Keeps pins in cells, by file and by name. */
#include "core/cache/pins.h"

#include "core/replica/lookup.h"

#include <errno.h>

bool pins_have(struct replica *replica, file_id file)
{
	struct slice value;
	struct key key;

	key_start(&key, TAG_PIN, file);
	return cells_get(&replica->cells, &key, &value);
}

static bool apply_pin(const struct inheritance *inheritance, file_id directory)
{
	bool *pinned = inheritance->value;

	*pinned = *pinned || pins_have(inheritance->context, directory);
	return true;
}

static bool below_pin(struct replica *replica, file_id directory)
{
	bool pinned = false;

	inheritance_apply(replica, directory,
			  &(struct inheritance){.kind = INHERITED_PIN,
						.value = &pinned,
						.size = sizeof(pinned),
						.apply = apply_pin,
						.context = replica});
	return pinned;
}

bool pins_inherited(struct replica *replica, file_id file)
{
	for (file_id directory = 0; (directory = entry_next_parent(replica, file, directory));)
		if (below_pin(replica, directory))
			return true;
	return false;
}

bool pins_cover(struct pins *pins, file_id file)
{
	return pins->any && (pins_have(pins->replica, file) || pins_inherited(pins->replica, file));
}

void pins_open(struct pins *pins)
{
	struct cell cell;

	pins->any = cells_first(&pins->replica->cells, TAG_PIN, 0, &cell) ||
		    cells_first(&pins->replica->cells, TAG_PINNED_NAME, 0, &cell);
}

void pins_remove(struct pins *pins, file_id file)
{
	struct key key;

	key_start(&key, TAG_PIN, file);
	if (pins_have(pins->replica, file)) {
		cells_remove(&pins->replica->cells, &key);
		inheritance_invalidate(pins->replica, file);
	}
	pins_open(pins);
}

void pins_note_dropped(struct pins *pins, file_id file)
{
	struct key key;

	if (!pins->any)
		return;
	key_start(&key, TAG_PINNED_NAME, file);
	cells_remove_all(&pins->replica->cells, &key, KEY_HEAD, SIZE_MAX);
	pins_remove(pins, file);
}

void pins_add(struct pins *pins, file_id file)
{
	struct key key;

	key_start(&key, TAG_PIN, file);
	cells_put(&pins->replica->cells, &key, slice_of_text(""));
	inheritance_invalidate(pins->replica, file);
	pins->any = true;
	missing_add(pins->missing, LIST_RETAINED, file);
}

static void name_key(struct key *key, file_id directory, struct slice name)
{
	key_start(key, TAG_PINNED_NAME, directory);
	key_add_bytes(key, name);
}

void pins_set_names(struct replica *replica, file_id file, bool pinned)
{
	struct entry entry;
	struct key key;

	for (file_id directory = 0; (directory = entry_next_parent(replica, file, directory)) &&
				    entry_of(replica, file, directory, &entry);) {
		name_key(&key, directory, entry.name);
		if (pinned)
			cells_put(&replica->cells, &key, slice_of_text(""));
		else
			cells_remove(&replica->cells, &key);
	}
}

void pins_review_name(struct pins *pins, file_id directory, struct slice name)
{
	struct slice value;
	struct entry entry;
	struct key key;

	name_key(&key, directory, name);
	if (!pins->any || !cells_get(&pins->replica->cells, &key, &value))
		return;
	int error = replica_lookup(pins->replica, directory, name, &entry);

	if (error == -ENOMEDIUM)
		pins->source->ask_name(pins->source, directory, name);
	else if (!error && !pins_have(pins->replica, entry.file))
		pins_add(pins, entry.file);
}

void pins_review_names(struct pins *pins)
{
	struct cell cell;
	struct key key;

	for (key_start(&key, TAG_PINNED_NAME, 0); cells_seek(&pins->replica->cells, &key, 1, &cell);
	     key_add_bytes(&key, slice_of("", 1))) {
		key.size = 0;
		key_add_bytes(&key, cell.key);
		pins_review_name(pins, key_number(cell.key, 0),
				 slice_of(key.data + KEY_HEAD, key.size - KEY_HEAD));
	}
}

void pins_request_review(struct pins *pins)
{
	pins->need_review = pins->any;
}
