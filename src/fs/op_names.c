/* Looking up, making, moving and removing names. */
#include "copse/fs/acl.h"
#include "fs/caller.h"
#include "fs/operations.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define VISIBILITY_LIFE SECONDS(1) /* For what one caller has shown of /proc, to spare lookups its cost. */

static void look_up(struct request *request);

static void caught_up(struct request *request)
{
	if (request->result == -EINTR)
		request_answer_result(request);
	else
		look_up(request);
}

static void answer_absence(struct request *request)
{
	struct fuse_entry_param reply = {0};

	if (request->mount->options.consistency == CONSISTENCY_LOCAL) {
		/* An edge may miss the making of a name, as when it changes hosts. */
		if (!request->mount->edge && request->mount->callers_visible)
			reply.entry_timeout = cache_grant_absence(request->node, request->change.name);
	} else if (request->attempts++ == 0) {
		request_catch_up(request, request->change.file, caught_up);
		return;
	}
	fuse_reply_entry(request->kernel, &reply);
	request_end(request);
}

static void look_up(struct request *request)
{
	struct mount *mount = request->mount;
	struct entry entry;
	struct inode inode;
	int error = replica_lookup(mount->replica, request->change.file, request->change.name, &entry);

	if (error == -ENOENT) {
		answer_absence(request);
		return;
	}
	if (error == -ENOMEDIUM) {
		request_fetch_name(request, look_up);
		return;
	}
	if (error || (error = replica_stat(mount->replica, entry.file, &inode))) {
		request_answer(request, error);
		return;
	}
	if (stand_in_answer(request, &inode, look_up))
		return;

	struct fuse_entry_param reply = attributes_entry(mount, request->node, &inode);

	fuse_reply_entry(request->kernel, &reply);
	request_end(request);
}

static void check_visibility(const struct request *request)
{
	struct mount *mount = request->mount;

	if (request->started < mount->visibility_due)
		return;
	mount->callers_visible = caller_activity(request->caller.pid) != ACTIVITY_HIDDEN;
	mount->visibility_due = request->started + VISIBILITY_LIFE;
}

static void on_lookup(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
	struct request *request = operation_begin_named(kernel, directory, name);

	if (!request)
		return;
	check_visibility(request);
	request->ticket = cache_ticket(request->mount->cache);
	request_then(request, look_up);
}

