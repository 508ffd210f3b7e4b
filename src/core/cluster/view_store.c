/* Writes and reads the cells of a view. */
#include "core/cluster/view_store.h"

#include <errno.h>

#include "core/model/level.h"
#include "core/model/view_encoding.h"

static void page_key(struct key *key, uint32_t number)
{
	key_start(key, TAG_VIEW, (uint64_t)number + 1);
}

static void store_roster(const struct cells *cells, struct roster roster, const struct roster *stored)
{
	struct key key;

	for (uint32_t i = 0; i < stored->page_count; i++) {
		page_key(&key, stored->pages[i]->number);
		if (!roster_page(&roster, stored->pages[i]->number))
			cells_remove(cells, &key);
	}
	for (uint32_t i = 0; i < roster.page_count; i++) {
		const struct roster_page *page = roster.pages[i], *old = roster_page(stored, page->number);

		if (old && old->changed_at == page->changed_at)
			continue;
		struct wire wire = wire_writer();

		wire_roster_page(&wire, &roster, page, 0);
		page_key(&key, page->number);
		cells_put_wire(cells, &key, &wire);
	}
}

/* If this peer commits to a higher level than the view's, that level is stored after the view. Release 0.1.0
 * refuses such a store, and changes nothing in it. */
void view_store(const struct cells *cells, const struct view *view, const struct view *stored, uint32_t known)
{
	uint32_t committed = level_committed(view, known);
	struct wire wire = wire_writer();
	struct view copy = *view;
	struct key key;

	wire_view(&wire, &copy);
	if (view->level >= LEVEL_2)
		wire_u64(&wire, &copy.roster.page_dropped_at);
	if (committed > view->level)
		wire_u32(&wire, &committed);
	key_start(&key, TAG_VIEW, 0);
	cells_put_wire(cells, &key, &wire);
	/* A recovery can give one index to two different views. */
	if (stored && stored->generation != view->generation) {
		store_roster(cells, (struct roster){0}, &stored->roster);
		stored = NULL;
	}
	store_roster(cells, view->roster, stored ? &stored->roster : &(struct roster){0});
}

static bool load_roster(const struct cells *cells, struct roster *roster)
{
	struct cell cell;

	for (uint64_t from = 1; cells_first(cells, TAG_VIEW, from, &cell);
	     from = key_number(cell.key, 0) + 1) {
		struct wire wire = wire_reader(cell.value);

		wire_roster_page(&wire, roster, NULL, 0);
		if (!wire_done(&wire) || key_number(cell.key, 0) > UINT32_MAX)
			return false;
	}
	return true;
}

int view_load(const struct cells *cells, uint32_t known, struct view **view)
{
	uint32_t committed = 0;
	struct key key;
	struct slice value;

	*view = NULL;
	key_start(&key, TAG_VIEW, 0);
	if (!cells_get(cells, &key, &value))
		return -EUCLEAN;
	if (view_level_of(value) > known)
		return -EPROTONOSUPPORT;
	struct wire wire = wire_reader(value);
	struct view *loaded = allocate(sizeof(*loaded));

	wire_view(&wire, loaded);
	if (loaded->level >= LEVEL_2)
		wire_u64(&wire, &loaded->roster.page_dropped_at);
	if (wire.rest.size)
		wire_u32(&wire, &committed);
	bool whole = wire_done(&wire) && load_roster(cells, &loaded->roster);

	if (!whole || committed > known) {
		view_free(loaded);
		return whole ? -EPROTONOSUPPORT : -EUCLEAN;
	}
	*view = loaded;
	return 0;
}
