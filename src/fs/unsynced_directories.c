/* Implements the tables of directories with unsynced and with lost changes. */
#include "fs/unsynced_directories.h"

#include <assert.h>
#include <stdlib.h>
#include <uthash.h>

struct changed_directory {
	file_id id;
	uint64_t change; /* The number of its last change. */
	UT_hash_handle hh;
};

/* Returns whether the table had the directory. */
static bool take(struct changed_directory **table, file_id directory)
{
	struct changed_directory *found;

	HASH_FIND(hh, *table, &directory, sizeof(directory), found);
	if (!found)
		return false;
	HASH_DEL(*table, found);
	free(found);
	return true;
}

/* Put the directory last in the table. Returns whether it is new there. */
static bool put(struct changed_directory **table, file_id directory, uint64_t change)
{
	struct changed_directory *entry;

	HASH_FIND(hh, *table, &directory, sizeof(directory), entry);
	bool is_new = !entry;

	if (is_new)
		entry = duplicate(&(struct changed_directory){.id = directory}, sizeof(*entry));
	entry->change = change;
	if (!is_new && !entry->hh.next)
		return false;
	if (!is_new)
		HASH_DEL(*table, entry);
	assert(is_new || *table);
	HASH_ADD(hh, *table, id, sizeof(directory), entry);
	return is_new;
}

static void clear(struct changed_directory **table)
{
	struct changed_directory *entry = *table;

	HASH_CLEAR(hh, *table);
	for (struct changed_directory *next; entry; entry = next) {
		next = entry->hh.next;
		free(entry);
	}
}

/* The core does not tell which changes it has lost, so it may be any that are unsynced. */
static void note_losses(struct unsynced_directories *directories, uint32_t losses)
{
	if (directories->losses == losses)
		return;
	directories->losses = losses;
	for (const struct changed_directory *entry = directories->unsynced; entry; entry = entry->hh.next)
		put(&directories->lost, entry->id, entry->change);
	clear(&directories->unsynced);
}

bool unsynced_directories_add(struct unsynced_directories *directories, file_id directory,
			      uint32_t losses_before, uint32_t losses)
{
	note_losses(directories, losses);
	directories->changes++;
	if (losses_before != losses)
		put(&directories->lost, directory, directories->changes);
	directories->added += put(&directories->unsynced, directory, directories->changes);
	if (directories->added < UNSYNCED_DIRECTORIES_PER_SYNC)
		return false;
	directories->added = 0;
	return true;
}

void unsynced_directories_note_sync(struct unsynced_directories *directories, uint64_t changes,
				    uint32_t losses)
{
	note_losses(directories, losses);
	while (directories->unsynced && directories->unsynced->change <= changes)
		take(&directories->unsynced, directories->unsynced->id);
	if (!directories->unsynced)
		directories->added = 0;
}

bool unsynced_directories_take_loss(struct unsynced_directories *directories, file_id directory,
				    uint32_t losses)
{
	note_losses(directories, losses);
	return take(&directories->lost, directory);
}

void unsynced_directories_clear(struct unsynced_directories *directories)
{
	clear(&directories->unsynced);
	clear(&directories->lost);
}
