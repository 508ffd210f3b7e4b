/* What the FUSE operations share. Each group of them is a file that fills its part of libfuse's table. */
#ifndef COPSE_FS_OPERATIONS_H
#define COPSE_FS_OPERATIONS_H

#include "copse/fs/fs.h"
#include "fs/fs_request.h"
#include "fs/handles.h"
#include "fs/holders.h"
#include "fs/proxy_inode.h"

#define THREAD_SLOTS 64 /* Threads whose retry can be told from a first try at one time. */

/* A thread that was sent back with ESTALE. The kernel walks its path anew, but only once. */
struct estale_retry {
	pid_t thread;
	usec at;
};

/* A thread that was let into a directory whose names were still being invalidated. */
struct stale_walk {
	pid_t thread;
	usec until;
};

struct mount {
	struct peer *peer;
	struct replica *replica;
	struct fs_options options; /* Without its texts. */
	int store_fd;              /* A descriptor, for statfs. */
	bool witness, edge;        /* It holds no files, and must not pass for an empty volume. */
	struct fs_nodes nodes;
	struct handles handles;
	struct holders *holders;
	struct kernel_cache *cache;
	struct fs_requests requests;
	struct estale_retry estale_retries[THREAD_SLOTS];
	struct stale_walk stale_walks[THREAD_SLOTS];
	/* The daemon can tell which callers only walk a path, and keeps those from stale names. Otherwise the
	 * kernel may keep no name that it can use without asking: none that is missing, and no symbolic
	 * link's. */
	bool callers_visible;
	usec visibility_check_at;
	struct proxy_inodes proxies;
	struct fuse_session *session;
	uint8_t *scratch; /* WRITE_MAX bytes, for one step at a time. */
};

/* A request about a file, through a handle if `info` is not NULL. If this returns NULL it has answered. */
struct fs_request *operation_begin(fuse_req_t fuse_req, fuse_ino_t file, const struct fuse_file_info *info);
/* The same for a read, which does not show that its thread's last call has ended. */
struct fs_request *operation_begin_read(fuse_req_t fuse_req, fuse_ino_t file,
					const struct fuse_file_info *info);
/* The same for a name in a directory, which is put in `change.name`. */
struct fs_request *operation_begin_named(fuse_req_t fuse_req, fuse_ino_t directory, const char *name);
/* Work of the mount's own, with no one to answer. */
struct fs_request *operation_begin_background(struct mount *mount, file_id file);
/* Read the inode of the request's file. If this returns false it has answered. */
bool operation_stat(struct fs_request *request, struct inode *inode);
/* fs_request_change(), unless the caller has lost a lock. */
void operation_change(struct fs_request *request, request_step *next);
/* Whether a read or write bypasses the page cache. The kernel names a lock owner only for those. */
static inline bool operation_is_direct(const struct fuse_file_info *info)
{
	return info->lock_owner != 0;
}
/* DROP_PRIVILEGES if the caller's writes must clear setuid and setgid. */
uint32_t operation_privileges(const struct fs_request *request);

/* Hold a request until the invalidations up to its ticket are done, as fs_request_defer_unless() does. */
bool operation_defer_until_clean(struct fs_request *request, request_step *again);
/* The same for a request that may stand in their way, and so is held for a short time at most. */
bool operation_defer_briefly(struct fs_request *request, bool clean, request_step *again);

#endif
