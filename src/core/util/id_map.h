/* A number for each of some files. Zero it to begin. */
#ifndef COPSE_CORE_UTIL_ID_MAP_H
#define COPSE_CORE_UTIL_ID_MAP_H

#include "copse/core/util/base.h"

#include <uthash.h>

struct id_map_entry {
	file_id id;
	uint32_t value;
	UT_hash_handle hh; /* Its `next` is the next mark. */
};

struct id_map {
	struct id_map_entry *entries;
};

uint32_t id_map_get(const struct id_map *map, file_id id); /* 0 if it has none. */
void id_map_set(struct id_map *map, file_id id, uint32_t value);
uint32_t id_map_size(const struct id_map *map);
void id_map_clear(struct id_map *map);

#endif
