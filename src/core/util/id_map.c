/* Implements the map with uthash. */
#include "core/util/id_map.h"

#include <stdlib.h>

static struct id_map_entry *find(const struct id_map *map, file_id id)
{
	struct id_map_entry *entry;

	HASH_FIND(hh, map->entries, &id, sizeof(id), entry);
	return entry;
}

uint32_t id_map_get(const struct id_map *map, file_id id)
{
	const struct id_map_entry *entry = find(map, id);

	return entry ? entry->value : 0;
}

void id_map_set(struct id_map *map, file_id id, uint32_t value)
{
	struct id_map_entry *entry = find(map, id);

	if (entry && value) {
		entry->value = value;
	} else if (entry) {
		HASH_DEL(map->entries, entry);
		free(entry);
	} else if (value) {
		entry = duplicate(&(struct id_map_entry){.id = id, .value = value}, sizeof(*entry));
		HASH_ADD(hh, map->entries, id, sizeof(id), entry);
	}
}

uint32_t id_map_size(const struct id_map *map)
{
	return HASH_COUNT(map->entries);
}

void id_map_clear(struct id_map *map)
{
	struct id_map_entry *entry = map->entries;

	HASH_CLEAR(hh, map->entries);
	for (struct id_map_entry *next; entry; entry = next) {
		next = entry->hh.next;
		free(entry);
	}
}
