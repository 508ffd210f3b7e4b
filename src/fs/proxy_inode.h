/* Lets a rename name a directory that is in use here and that another peer has moved.
 *
 * The kernel keeps a directory in one place, and moves it when a lookup finds it in another. That takes a
 * lock which a rename between directories already holds, so the rename would fail with ESTALE. It is given a
 * proxy inode instead: another inode for the same directory, of which the kernel may cache nothing. The
 * directories below a proxy are proxies too.
 *
 * A lookup does not say that it is part of a rename. So it is first answered as usual, and the notifier then
 * finds out whether the kernel has the new name. If it has not, the kernel tries the call once more, and that
 * second lookup by the same thread gets the proxy. */
#ifndef COPSE_FS_PROXY_INODE_H
#define COPSE_FS_PROXY_INODE_H

#include "fs/fs_request.h"

#define PROXY_INODES_RECENT 64 /* More directories than the paths of one rename are likely to have. */

/* Zeroed, it is empty. */
struct proxy_inodes {
	/* Both paths of a rename must get the same proxies, since the kernel checks how the paths are
	 * related. */
	struct proxy_inode {
		file_id id, parent, directory;
	} recent[PROXY_INODES_RECENT];
	uint64_t created;
	/* Until `renamer_until`, this thread is on its second try, and gets a proxy for its rename's other
	 * name too. */
	pid_t renamer;
	usec renamer_until;
	uint32_t renames; /* Renames under way through proxies. The kernel's caches do not follow these. */
};

/* Take over a lookup that has found `inode`, if the kernel may have that in another place. Returns whether it
 * has replied, or has deferred the request to try `again`. */
bool proxy_inode_handle_lookup(struct fs_request *request, const struct inode *inode, request_step *again);

/* Call both for each rename, once `node` and `from_node` are set. */
void proxy_inode_begin_rename(const struct fs_request *request);
void proxy_inode_end_rename(const struct fs_request *request);

#endif
