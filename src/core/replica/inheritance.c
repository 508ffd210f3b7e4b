/* Implements the walk from a directory to the top, and the cache of its results. */
#include "core/replica/inheritance.h"

#include "core/replica/lookup.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <uthash.h>

#define CACHED_MAX 32768 /* Values of each kind, about 3 MiB. A full cache is emptied. */
#define CACHED_EVERY 16  /* A walk caches one in this many directories, to keep later walks short. */

struct inherited_value {
	file_id directory;
	uint8_t value[INHERITED_SIZE_MAX];
	UT_hash_handle hh;
};

static struct inherited_value *find(struct inherited_value *table, file_id directory)
{
	struct inherited_value *found;

	HASH_FIND(hh, table, &directory, sizeof(directory), found);
	return found;
}

static void clear(struct inherited_value **table)
{
	struct inherited_value *item = *table;

	HASH_CLEAR(hh, *table);
	for (struct inherited_value *next; item; item = next) {
		next = item->hh.next;
		free(item);
	}
}

static void remember(struct inherited_value **table, file_id directory, const struct inheritance *inheritance)
{
	if (find(*table, directory))
		return;
	struct inherited_value *item = allocate(sizeof(*item));

	item->directory = directory;
	memcpy(item->value, inheritance->value, inheritance->size);
	HASH_ADD(hh, *table, directory, sizeof(directory), item);
}

void inheritance_apply(struct replica *replica, file_id directory, const struct inheritance *inheritance)
{
	struct inherited_value **table = &replica->inherited.cached[inheritance->kind], *known = NULL;
	file_id *path = NULL;
	size_t depth = 0;

	assert(inheritance->size <= INHERITED_SIZE_MAX);
	if (replica->inherited.basis[inheritance->kind] != inheritance->basis ||
	    HASH_COUNT(*table) >= CACHED_MAX)
		clear(table);
	replica->inherited.basis[inheritance->kind] = inheritance->basis;
	for (; directory && !(known = find(*table, directory)) && depth <= PATH_DEPTH_MAX; depth++) {
		path = array_grow(path, depth, sizeof(*path));
		path[depth] = directory;
		directory = entry_parent(replica, directory);
	}
	if (known)
		memcpy(inheritance->value, known->value, inheritance->size);
	/* A walk that was cut short gives a wrong result for directories that are within the limit. */
	bool complete = known || !directory, cacheable = true;

	while (depth-- > 0) {
		cacheable &= inheritance->apply(inheritance, path[depth]);
		if (cacheable && (depth == 0 || (complete && depth % CACHED_EVERY == 0)))
			remember(table, path[depth], inheritance);
	}
	free(path);
}

void inheritance_invalidate(struct replica *replica, file_id file)
{
	struct entry entry;

	for (enum inherited kind = 0; kind < INHERITED_KINDS; kind++) {
		struct inherited_value **table = &replica->inherited.cached[kind], *own = find(*table, file);

		if (*table && replica_next_entry(replica, file, 0, &entry)) {
			clear(table);
		} else if (own) {
			assert(*table);
			HASH_DEL(*table, own);
			free(own);
		}
	}
}

void inheritance_clear(struct inheritance_cache *inherited)
{
	for (enum inherited kind = 0; kind < INHERITED_KINDS; kind++)
		clear(&inherited->cached[kind]);
}
