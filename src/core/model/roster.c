/* Keeps the roster's pages, and encodes them. */
#include "copse/core/model/roster.h"

#include <stdlib.h>

#define PAGES_MAX (UINT32_MAX / ROSTER_PAGE_IDS)

bool peer_name_valid(const char *name)
{
	size_t length = strlen(name);

	return length > 0 && length <= PEER_NAME_MAX &&
	       strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-") == length;
}

static uint64_t number_of_page(const void *page)
{
	return (*(struct roster_page *const *)page)->number;
}

/* The index at which the page of this number is or belongs. */
static uint32_t page_index(const struct roster *roster, uint32_t number)
{
	return (uint32_t)lower_bound(roster->pages, roster->page_count, sizeof(struct roster_page *), number,
				     number_of_page);
}

const struct roster_page *roster_page(const struct roster *roster, uint32_t number)
{
	uint32_t at = page_index(roster, number);

	return at < roster->page_count && roster->pages[at]->number == number ? roster->pages[at] : NULL;
}

/* The index at which the entry of this id is or belongs. */
static uint32_t entry_index(const struct roster_page *page, peer_id id)
{
	uint32_t at = LESSER(id % ROSTER_PAGE_IDS, page->count);

	while (at > 0 && page->entries[at - 1].id >= id)
		at--;
	return at;
}

static void release_page(struct roster_page *page)
{
	if (--page->references == 0)
		free(page);
}

struct roster roster_copy(const struct roster *roster)
{
	struct roster copy = *roster;

	copy.pages = duplicate(roster->pages, roster->page_count * sizeof(struct roster_page *));
	for (uint32_t i = 0; i < copy.page_count; i++)
		copy.pages[i]->references++;
	return copy;
}

struct roster roster_excerpt(const struct roster *roster, peer_id id)
{
	const struct roster_entry *entry = roster_find(roster, id);
	struct roster excerpt = {0};

	if (entry)
		roster_put(&excerpt, *entry, entry->changed_at);
	return excerpt;
}

void roster_clear(struct roster *roster)
{
	for (uint32_t i = 0; i < roster->page_count; i++)
		release_page(roster->pages[i]);
	free(roster->pages);
	*roster = (struct roster){0};
}

const struct roster_entry *roster_find(const struct roster *roster, peer_id id)
{
	const struct roster_entry *entry = id ? roster_next(roster, id - 1) : NULL;

	return entry && entry->id == id ? entry : NULL;
}

const struct roster_entry *roster_next(const struct roster *roster, peer_id after)
{
	peer_id id = after + 1;

	for (uint32_t i = page_index(roster, id / ROSTER_PAGE_IDS); id && i < roster->page_count; i++) {
		const struct roster_page *page = roster->pages[i];
		uint32_t at = page->number == id / ROSTER_PAGE_IDS ? entry_index(page, id) : 0;

		if (at < page->count)
			return &page->entries[at];
	}
	return NULL;
}

static const struct roster_entry *find_field(const struct roster *roster, size_t offset, struct slice value)
{
	for (uint32_t i = 0; i < roster->page_count; i++)
		for (uint32_t j = 0; j < roster->pages[i]->count; j++)
			if (memcmp((const char *)&roster->pages[i]->entries[j] + offset, value.data,
				   value.size) == 0)
				return &roster->pages[i]->entries[j];
	return NULL;
}

const struct roster_entry *roster_find_key(const struct roster *roster, const uint8_t key[KEY_SIZE])
{
	return find_field(roster, offsetof(struct roster_entry, key), slice_of(key, KEY_SIZE));
}

const struct roster_entry *roster_find_name(const struct roster *roster, const char *name)
{
	return peer_name_valid(name) ? find_field(roster, offsetof(struct roster_entry, name),
						  slice_of(name, strlen(name) + 1))
				     : NULL;
}

/* Give a page these entries. Without any, the page is dropped. */
static void set_page(struct roster *roster, uint32_t number, const struct roster_entry *entries,
		     uint32_t count, uint64_t index)
{
	uint32_t at = page_index(roster, number);

	if (roster_page(roster, number)) {
		roster->count -= roster->pages[at]->count;
		release_page(roster->pages[at]);
		memmove(roster->pages + at, roster->pages + at + 1,
			(--roster->page_count - at) * sizeof(struct roster_page *));
	}
	if (count == 0)
		return;
	struct roster_page *page = allocate(sizeof(*page) + count * sizeof(*entries));

	*page = (struct roster_page){.references = 1, .number = number, .count = count, .changed_at = index};
	memcpy(page->entries, entries, count * sizeof(*entries));
	roster->pages = reallocate(roster->pages, roster->page_count + 1, sizeof(struct roster_page *));
	memmove(roster->pages + at + 1, roster->pages + at,
		(roster->page_count++ - at) * sizeof(struct roster_page *));
	roster->pages[at] = page;
	roster->count += count;
}

