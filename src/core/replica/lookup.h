/* Finding directory entries by name, by cookie and by file, and the paths that they form. */
#ifndef COPSE_CORE_REPLICA_LOOKUP_H
#define COPSE_CORE_REPLICA_LOOKUP_H

#include "core/replica/replica_state.h"

void wire_entry(struct wire *wire, struct entry *entry);
/* The same for an entry from another peer: reading checks its name and its cookie. */
void wire_checked_entry(struct wire *wire, struct entry *entry);

/* The keys under TAG_ENTRY, TAG_NAME and TAG_PARENT. */
void entry_cookie_key(struct key *key, file_id directory, uint64_t cookie);
void entry_name_key(struct key *key, file_id directory, struct slice name);
void entry_parent_key(struct key *key, file_id file, file_id directory, uint64_t cookie);
/* Read the entry under a key by cookie or by name. */
bool entry_load(struct replica *replica, const struct key *key, struct entry *entry);

/* The directory's entry with this cookie. */
bool entry_at(struct replica *replica, file_id directory, uint64_t cookie, struct entry *entry);
/* One of the file's entries in that directory. */
bool entry_of(struct replica *replica, file_id file, file_id directory, struct entry *entry);
/* A directory in which the file has a name, or 0. */
file_id entry_parent(struct replica *replica, file_id file);
/* The directory with the lowest id above `after` in which the file has a name, or 0. */
file_id entry_next_parent(struct replica *replica, file_id file, file_id after);

/* On an edge, remember that the directory has no such name, or forget that. */
void entry_note_absence(struct replica *replica, file_id directory, struct slice name, bool absent);

#endif
