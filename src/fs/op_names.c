/* Implements lookup, forget, mknod, mkdir, symlink, link, unlink, rmdir and rename. */
#include "fs/op_names.h"

#include "copse/fs/acl.h"
#include "fs/caller.h"
#include "fs/op_attributes.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* How often to check that callers are visible in /proc. Checking at each lookup would cost too much. */
#define VISIBILITY_CHECK SECONDS(1)

static void look_up(struct fs_request *request);

static void look_up_after_catch_up(struct fs_request *request)
{
	if (request->result == -EINTR)
		fs_request_reply_result(request);
	else
		look_up(request);
}

static void reply_negative_entry(struct fs_request *request)
{
	struct fuse_entry_param reply = {0};

	if (request->mount->options.consistency == CONSISTENCY_LOCAL) {
		/* An edge may miss the creation of a name, as when it changes hosts. */
		if (!request->mount->role->needs_host && request->mount->callers_visible)
			reply.entry_timeout =
				kernel_cache_grant_negative_entry(request->node, request->change.name);
	} else if (request->attempts++ == 0) {
		fs_request_catch_up(request, request->change.file, look_up_after_catch_up);
		return;
	}
	fuse_reply_entry(request->fuse_req, &reply);
	fs_request_end(request);
}

static void look_up(struct fs_request *request)
{
	struct mount *mount = request->mount;
	struct entry entry;
	struct inode inode;
	int error = replica_lookup(mount->replica, request->change.file, request->change.name, &entry);

	if (error == -ENOENT) {
		reply_negative_entry(request);
		return;
	}
	if (error == -ENOMEDIUM) {
		fs_request_fetch_name(request, look_up);
		return;
	}
	if (error || (error = replica_stat(mount->replica, entry.file, &inode))) {
		fs_request_reply(request, error);
		return;
	}
	if (proxy_inode_handle_lookup(request, &inode, look_up))
		return;

	struct fuse_entry_param reply = op_attributes_entry(mount, request->node, &inode);

	fuse_reply_entry(request->fuse_req, &reply);
	fs_request_end(request);
}

static void check_visibility(const struct fs_request *request)
{
	struct mount *mount = request->mount;

	if (request->started < mount->visibility_check_at)
		return;
	mount->callers_visible = caller_activity(request->caller.pid) != ACTIVITY_HIDDEN;
	mount->visibility_check_at = request->started + VISIBILITY_CHECK;
}

static void on_lookup(fuse_req_t fuse_req, fuse_ino_t directory, const char *name)
{
	struct fs_request *request = operation_begin_named(fuse_req, directory, name);

	if (!request)
		return;
	check_visibility(request);
	request->ticket = kernel_cache_ticket(request->mount->cache);
	fs_request_then(request, look_up);
}

/* libfuse calls this for each file of a batch. */
static void on_forget(fuse_req_t fuse_req, fuse_ino_t file, uint64_t lookups)
{
	struct mount *mount = fuse_req_userdata(fuse_req);
	struct fs_node *node = fs_nodes_find(&mount->nodes, file);

	if (node && file != TOP_DIRECTORY) {
		node->lookups -= LESSER(lookups, node->lookups);
		fs_nodes_free_if_unused(&mount->nodes, node);
	}
	fuse_reply_none(fuse_req);
}

static void inherit_acl(struct change *change, struct slice defaults, uint8_t *copies)
{
	uint8_t *access = memcpy(copies, defaults.data, defaults.size);
	struct xattr_change *xattr = change->xattrs;

	change->mode &= acl_mode(defaults) | ~ACCESSPERMS;
	acl_set_mode(access, defaults.size, change->mode);
	if (acl_extended(defaults))
		*xattr++ = (struct xattr_change){.name = slice_of_text(ACL_ACCESS_XATTR),
						 .value = slice_of(access, defaults.size)};
	if (S_ISDIR(change->mode))
		*xattr = (struct xattr_change){
			.name = slice_of_text(ACL_DEFAULT_XATTR),
			.value = slice_of(memcpy(copies + ACL_BYTES_MAX, defaults.data, defaults.size),
					  defaults.size)};
}

void op_names_create(struct fs_request *request, request_step *next)
{
	struct mount *mount = request->mount;
	struct change *change = &request->change;
	struct inode parent;
	struct slice defaults;

	if (!operation_stat(request, &parent))
		return;
	change->kind = CHANGE_CREATE;
	change->data = request->payload;
	/* This machine's ids mean nothing to the others if it shows a fixed owner. */
	change->uid = mount->options.has_owner ? parent.uid : request->caller.uid;
	change->gid = mount->options.has_owner ? parent.gid : request->caller.gid;
	memset(change->xattrs, 0, sizeof(change->xattrs));
	if (S_ISLNK(change->mode))
		change->mode |= ACCESSPERMS;
	else if (parent.xattr_bytes &&
		 !replica_xattr(mount->replica, parent.id, slice_of_text(ACL_DEFAULT_XATTR), &defaults) &&
		 acl_valid(defaults))
		inherit_acl(change, defaults, mount->scratch);
	else
		change->mode &= ~(request->caller.umask & ACCESSPERMS);
	operation_change(request, next);
}

bool op_names_stat_new(struct fs_request *request, file_id file, struct inode *inode)
{
	if (request->result) {
		fs_request_reply_result(request);
		return false;
	}
	if (!replica_stat(request->mount->replica, file, inode))
		return true;
	/* Another peer has removed it already. The kernel never learns that the name was there. */
	kernel_cache_drop_name(request->mount->cache, request->node, request->change.name);
	fs_request_reply(request, -ENOENT);
	return false;
}

