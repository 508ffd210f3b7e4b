/* What a peer learns of the members that it has no link with, from level 2 on. A voter hears all members, and
 * sums them up in its heartbeats to those that ask. A host does the same for its edges. Only what has changed
 * is sent, so an idle volume's summary is empty. */
#ifndef COPSE_CORE_CLUSTER_SUMMARY_H
#define COPSE_CORE_CLUSTER_SUMMARY_H

#include "core/cluster/contacts.h"

struct summary {
	struct env *env;
	struct contacts *contacts;

	uint64_t last_serial; /* Numbers the changes to the members' reports. */
	/* On a voter of a large volume: how far all members that are up have got, and the files with no name
	 * that any has open. */
	struct vector everywhere;
	struct buffer *open_orphans;
};

/* Look for changes in the contacts. Call with each round of heartbeats. */
void summary_review(struct summary *summary);
/* Write what `to` has not been told on its route. */
void summary_compose(struct summary *summary, struct contact *to, struct wire *wire);
/* False if it is malformed. */
bool summary_receive(struct summary *summary, struct contact *from, struct slice bytes);
void summary_close(struct summary *summary);

#endif