/* Put `entry` in the place of that of `id`. Either may be absent. */
static void replace_entry(struct roster *roster, peer_id id, const struct roster_entry *entry, uint64_t index)
{
	const struct roster_page *page = roster_page(roster, id / ROSTER_PAGE_IDS);
	struct roster_entry entries[ROSTER_PAGE_IDS];
	uint32_t count = 0, old_count = page ? page->count : 0, at = 0;

	for (; at < old_count && page->entries[at].id < id; at++)
		entries[count++] = page->entries[at];
	if (entry)
		entries[count++] = *entry;
	for (; at < old_count; at++)
		if (page->entries[at].id != id)
			entries[count++] = page->entries[at];
	set_page(roster, id / ROSTER_PAGE_IDS, entries, count, index);
	if (count == 0)
		roster->page_dropped_at = index;
}

void roster_put(struct roster *roster, struct roster_entry entry, uint64_t index)
{
	entry.changed_at = index;
	replace_entry(roster, entry.id, &entry, index);
}

void roster_remove(struct roster *roster, peer_id id, uint64_t index)
{
	replace_entry(roster, id, NULL, index);
}

void wire_roster_entry(struct wire *wire, struct roster_entry *entry)
{
	wire_u32(wire, &entry->id);
	wire_u64(wire, &entry->changed_at);
	wire_u64(wire, &entry->session);
	wire_bounded(wire, &entry->state, MEMBER_DOWN);
	wire_u32(wire, &entry->member);
	wire_bool(wire, &entry->read_only);
	wire_bool(wire, &entry->ephemeral);
	wire_bool(wire, &entry->shares);
	wire_bytes(wire, entry->key, sizeof(entry->key));
	wire_text(wire, entry->name, sizeof(entry->name));
	wire_require(wire, entry->id && peer_name_valid(entry->name));
}

/* A page is two sets of bits, for the ids that it has and for those whose entries follow. */
void wire_roster_page(struct wire *wire, struct roster *roster, const struct roster_page *page,
		      uint64_t since)
{
	struct roster_entry entries[ROSTER_PAGE_IDS];
	struct roster_page head = wire->reading ? (struct roster_page){0} : *page;
	uint64_t present = 0, changed = 0;

	for (uint32_t i = 0; i < head.count; i++) {
		uint64_t bit = (uint64_t)1 << page->entries[i].id % ROSTER_PAGE_IDS;

		present |= bit;
		changed |= page->entries[i].changed_at > since ? bit : 0;
	}
	wire_bounded(wire, &head.number, PAGES_MAX);
	wire_u64(wire, &head.changed_at);
	wire_u64(wire, &present);
	wire_u64(wire, &changed);
	for (head.count = 0; present && !wire->failed; present &= present - 1) {
		uint32_t bit = (uint32_t)__builtin_ctzll(present);
		peer_id id = head.number * ROSTER_PAGE_IDS + bit;
		const struct roster_entry *known = roster_find(roster, id);
		struct roster_entry *entry = &entries[head.count++];

		*entry = known ? *known : (struct roster_entry){0};
		if (changed >> bit & 1)
			wire_roster_entry(wire, entry);
		wire_require(wire, id && entry->id == id);
	}
	if (wire->reading && !wire->failed)
		set_page(roster, head.number, entries, head.count, head.changed_at);
}

/* The numbers of all pages, in order. Reading drops the others. */
static void wire_page_numbers(struct wire *wire, struct roster *roster)
{
	uint32_t count = roster->page_count, at = 0;

	wire_u32(wire, &count);
	for (uint32_t i = 0; i < count && !wire->failed; i++) {
		uint32_t number = wire->reading ? 0 : roster->pages[i]->number;

		wire_u32(wire, &number);
		while (at < roster->page_count && roster->pages[at]->number < number)
			set_page(roster, roster->pages[at]->number, NULL, 0, 0);
		at += at < roster->page_count && roster->pages[at]->number == number;
	}
	while (at < roster->page_count)
		set_page(roster, roster->pages[at]->number, NULL, 0, 0);
}

void wire_roster(struct wire *wire, struct roster *roster, uint64_t since)
{
	uint32_t count = 0;

	wire_u64(wire, &roster->page_dropped_at);
	if (since && roster->page_dropped_at > since)
		wire_page_numbers(wire, roster);
	for (uint32_t i = 0; i < roster->page_count; i++)
		count += roster->pages[i]->changed_at > since;
	wire_u32(wire, &count);
	for (uint32_t i = 0; i < (wire->reading ? count : roster->page_count) && !wire->failed; i++)
		if (wire->reading || roster->pages[i]->changed_at > since)
			wire_roster_page(wire, roster, wire->reading ? NULL : roster->pages[i], since);
}
