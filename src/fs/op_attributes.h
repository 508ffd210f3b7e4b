/* The FUSE operations behind stat, chmod, chown, utimes, truncate and statfs. */
#ifndef COPSE_FS_OP_ATTRIBUTES_H
#define COPSE_FS_OP_ATTRIBUTES_H

#include "fs/operations.h"

void op_attributes_install(struct fuse_lowlevel_ops *table);

/* The attributes that the kernel is to be told of a file. */
struct stat op_attributes_stat(const struct mount *mount, const struct inode *inode);
/* The reply that gives a file a name in `directory`. The caller must send it, since it counts as a lookup. */
struct fuse_entry_param op_attributes_entry(struct mount *mount, struct fs_node *directory,
					    const struct inode *inode);

/* Note that a read has given the kernel these bytes as pages of the file. */
void op_attributes_note_pages(struct mount *mount, struct fs_node *node, struct slice pages);
/* Note that a handle which can map the file for writing has been opened, or is about to be closed. */
void op_attributes_note_mapper(struct mount *mount, struct fs_node *node);

#endif
