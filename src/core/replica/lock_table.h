/* The locks of a file. They are part of its replicated state, so they outlive its root. They are kept as one
 * table, which is a sequence of encoded locks.
 *
 * A lock whose session has ended blocks nobody, but it stays in the table until the root removes it to make
 * way for another. So while it is there, no conflicting lock has been granted, and its holder may renew it in
 * a new session. */
#ifndef COPSE_CORE_REPLICA_LOCK_TABLE_H
#define COPSE_CORE_REPLICA_LOCK_TABLE_H

#include "core/replica/replica_state.h"

/* The file's table, which is empty if it has no locks. */
struct slice locks_table(struct replica *replica, file_id file);
void locks_set_table(struct replica *replica, file_id file, struct slice table);
/* The table as it is sent to other peers. The caller gets the reference. */
struct buffer *locks_table_to_send(struct replica *replica, const struct view *view, file_id file);
/* The table as it would be after a lock change. The caller gets the reference. */
struct buffer *locks_after(struct slice table, const struct change *change);
void locks_apply(struct replica *replica, const struct change *change);

/* Find a lock that conflicts with `wanted`: one of another holder, whose session has not ended. */
bool locks_conflict(struct slice table, const struct view *view, const struct lock *wanted,
		    struct lock *found);
/* Whether the holder of `wanted` already has a lock on some of that range. */
bool locks_overlap(struct slice table, const struct lock *wanted);
/* Whether the change would take the table past LOCKS_MAX, or further past it. */
bool locks_overflow(struct slice table, const struct change *change);
/* Find a lock whose session has ended and that must be removed before the change, since it conflicts or since
 * the table is full. */
bool locks_in_the_way(struct slice table, const struct view *view, const struct change *change,
		      struct lock *found);

/* Whether a renewal is safe: no conflicting lock can have been granted since its locks were. */
bool locks_renewable(struct replica *replica, const struct inode *file, const struct change *change);
/* Call before the record of a renewal is applied to the file. */
void locks_note_renewal(struct replica *replica, const struct inode *file, const struct change *change,
			struct stamp record);
/* If the file's latest records are known to be renewals, the stamp that it had before them. Otherwise a stamp
 * whose stream is 0. */
struct stamp locks_before_renewals(struct replica *replica, const struct inode *file);
/* Note what a catch-up has told of a file: its records after `before`, up to `last`, were all renewals. */
void locks_import_renewals(struct replica *replica, struct stamp before, struct stamp last);

#endif
