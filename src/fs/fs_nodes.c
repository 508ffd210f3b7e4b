#include "fs/fs_nodes.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <xxhash.h>

#define ABSENCES_MAX 512 /* In a directory: enough for a compiler's search paths, and quick to scan. */

struct absences {
	size_t count;
	uint64_t hashes[];
};

struct node *nodes_find(const struct nodes *nodes, file_id file)
{
	struct node *node;

	HASH_FIND(hh, nodes->table, &file, sizeof(file), node);
	return node;
}

struct node *nodes_get(struct nodes *nodes, file_id file, uint32_t mode)
{
	struct node *node = nodes_find(nodes, file);

	if (!node) {
		node = allocate(sizeof(*node));
		node->id = file;
		node->directory = S_ISDIR(mode);
		node->regular = S_ISREG(mode);
		HASH_ADD(hh, nodes->table, id, sizeof(file), node);
	}
	return node;
}

static void node_free(struct node *node)
{
	overwrites_clear(&node->overwrites);
	free(node->absences);
	free(node);
}

void nodes_tidy(struct nodes *nodes, struct node *node)
{
	if (node->lookups || node->opens || node->chores || node->growth)
		return;
	HASH_DEL(nodes->table, node);
	node_free(node);
}

void nodes_clear(struct nodes *nodes)
{
	struct node *node = nodes->table;

	HASH_CLEAR(hh, nodes->table);
	for (struct node *next; node; node = next) {
		next = node->hh.next;
		node_free(node);
	}
}

static uint64_t *find_absence(const struct node *directory, uint64_t hash)
{
	for (size_t i = 0; directory->absences && i < directory->absences->count; i++)
		if (directory->absences->hashes[i] == hash)
			return &directory->absences->hashes[i];
	return NULL;
}

bool node_add_absence(struct node *directory, struct slice name)
{
	uint64_t hash = XXH3_64bits(name.data, name.size);
	size_t count = directory->absences ? directory->absences->count : 0;

	if (find_absence(directory, hash))
		return true;
	if (count == ABSENCES_MAX)
		return false;
	directory->absences =
		reallocate(directory->absences, 1, sizeof(struct absences) + (count + 1) * sizeof(hash));
	directory->absences->hashes[count] = hash;
	directory->absences->count = count + 1;
	return true;
}

bool node_remove_absence(struct node *directory, struct slice name)
{
	uint64_t *found = find_absence(directory, XXH3_64bits(name.data, name.size));

	if (found)
		*found = directory->absences->hashes[--directory->absences->count];
	return found != NULL;
}