static void make_done(struct fs_request *request)
{
	bool linked = request->change.kind == CHANGE_LINK;
	struct inode inode;

	if (!op_names_stat_new(request, linked ? request->change.child : request->call.file, &inode))
		return;

	struct fuse_entry_param reply = op_attributes_entry(request->mount, request->node, &inode);

	reply.attr_timeout = 0; /* The kernel applies these attributes even over a later invalidation. */
	if (linked)
		kernel_cache_force_size(request->mount->cache,
					fs_nodes_find(&request->mount->nodes, inode.id), inode.size);
	fuse_reply_entry(request->fuse_req, &reply);
	fs_request_end(request);
}

static void make_file(struct fs_request *request)
{
	op_names_create(request, make_done);
}

static void on_mknod(fuse_req_t fuse_req, fuse_ino_t directory, const char *name, mode_t mode, dev_t device)
{
	struct fs_request *request = operation_begin_named(fuse_req, directory, name);

	if (!request)
		return;
	request->change.mode = mode;
	request->change.rdev = S_ISCHR(mode) || S_ISBLK(mode) ? device : 0;
	fs_request_then(request, make_file);
}

static void on_mkdir(fuse_req_t fuse_req, fuse_ino_t directory, const char *name, mode_t mode)
{
	on_mknod(fuse_req, directory, name, S_IFDIR | (mode & ALLPERMS), 0);
}

static void on_symlink(fuse_req_t fuse_req, const char *target, fuse_ino_t directory, const char *name)
{
	struct fs_request *request = operation_begin_named(fuse_req, directory, name);

	if (!request)
		return;
	request->change.mode = S_IFLNK;
	request->payload = slice_of_text(target);
	fs_request_then(request, make_file);
}

static void on_link(fuse_req_t fuse_req, fuse_ino_t file, fuse_ino_t directory, const char *name)
{
	struct fs_request *request = operation_begin_named(fuse_req, directory, name);

	if (!request)
		return;
	request->change.kind = CHANGE_LINK;
	request->change.child = file;
	operation_change(request, make_done);
}

static void remove_name(fuse_req_t fuse_req, fuse_ino_t directory, const char *name, enum change_kind kind)
{
	struct fs_request *request = operation_begin_named(fuse_req, directory, name);

	if (!request)
		return;
	request->change.kind = kind;
	operation_change(request, fs_request_reply_result);
}

static void on_unlink(fuse_req_t fuse_req, fuse_ino_t directory, const char *name)
{
	remove_name(fuse_req, directory, name, CHANGE_UNLINK);
}

static void on_rmdir(fuse_req_t fuse_req, fuse_ino_t directory, const char *name)
{
	remove_name(fuse_req, directory, name, CHANGE_RMDIR);
}

/* Dropping a name that is right would detach what is mounted below it, and fail getcwd there. A kernel that
 * cannot merely expire a name drops it on a recheck too. So a directory is left alone if the kernel surely
 * has it under this name. */
static void recheck_renamed(struct mount *mount, struct fs_node *directory, struct slice name)
{
	struct entry entry;
	struct fs_node *node = replica_lookup(mount->replica, fs_node_file(directory), name, &entry)
				       ? NULL
				       : fs_nodes_find(&mount->nodes, entry.file);

	if (!node || !node->directory) {
		kernel_cache_recheck_name(mount->cache, directory, name, NULL);
	} else if (fs_node_move_pending(node)) {
		node->moving_thread = -1;
		/* The kernel has moved a proxy inode. */
		kernel_cache_drop_name(mount->cache, directory, name);
	}
}

/* After the reply the kernel moves the entry that it has cached for the old name, with its timeout, even if
 * that entry is stale. */
static void rename_done(struct fs_request *request)
{
	proxy_inode_end_rename(request);
	if (!request->result && (kernel_cache_may_be_stale(request->node, request->started) ||
				 kernel_cache_may_be_stale(request->from_node, request->started))) {
		recheck_renamed(request->mount, request->node, request->change.name);
		recheck_renamed(request->mount, request->from_node, request->change.from_name);
	}
	fs_request_reply_result(request);
}

static void on_rename(fuse_req_t fuse_req, fuse_ino_t from, const char *from_name, fuse_ino_t directory,
		      const char *name, unsigned flags)
{
	struct fs_request *request = operation_begin_named(fuse_req, directory, name);

	if (!request)
		return;

	struct change *change = &request->change;

	request->from_node = fs_nodes_find(&request->mount->nodes, from);
	change->kind = CHANGE_RENAME;
	change->flags =
		(flags & RENAME_NOREPLACE ? RENAME_IF_FREE : 0) | (flags & RENAME_EXCHANGE ? RENAME_SWAP : 0);
	change->from_name = fs_request_keep_name(request, 1, from_name);
	if (flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE)) {
		fs_request_reply(request, -EINVAL);
	} else if (!request->from_node || !change->from_name.size) {
		fs_request_reply(request, request->from_node ? -ENAMETOOLONG : -ESTALE);
	} else {
		change->from = fs_node_file(request->from_node);
		proxy_inode_begin_rename(request);
		operation_change(request, rename_done);
	}
}

void op_names_install(struct fuse_lowlevel_ops *table)
{
	table->lookup = on_lookup;
	table->forget = on_forget;
	table->mknod = on_mknod;
	table->mkdir = on_mkdir;
	table->symlink = on_symlink;
	table->link = on_link;
	table->unlink = on_unlink;
	table->rmdir = on_rmdir;
	table->rename = on_rename;
}
