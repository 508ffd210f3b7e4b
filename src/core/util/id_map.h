/* A map from file ids to numbers, in which 0 stands for no entry. A zeroed struct id_map is empty. */
#ifndef COPSE_CORE_UTIL_ID_MAP_H
#define COPSE_CORE_UTIL_ID_MAP_H

#include "copse/core/util/base.h"

#include <uthash.h>

struct id_map_entry {
	file_id id;
	uint32_t value;
	UT_hash_handle hh; /* To iterate, follow `hh.next`. */
};

struct id_map {
	struct id_map_entry *entries;
};

uint32_t id_map_get(const struct id_map *map, file_id id);       /* 0 if the id has no entry. */
void id_map_set(struct id_map *map, file_id id, uint32_t value); /* A value of 0 removes the entry. */
uint32_t id_map_size(const struct id_map *map);
void id_map_clear(struct id_map *map);

#endif
