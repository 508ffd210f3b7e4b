#include "core/replica/files.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <uthash.h>

#define CACHED_MAX 32768 /* Of each kind: about 3 MiB. Then the cache starts afresh. */
#define CACHED_EVERY 16  /* Of the directories that a walk passes, to keep later walks short. */

struct ancestor {
	file_id directory;
	uint8_t value[INHERITED_SIZE_MAX];
	UT_hash_handle hh;
};

static struct ancestor *find(struct ancestor *table, file_id directory)
{
	struct ancestor *found;

	HASH_FIND(hh, table, &directory, sizeof(directory), found);
	return found;
}

static void clear(struct ancestor **table)
{
	struct ancestor *ancestor = *table;

	HASH_CLEAR(hh, *table);
	for (struct ancestor *next; ancestor; ancestor = next) {
		next = ancestor->hh.next;
		free(ancestor);
	}
}

static void remember(struct ancestor **table, file_id directory, const struct inheritance *inheritance)
{
	if (find(*table, directory))
		return;
	struct ancestor *ancestor = allocate(sizeof(*ancestor));

	ancestor->directory = directory;
	memcpy(ancestor->value, inheritance->value, inheritance->size);
	HASH_ADD(hh, *table, directory, sizeof(directory), ancestor);
}

void ancestry_apply(struct replica *replica, file_id directory, const struct inheritance *inheritance)
{
	struct ancestor **table = &replica->ancestry.cached[inheritance->kind], *known = NULL;
	file_id *path = NULL;
	size_t depth = 0;

	assert(inheritance->size <= INHERITED_SIZE_MAX);
	if (replica->ancestry.basis[inheritance->kind] != inheritance->basis ||
	    HASH_COUNT(*table) >= CACHED_MAX)
		clear(table);
	replica->ancestry.basis[inheritance->kind] = inheritance->basis;
	for (; directory && !(known = find(*table, directory)) && depth <= ANCESTRY_MAX; depth++) {
		path = array_grow(path, depth, sizeof(*path));
		path[depth] = directory;
		directory = entry_parent(replica, directory);
	}
	if (known)
		memcpy(inheritance->value, known->value, inheritance->size);
	/* A walk that was cut short gives a wrong result for directories that are within the limit. */
	bool whole = known || !directory, lasting = true;

	while (depth-- > 0) {
		lasting &= inheritance->apply(inheritance, path[depth]);
		if (lasting && (depth == 0 || (whole && depth % CACHED_EVERY == 0)))
			remember(table, path[depth], inheritance);
	}
	free(path);
}

void ancestry_invalidate(struct replica *replica, file_id file)
{
	struct entry entry;

	for (enum inherited kind = 0; kind < INHERITED_KINDS; kind++) {
		struct ancestor **table = &replica->ancestry.cached[kind], *own = find(*table, file);

		if (*table && replica_next_entry(replica, file, 0, &entry)) {
			clear(table);
		} else if (own) {
			assert(*table);
			HASH_DEL(*table, own);
			free(own);
		}
	}
}

void ancestry_clear(struct ancestry *ancestry)
{
	for (enum inherited kind = 0; kind < INHERITED_KINDS; kind++)
		clear(&ancestry->cached[kind]);
}
