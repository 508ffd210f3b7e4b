/* Implements the table of nodes, and each directory's set of negative entries. */
#include "fs/fs_nodes.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <xxhash.h>

/* In a directory: enough for a compiler's search paths, and quick to scan. */
#define NEGATIVE_ENTRIES_MAX 512

struct negative_entries {
	size_t count;
	uint64_t hashes[];
};

struct fs_node *fs_nodes_find(const struct fs_nodes *nodes, file_id file)
{
	struct fs_node *node;

	HASH_FIND(hh, nodes->table, &file, sizeof(file), node);
	return node;
}

struct fs_node *fs_nodes_get(struct fs_nodes *nodes, file_id file, uint32_t mode)
{
	struct fs_node *node = fs_nodes_find(nodes, file);

	if (!node) {
		node = allocate(sizeof(*node));
		node->id = file;
		node->directory = S_ISDIR(mode);
		node->regular = S_ISREG(mode);
		HASH_ADD(hh, nodes->table, id, sizeof(file), node);
	}
	return node;
}

static void node_free(struct fs_node *node)
{
	overwrites_clear(&node->overwrites);
	free(node->negative_entries);
	free(node);
}

void fs_nodes_free_if_unused(struct fs_nodes *nodes, struct fs_node *node)
{
	if (node->lookups || node->opens || node->invalidations || node->growth)
		return;
	HASH_DEL(nodes->table, node);
	node_free(node);
}

void fs_nodes_clear(struct fs_nodes *nodes)
{
	struct fs_node *node = nodes->table;

	HASH_CLEAR(hh, nodes->table);
	for (struct fs_node *next; node; node = next) {
		next = node->hh.next;
		node_free(node);
	}
}

static uint64_t *find_negative_entry(const struct fs_node *directory, uint64_t hash)
{
	for (size_t i = 0; directory->negative_entries && i < directory->negative_entries->count; i++)
		if (directory->negative_entries->hashes[i] == hash)
			return &directory->negative_entries->hashes[i];
	return NULL;
}

bool fs_node_add_negative_entry(struct fs_node *directory, struct slice name)
{
	uint64_t hash = XXH3_64bits(name.data, name.size);
	size_t count = directory->negative_entries ? directory->negative_entries->count : 0;

	if (find_negative_entry(directory, hash))
		return true;
	if (count == NEGATIVE_ENTRIES_MAX)
		return false;
	directory->negative_entries = reallocate(
		directory->negative_entries, 1, sizeof(struct negative_entries) + (count + 1) * sizeof(hash));
	directory->negative_entries->hashes[count] = hash;
	directory->negative_entries->count = count + 1;
	return true;
}

bool fs_node_remove_negative_entry(struct fs_node *directory, struct slice name)
{
	uint64_t *found = find_negative_entry(directory, XXH3_64bits(name.data, name.size));

	if (found)
		*found = directory->negative_entries->hashes[--directory->negative_entries->count];
	return found != NULL;
}
