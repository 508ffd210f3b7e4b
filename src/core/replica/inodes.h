/* Saving inodes, reporting their changes to the observer, and listing those that need more work. */
#ifndef COPSE_CORE_REPLICA_INODES_H
#define COPSE_CORE_REPLICA_INODES_H

#include "core/replica/replica_state.h"

/* Write the inodes that every volume starts with. If `sparse`, the top directory's entries are yet to be
 * fetched. */
void replica_format(const struct cells *cells, const struct volume *volume, bool sparse);

void wire_inode(struct wire *wire, struct inode *inode);
void inode_save(struct replica *replica, const struct inode *inode);
/* The inode with the lowest id above `after`. */
bool inode_next(struct replica *replica, file_id after, struct inode *inode);

/* Whether the file has lost its last name. The top directory and the rename token need none. */
bool inode_nameless(const struct inode *inode);
/* Whether `a` is later than `b`; see struct naming. */
bool naming_later(const struct naming *a, const struct naming *b);

/* These call file_changed() and overwritten() of struct observer. */
void inode_report(struct replica *replica, file_id file, uint64_t offset, uint64_t length);
void inode_report_overwrite(struct replica *replica, file_id file, uint64_t from, uint64_t to);
/* Whether a program here uses the file, as the observer says. */
bool replica_in_use(struct replica *replica, file_id file);

/* List a file that has lost its last name, so that gc/reclaim.c drops it once it is unused. */
void inode_mark_orphan(struct replica *replica, const struct inode *inode);
/* List the file, and all below it if `deep`, to be moved to the streams that their policies call for. */
void inode_mark_misplaced(struct replica *replica, file_id file, bool deep);

#endif
