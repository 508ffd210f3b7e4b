#include "core/util/id_map.h"

#include <stdlib.h>

static struct id_map_entry *find(const struct id_map *tally, file_id file)
{
	struct id_map_entry *mark;

	HASH_FIND(hh, tally->entries, &file, sizeof(file), mark);
	return mark;
}

uint32_t id_map_get(const struct id_map *tally, file_id file)
{
	const struct id_map_entry *mark = find(tally, file);

	return mark ? mark->value : 0;
}

void id_map_set(struct id_map *tally, file_id file, uint32_t count)
{
	struct id_map_entry *mark = find(tally, file);

	if (mark && count) {
		mark->value = count;
	} else if (mark) {
		HASH_DEL(tally->entries, mark);
		free(mark);
	} else if (count) {
		mark = duplicate(&(struct id_map_entry){.id = file, .value = count}, sizeof(*mark));
		HASH_ADD(hh, tally->entries, id, sizeof(file), mark);
	}
}

uint32_t id_map_size(const struct id_map *tally)
{
	return HASH_COUNT(tally->entries);
}

void id_map_clear(struct id_map *tally)
{
	struct id_map_entry *mark = tally->entries;

	HASH_CLEAR(hh, tally->entries);
	for (struct id_map_entry *next; mark; mark = next) {
		next = mark->hh.next;
		free(mark);
	}
}
