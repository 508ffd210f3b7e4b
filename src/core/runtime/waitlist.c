/* Implements the lists as queues in a hash table. */
#include "core/runtime/waitlist.h"

#include <stdlib.h>
#include <uthash.h>

struct waitlist {
	struct waitlist_key key;
	TAILQ_HEAD(, waitlist_entry) entries;
	UT_hash_handle hh;
};

static struct waitlist *find(const struct waitlists *lists, const struct waitlist_key *key)
{
	struct waitlist *list;

	HASH_FIND(hh, lists->by_key, key, sizeof(*key), list);
	return list;
}

void waitlist_join(struct waitlists *lists, struct waitlist_key key, struct waitlist_entry *entry,
		   struct pending *call)
{
	struct waitlist *list = find(lists, &key);

	if (!list) {
		list = allocate(sizeof(*list));
		list->key = key;
		TAILQ_INIT(&list->entries);
		HASH_ADD(hh, lists->by_key, key, sizeof(key), list);
	}
	*entry = (struct waitlist_entry){.list = list, .call = call};
	TAILQ_INSERT_TAIL(&list->entries, entry, link);
}

struct pending *waitlist_leave(struct waitlists *lists, struct waitlist_entry *entry)
{
	struct waitlist *list = entry->list;

	if (!list)
		return NULL;
	bool was_first = TAILQ_FIRST(&list->entries) == entry;

	entry->list = NULL;
	TAILQ_REMOVE(&list->entries, entry, link);
	if (!TAILQ_EMPTY(&list->entries))
		return was_first ? TAILQ_FIRST(&list->entries)->call : NULL;
	HASH_DEL(lists->by_key, list);
	free(list);
	return NULL;
}

struct waitlist_entry *waitlist_first(const struct waitlists *lists, struct waitlist_key key)
{
	struct waitlist *list = find(lists, &key);

	return list ? TAILQ_FIRST(&list->entries) : NULL;
}

struct pending *waitlist_ahead_of(const struct waitlist_entry *entry)
{
	const struct waitlist_entry *first = entry->list ? TAILQ_FIRST(&entry->list->entries) : entry;

	return first == entry ? NULL : first->call;
}
