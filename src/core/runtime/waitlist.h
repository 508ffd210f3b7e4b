/* Calls that wait for the same thing, oldest first. A list exists while it has an entry, and is found by
 * its key in constant time. */
#ifndef COPSE_CORE_RUNTIME_WAITLIST_H
#define COPSE_CORE_RUNTIME_WAITLIST_H

#include "core/runtime/calls.h"

#include <bsd/sys/queue.h>

/* What the calls wait for. The module that uses the lists gives the numbers their meaning. */
struct waitlist_key {
	uint64_t kind;
	file_id file;
	uint64_t details[3];
};

/* A call's place in a list. A zeroed entry is in no list. */
struct waitlist_entry {
	TAILQ_ENTRY(waitlist_entry) link;
	struct waitlist *list;
	struct pending *call;
};

/* A set of lists. It is empty when zeroed. */
struct waitlists {
	struct waitlist *by_key;
};

/* Add a call at the end of a list. The entry must be in no list. */
void waitlist_join(struct waitlists *lists, struct waitlist_key key, struct waitlist_entry *entry,
		   struct pending *call);
/* Remove an entry from its list, if it is in one. Returns the call that has become the first by this, or
 * NULL. */
struct pending *waitlist_leave(struct waitlists *lists, struct waitlist_entry *entry);
/* NULL if no call waits for that. */
struct waitlist_entry *waitlist_first(const struct waitlists *lists, struct waitlist_key key);
/* The first call in the entry's list. NULL if that is the entry's own, or if the entry is in no list. */
struct pending *waitlist_ahead_of(const struct waitlist_entry *entry);

#endif
