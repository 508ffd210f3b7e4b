/* Changing what files hold: through the page cache, past it, and from its dirty pages. */
#ifndef COPSE_FS_OP_WRITE_H
#define COPSE_FS_OP_WRITE_H

#include "fs/operations.h"

void op_write_install(struct fuse_lowlevel_ops *table);

/* Who sees to the cached pages after such a change. */
enum page_dropper {
	DAEMON_DROPS,
	KERNEL_DROPS,     /* But it may keep a page that a map has dirtied. */
	KERNEL_DROPS_ALL, /* All of the file's, dirty or not. */
};

/* Bracket a change of the file's bytes that its cached pages may not show. The second takes the bytes
 * that did change, has their pages dropped if that is needed, and sets the request's ticket. */
void op_write_begin_overwrite(struct fs_request *request, struct fs_node *node, struct span span);
void op_write_end_overwrite(struct fs_request *request, struct fs_node *node, struct span span,
			    enum page_dropper dropper);

#endif
