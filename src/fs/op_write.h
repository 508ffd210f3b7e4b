/* The FUSE operations that change a file's content: through the page cache, past it, and from its dirty
 * pages. */
#ifndef COPSE_FS_OP_WRITE_H
#define COPSE_FS_OP_WRITE_H

#include "fs/operations.h"

void op_write_install(struct fuse_lowlevel_ops *table);

/* Who drops the cached pages after a change that they may not show. */
enum page_dropper {
	DAEMON_DROPS,
	KERNEL_DROPS,     /* The kernel may still keep a page that a map has dirtied. */
	KERNEL_DROPS_ALL, /* The kernel drops all of the file's pages, dirty or not. */
};

/* Call these before and after a change of the file's bytes that its cached pages may not show. The second
 * takes the bytes that did change, has their pages dropped if that is needed, and sets the request's
 * ticket. */
void op_write_begin_overwrite(struct fs_request *request, struct fs_node *node, struct span span);
void op_write_end_overwrite(struct fs_request *request, struct fs_node *node, struct span span,
			    enum page_dropper dropper);

#endif
