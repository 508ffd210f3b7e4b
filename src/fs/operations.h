/* The state and helpers that all FUSE operations share. Each op_*.c file takes a group of operations, in
 * functions named on_*, and fills its part of libfuse's table:
 *   op_attributes.c  getattr, setattr, statfs
 *   op_locks.c       getlk, setlk, flock
 *   op_names.c       lookup, forget, mknod, mkdir, symlink, link, unlink, rmdir, rename
 *   op_open.c        open, create, fsync, flush, release, and their forms for directories
 *   op_read.c        read, readlink, lseek
 *   op_readdir.c     readdir, readdirplus
 *   op_write.c       write, copy_file_range, fallocate
 *   op_xattrs.c      getxattr, listxattr, setxattr, removexattr */
#ifndef COPSE_FS_OPERATIONS_H
#define COPSE_FS_OPERATIONS_H

#include "copse/fs/fs.h"
#include "fs/fs_request.h"
#include "fs/handles.h"
#include "fs/lock_holders.h"
#include "fs/proxy_inode.h"
#include "fs/unsynced_directories.h"

#define THREAD_SLOTS 64 /* How many threads' retries and stale walks can be remembered at once. */

/* A thread whose request failed with ESTALE. The kernel then walks its path anew, but only once. */
struct estale_retry {
	pid_t thread;
	usec at;
};

/* A thread that was let through into a directory whose names were still being invalidated. */
struct stale_walk {
	pid_t thread;
	usec until;
};

struct mount {
	struct peer *peer;
	struct replica *replica;
	struct fs_options options; /* Its strings are NULL. */
	/* This peer's role. A witness holds no files, and must not pass for an empty volume. */
	const struct capabilities *role;
	struct fs_nodes nodes;
	struct handles handles;
	struct unsynced_directories unsynced_directories;
	struct lock_holders *holders;
	struct kernel_cache *cache;
	struct fs_requests requests;
	struct estale_retry estale_retries[THREAD_SLOTS];
	struct stale_walk stale_walks[THREAD_SLOTS];
	/* Whether the daemon can tell which callers only walk a path, and so keep those from stale names. If
	 * not, the kernel may cache no name that it can use without a further request: neither a missing
	 * name, nor a symbolic link's. */
	bool callers_visible;
	usec visibility_check_at;
	struct proxy_inodes proxies;
	struct fuse_session *session;
	uint8_t *scratch; /* WRITE_MAX bytes, for one step at a time. */
};

/* Begin a request about a file, through a handle if `info` is not NULL. If this returns NULL it has
 * replied. */
struct fs_request *operation_begin(fuse_req_t fuse_req, fuse_ino_t file, const struct fuse_file_info *info);
/* Begin a read in the same way. Unlike other requests, it does not show that its thread's last call has
 * ended. */
struct fs_request *operation_begin_read(fuse_req_t fuse_req, fuse_ino_t file,
					const struct fuse_file_info *info);
/* Begin a request about a name in a directory. The name is put in `change.name`. */
struct fs_request *operation_begin_named(fuse_req_t fuse_req, fuse_ino_t directory, const char *name);
/* Begin work of the mount's own, which needs no reply. */
struct fs_request *operation_begin_background(struct mount *mount, file_id file);
/* Read the inode of the request's file. If this returns false it has replied. */
bool operation_stat(struct fs_request *request, struct inode *inode);
/* Like fs_request_change(), but the change fails if the caller has lost a lock that it relies on. */
void operation_change(struct fs_request *request, request_step *next);
/* Like fs_request_fsync(). It also notes which changes to directories are then durable. */
void operation_fsync(struct fs_request *request, request_step *next);
/* Whether a read or write bypasses the page cache. The kernel names a lock owner only for those. */
static inline bool operation_is_direct(const struct fuse_file_info *info)
{
	return info->lock_owner != 0;
}
/* DROP_PRIVILEGES if the caller's writes must clear setuid and setgid. */
uint32_t operation_privileges(const struct fs_request *request);

/* Defer a request until its node's invalidations up to its ticket are done. Returns whether it is
 * deferred. */
bool operation_defer_until_clean(struct fs_request *request, request_step *again);
/* Defer a request unless `clean`, but only for a short time, because the request may itself block the
 * invalidations. */
bool operation_defer_briefly(struct fs_request *request, bool clean, request_step *again);

#endif
