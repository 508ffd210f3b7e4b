/* Finding directory entries by name, by cookie and by file, and the paths that they form. */
#ifndef COPSE_CORE_REPLICA_LOOKUP_H
#define COPSE_CORE_REPLICA_LOOKUP_H

#include "core/replica/replica_state.h"

void wire_entry(struct wire *wire, struct entry *entry);
/* The same for one from another peer, which is checked. */
void wire_checked_entry(struct wire *wire, struct entry *entry);
bool entry_at(struct replica *replica, file_id directory, uint64_t cookie, struct entry *entry);
/* The directory with the lowest id above `after` that holds a name of the file, or 0. */
file_id entry_next_parent(struct replica *replica, file_id file, file_id after);
/* The directory that holds one of the file's names, or 0. */
file_id entry_parent(struct replica *replica, file_id file);
/* One of its names in that directory. */
bool entry_of(struct replica *replica, file_id file, file_id directory, struct entry *entry);
/* On an edge, remember that a name is free, or forget that. */
void entry_note_absence(struct replica *replica, file_id directory, struct slice name, bool absent);
void entry_cookie_key(struct key *key, file_id directory, uint64_t cookie);
void entry_name_key(struct key *key, file_id directory, struct slice name);
void entry_parent_key(struct key *key, file_id file, file_id directory, uint64_t cookie);
bool entry_load(struct replica *replica, const struct key *key, struct entry *entry);

#endif
