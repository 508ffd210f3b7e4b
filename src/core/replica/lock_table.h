/* A file's locks are part of its replicated state, so they outlive its root. They are kept as one table: a
 * run of encoded locks.
 *
 * A lock whose session has ended keeps nobody out, but it stays in the table until the root removes it to
 * make way for another. So while it is there, no conflicting lock has been granted, and its holder may renew
 * it in a new session. */
#ifndef COPSE_CORE_REPLICA_LOCK_TABLE_H
#define COPSE_CORE_REPLICA_LOCK_TABLE_H

#include "core/replica/replica_state.h"

/* Empty for none. */
struct slice locks_table(struct replica *replica, file_id file);
void locks_set_table(struct replica *replica, file_id file, struct slice table);
/* The table as other peers are sent it. The caller releases it. */
struct buffer *locks_table_to_send(struct replica *replica, const struct view *view, file_id file);
/* The table after a lock change. The caller releases it. */
struct buffer *locks_after(struct slice table, const struct change *change);
/* Call before the record of a renewal is applied to the file. */
void locks_note_renewal(struct replica *replica, const struct inode *file, const struct change *change,
			struct stamp record);
void locks_apply(struct replica *replica, const struct change *change);

/* If the file's latest records are known to be renewals, its stamp before them. Else its stream is 0. */
struct stamp locks_before_renewals(struct replica *replica, const struct inode *file);
/* A catch-up has told this of the file whose latest record is `last`. */
void locks_take_renewals(struct replica *replica, struct stamp before, struct stamp last);

/* A lock of another holder, whose session has not ended, that `wanted` cannot stand beside. */
bool locks_conflict(struct slice table, const struct view *view, const struct lock *wanted,
		    struct lock *found);
/* Whether the holder of `wanted` has some of its range. */
bool locks_overlap(struct slice table, const struct lock *wanted);
/* Whether the change would take the table past LOCKS_MAX, or further past it. */
bool locks_overflow(struct slice table, const struct change *change);
/* A lock whose session has ended, and which must go first: it conflicts, or its place is needed. */
bool locks_in_the_way(struct slice table, const struct view *view, const struct change *change,
		      struct lock *found);
/* Whether no lock that conflicts with those of a renewal can have been granted since they were. */
bool locks_renewable(struct replica *replica, const struct inode *file, const struct change *change);

#endif