/* libfuse calls this for each file of a batch. */
static void on_forget(fuse_req_t kernel, fuse_ino_t file, uint64_t lookups)
{
	struct mount *mount = fuse_req_userdata(kernel);
	struct node *node = nodes_find(&mount->nodes, file);

	if (node && file != TOP_DIRECTORY) {
		node->lookups -= LESSER(lookups, node->lookups);
		nodes_tidy(&mount->nodes, node);
	}
	fuse_reply_none(kernel);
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

void names_create(struct request *request, step *next)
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

bool names_stat_new(struct request *request, file_id file, struct inode *inode)
{
	if (request->result) {
		request_answer_result(request);
		return false;
	}
	if (!replica_stat(request->mount->replica, file, inode))
		return true;
	/* Another peer has removed it already. The kernel never learns that the name was there. */
	cache_drop_name(request->mount->cache, request->node, request->change.name);
	request_answer(request, -ENOENT);
	return false;
}

static void made(struct request *request)
{
	bool linked = request->change.kind == CHANGE_LINK;
	struct inode inode;

	if (!names_stat_new(request, linked ? request->change.child : request->call.file, &inode))
		return;

	struct fuse_entry_param reply = attributes_entry(request->mount, request->node, &inode);

	reply.attr_timeout = 0; /* The kernel applies them even over a later invalidation. */
	if (linked)
		cache_force_size(request->mount->cache, nodes_find(&request->mount->nodes, inode.id),
				 inode.size);
	fuse_reply_entry(request->kernel, &reply);
	request_end(request);
}

static void make(struct request *request)
{
	names_create(request, made);
}

static void on_mknod(fuse_req_t kernel, fuse_ino_t directory, const char *name, mode_t mode, dev_t device)
{
	struct request *request = operation_begin_named(kernel, directory, name);

	if (!request)
		return;
	request->change.mode = mode;
	request->change.rdev = S_ISCHR(mode) || S_ISBLK(mode) ? device : 0;
	request_then(request, make);
}

static void on_mkdir(fuse_req_t kernel, fuse_ino_t directory, const char *name, mode_t mode)
{
	on_mknod(kernel, directory, name, S_IFDIR | (mode & ALLPERMS), 0);
}

static void on_symlink(fuse_req_t kernel, const char *target, fuse_ino_t directory, const char *name)
{
	struct request *request = operation_begin_named(kernel, directory, name);

	if (!request)
		return;
	request->change.mode = S_IFLNK;
	request->payload = slice_of_text(target);
	request_then(request, make);
}

static void on_link(fuse_req_t kernel, fuse_ino_t file, fuse_ino_t directory, const char *name)
{
	struct request *request = operation_begin_named(kernel, directory, name);

	if (!request)
		return;
	request->change.kind = CHANGE_LINK;
	request->change.child = file;
	operation_change(request, made);
}

static void remove_name(fuse_req_t kernel, fuse_ino_t directory, const char *name, enum change_kind kind)
{
	struct request *request = operation_begin_named(kernel, directory, name);

	if (!request)
		return;
	request->change.kind = kind;
	operation_change(request, request_answer_result);
}

static void on_unlink(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
	remove_name(kernel, directory, name, CHANGE_UNLINK);
}

static void on_rmdir(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
	remove_name(kernel, directory, name, CHANGE_RMDIR);
}

/* Dropping a name that is right would detach what is mounted below it, and fail getcwd there. A kernel that
 * cannot just expire a name would drop it too, so a directory that it surely has there is left alone. */
static void recheck_renamed(struct mount *mount, struct node *directory, struct slice name)
{
	struct entry entry;
	struct node *node = replica_lookup(mount->replica, node_file(directory), name, &entry)
				    ? NULL
				    : nodes_find(&mount->nodes, entry.file);

	if (!node || !node->directory) {
		cache_recheck_name(mount->cache, directory, name, NULL);
	} else if (node_displaced(node)) {
		node->mover = -1;
		cache_drop_name(mount->cache, directory, name); /* The kernel has moved a stand-in. */
	}
}

/* The kernel now moves what it believed to be at the old name, along with the time that it may keep it. */
static void renamed(struct request *request)
{
	stand_in_end_rename(request);
	if (!request->result && (cache_contested(request->node, request->started) ||
				 cache_contested(request->other, request->started))) {
		recheck_renamed(request->mount, request->node, request->change.name);
		recheck_renamed(request->mount, request->other, request->change.from_name);
	}
	request_answer_result(request);
}

static void on_rename(fuse_req_t kernel, fuse_ino_t from, const char *from_name, fuse_ino_t directory,
		      const char *name, unsigned flags)
{
	struct request *request = operation_begin_named(kernel, directory, name);

	if (!request)
		return;

	struct change *change = &request->change;

	request->other = nodes_find(&request->mount->nodes, from);
	change->kind = CHANGE_RENAME;
	change->flags =
		(flags & RENAME_NOREPLACE ? RENAME_IF_FREE : 0) | (flags & RENAME_EXCHANGE ? RENAME_SWAP : 0);
	change->from_name = request_keep_name(request, 1, from_name);
	if (flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE)) {
		request_answer(request, -EINVAL);
	} else if (!request->other || !change->from_name.size) {
		request_answer(request, request->other ? -ENAMETOOLONG : -ESTALE);
	} else {
		change->from = node_file(request->other);
		stand_in_begin_rename(request);
		operation_change(request, renamed);
	}
}

void names_install(struct fuse_lowlevel_ops *table)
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
