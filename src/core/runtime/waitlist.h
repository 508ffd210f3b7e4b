/* Calls that wait for the same thing, oldest first. A list exists while it has an entry, and is found by
 * its key in constant time. */
#ifndef COPSE_CORE_RUNTIME_WAITLIST_H
#define COPSE_CORE_RUNTIME_WAITLIST_H

#include "core/runtime/calls.h"

#include <bsd/sys/queue.h>

/* What the calls wait for. The user gives the numbers their meaning. */
struct waitlist_key {
	uint64_t kind;
	file_id file;
	uint64_t details[3];
};

/* Zeroed, it is in no list. */
struct waitlist_entry {
	TAILQ_ENTRY(waitlist_entry) link;
	struct waitlist *list;
	struct pending *call;
};

/* Zeroed, there are none. */
struct waitlists {
	struct waitlist *by_key;
};

/* The entry must be in no list. */
void waitlist_join(struct waitlists *lists, struct waitlist_key key, struct waitlist_entry *entry,
		   struct pending *call);
/* Returns the call that has become the first by this, if any. Harmless for an entry that is in no list. */
struct pending *waitlist_leave(struct waitlists *lists, struct waitlist_entry *entry);
/* NULL if no call waits for that. */
struct waitlist_entry *waitlist_first(const struct waitlists *lists, struct waitlist_key key);
/* The first call in the entry's list, unless that is its own. */
struct pending *waitlist_ahead_of(const struct waitlist_entry *entry);

#endif
