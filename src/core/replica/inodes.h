/* Saving inodes, reporting their changes to the observer, and listing those that need more work. */
#ifndef COPSE_CORE_REPLICA_INODES_H
#define COPSE_CORE_REPLICA_INODES_H

#include "core/replica/replica_state.h"

void replica_format(const struct cells *cells, const struct volume *volume, bool sparse);
void wire_inode(struct wire *wire, struct inode *inode);
void inode_save(struct replica *replica, const struct inode *inode);
/* The inode with the lowest id above `after`. */
bool inode_next(struct replica *replica, file_id after, struct inode *inode);
void inode_report(struct replica *replica, file_id file, uint64_t offset, uint64_t length);
void inode_report_overwrite(struct replica *replica, file_id file, uint64_t from, uint64_t to);
bool inode_nameless(const struct inode *inode);
void inode_mark_orphan(struct replica *replica, const struct inode *inode);
/* Have the file, and all below it if `deep`, moved to the streams that their policies name. */
void inode_mark_misplaced(struct replica *replica, file_id file, bool deep);
bool naming_later(const struct naming *a, const struct naming *b);

bool replica_in_use(struct replica *replica, file_id file);

#endif
