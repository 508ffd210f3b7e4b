/* Adding and removing directory entries. Each change also updates the count of names of the files concerned.
 */
#ifndef COPSE_CORE_REPLICA_ENTRIES_H
#define COPSE_CORE_REPLICA_ENTRIES_H

#include "core/replica/replica_state.h"

/* Add an entry, or replace the one with its name, and count the names of the files concerned.
 * With a `naming`, record it in those files. */
void entry_put(struct replica *replica, struct inode *directory, const struct entry *entry,
	       const struct naming *naming);
bool entry_remove(struct replica *replica, struct inode *directory, struct slice name,
		  const struct naming *naming);
/* Remove at most `most` entries whose cookies are in [from, to). Returns how many went. */
size_t entry_clear(struct replica *replica, struct inode *directory, uint64_t from, uint64_t to, size_t most);
/* Put in an entry as another replica has it, in the place of any with its name or its cookie. */
void entry_take(struct replica *replica, struct inode *directory, const struct entry *entry);

#endif
