/* Adding and removing directory entries. Each change also updates the count of names of the files concerned,
 * and is reported to the observer. With a `naming`, it is recorded in those files too. */
#ifndef COPSE_CORE_REPLICA_ENTRIES_H
#define COPSE_CORE_REPLICA_ENTRIES_H

#include "core/replica/replica_state.h"

/* Add an entry, or replace the one with its name. */
void entry_put(struct replica *replica, struct inode *directory, const struct entry *entry,
	       const struct naming *naming);
/* Returns whether there was such an entry. */
bool entry_remove(struct replica *replica, struct inode *directory, struct slice name,
		  const struct naming *naming);
/* Remove at most `most` entries whose cookies are in [from, to). Returns how many it removed. */
size_t entry_clear(struct replica *replica, struct inode *directory, uint64_t from, uint64_t to, size_t most);
/* Add an entry as another replica has it, in the place of any that has its name or its cookie. */
void entry_import(struct replica *replica, struct inode *directory, const struct entry *entry);

#endif
