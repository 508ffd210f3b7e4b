/* Implements getxattr, listxattr, setxattr and removexattr. */
#include "fs/op_xattrs.h"

#include "copse/fs/acl.h"
#include "copse/fs/status_json.h"
#include "fs/caller.h"
#include "fs/op_attributes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#define WHOLE_STATUS "status"
/* Only this many of a caller's groups are checked. If the file's group comes later, the file loses its setgid
 * bit. */
#define GROUPS_CHECKED 1024

static bool has_prefix(struct slice name, const char *prefix)
{
	return slice_starts_with(name, slice_of_text(prefix));
}

static bool is_named(struct slice name, const char *text)
{
	return slice_equal(name, slice_of_text(text));
}

static bool is_acl(struct slice name)
{
	return is_named(name, ACL_ACCESS_XATTR) || is_named(name, ACL_DEFAULT_XATTR);
}

static bool is_supported(struct slice name)
{
	return has_prefix(name, "user.") || has_prefix(name, "trusted.") || has_prefix(name, "security.") ||
	       is_acl(name);
}

/* The name is kept in `change.xattrs[0]`, with a terminator after it. */
static struct fs_request *begin_xattr(fuse_req_t fuse_req, fuse_ino_t file, const char *name)
{
	struct fs_request *request = operation_begin(fuse_req, file, NULL);

	if (!request)
		return NULL;
	request->change.xattrs[0].name = fs_request_keep_name(request, 0, name);
	if (is_supported(request->change.xattrs[0].name))
		return request;
	fs_request_reply(request, -EOPNOTSUPP);
	return NULL;
}

static void reply_value(struct fs_request *request, struct slice value)
{
	if (request->size == 0)
		fuse_reply_xattr(request->fuse_req, value.size);
	else if (request->size < value.size)
		fuse_reply_err(request->fuse_req, ERANGE);
	else
		fuse_reply_buf(request->fuse_req, (const char *)value.data, value.size);
	fs_request_end(request);
}

static void get_policy(struct fs_request *request, const char *name)
{
	char text[POLICY_TEXT_MAX];
	int error = status_of_policy(request->mount->peer, request->change.file, slice_of_text(name), text);

	if (error)
		fs_request_reply(request, error);
	else
		reply_value(request, slice_of_text(text));
}

static void get_status(struct fs_request *request, const char *name)
{
	struct peer *peer = request->mount->peer;
	struct file_status status;
	int error = status_of_file(peer, request->change.file, &status);

	if (error) {
		fs_request_reply(request, error);
		return;
	}

	json_t *object = status_json(peer, &status);

	const json_t *value = json_object_get(object, name);
	char *text = NULL;

	if (value)
		text = status_text(name, value);
	else if (!strcmp(name, WHOLE_STATUS))
		text = json_dumps(object, JSON_COMPACT);
	if (text)
		reply_value(request, slice_of_text(text));
	else
		fs_request_reply(request, -ENODATA);
	free(text);
	json_decref(object);
}

static void get_stored(struct fs_request *request)
{
	struct mount *mount = request->mount;
	struct slice name = request->change.xattrs[0].name, value;
	struct inode inode;
	int error = replica_xattr(mount->replica, request->change.file, name, &value);

	if (error == -ENOMEDIUM) {
		fs_request_fetch_xattr(request, get_stored);
	} else if (error) {
		fs_request_reply(request, error);
	} else if (!is_named(name, ACL_ACCESS_XATTR) || !acl_valid(value)) {
		reply_value(request, value);
	} else if (operation_stat(request, &inode)) {
		acl_set_mode(memcpy(mount->scratch, value.data, value.size), value.size, inode.mode);
		reply_value(request, slice_of(mount->scratch, value.size));
	}
}

static void get_xattr(struct fs_request *request)
{
	struct slice name = request->change.xattrs[0].name;

	if (has_prefix(name, POLICY_PREFIX))
		get_policy(request, (const char *)name.data + strlen(POLICY_PREFIX));
	else if (has_prefix(name, STATUS_PREFIX))
		get_status(request, (const char *)name.data + strlen(STATUS_PREFIX));
	else
		get_stored(request);
}

static void on_getxattr(fuse_req_t fuse_req, fuse_ino_t file, const char *name, size_t size)
{
	struct fs_request *request = begin_xattr(fuse_req, file, name);

	if (!request)
		return;
	request->size = size;
	fs_request_then(request, get_xattr);
}

static bool lists_status(const struct fs_request *request)
{
	enum status_listing listing = request->mount->options.status_listing;

	if (!request->node->regular && !request->node->directory)
		return false;
	return listing == LIST_TO_ALL ||
	       (listing == LIST_TO_GETFATTR && caller_is(request->caller.pid, "getfattr"));
}

static char *add_status_names(char *end)
{
	json_t *object = status_json(NULL, &(struct file_status){0});

	for (void *at = json_object_iter(object); at; at = json_object_iter_next(object, at))
		end = stpcpy(stpcpy(end, STATUS_PREFIX), json_object_iter_key(at)) + 1;
	json_decref(object);
	return stpcpy(end, STATUS_PREFIX WHOLE_STATUS) + 1;
}

/* Policies name this volume's peers, so they stay out of copies just as the status does. */
static void list_xattrs(struct fs_request *request)
{
	struct mount *mount = request->mount;
	char *start = (char *)mount->scratch, *end = start;
	bool with_status = lists_status(request);
	struct slice name = slice_of(start, 0);

	while ((size_t)(end - start) <= XATTR_NAMES_MAX &&
	       replica_next_xattr(mount->replica, request->change.file, name, &name)) {
		if ((has_prefix(name, STATUS_PREFIX) && !with_status) ||
		    (has_prefix(name, "trusted.") && request->caller.uid != 0))
			continue;
		end = mempcpy(end, name.data, name.size);
		*end++ = '\0';
	}
	/* No copy could take this one, so it is never listed to all callers. */
	if (with_status && mount->options.status_listing == LIST_TO_GETFATTR &&
	    request->change.file == TOP_DIRECTORY && peer_view(mount->peer)->min_copies)
		end = stpcpy(end, MIN_COPIES_XATTR) + 1;
	if (with_status)
		end = add_status_names(end);
	reply_value(request, slice_of(start, end - start));
}

static void on_listxattr(fuse_req_t fuse_req, fuse_ino_t file, size_t size)
{
	struct fs_request *request = operation_begin(fuse_req, file, NULL);

	if (!request)
		return;
	request->size = size;
	fs_request_then(request, list_xattrs);
}

static bool in_group(const struct fs_request *request, gid_t group)
{
	gid_t groups[GROUPS_CHECKED];

	if (request->caller.uid == 0 || request->caller.gid == group)
		return true;

	int count = fuse_req_getgroups(request->fuse_req, GROUPS_CHECKED, groups);

	for (int i = 0; i < LESSER(count, GROUPS_CHECKED); i++)
		if (groups[i] == group)
			return true;
	return false;
}

/* Setting the access ACL also sets the mode. No ACL is stored if the mode can say it all. */
static void set_access_acl(struct fs_request *request)
{
	struct change *change = &request->change;
	struct inode inode;

	if (!operation_stat(request, &inode))
		return;
	change->flags = SET_MODE;
	change->mode = (inode.mode & ALLPERMS & ~ACCESSPERMS) | acl_mode(request->payload);
	if ((change->mode & S_ISGID) && !in_group(request, op_attributes_stat(request->mount, &inode).st_gid))
		change->mode &= ~S_ISGID;
	if (!acl_extended(request->payload))
		change->xattrs[0] = (struct xattr_change){.name = change->xattrs[0].name, .remove = true};
	operation_change(request, fs_request_reply_result);
}

/* Where the status is listed to all callers, copying programs try to set it, and must not fail for that. */
static int refuse_status(const struct fs_request *request)
{
	bool copying = request->mount->options.status_listing == LIST_TO_ALL &&
		       !caller_is(request->caller.pid, "setfattr");

	return copying ? 0 : -EPERM;
}

/* The council may yet accept a proposal that has timed out, so the outcome is unknown. */
static void set_min_copies_done(struct fs_request *request)
{
	fs_request_reply(request, request->result == -ETIMEDOUT ? -EIO : request->result);
}

static void set_min_copies(struct fs_request *request)
{
	const struct change *change = &request->change;
	int copies = change->xattrs[0].remove ? 0 : policy_parse_min_copies(request->payload);
	bool is_set = peer_view(request->mount->peer)->min_copies;

	if (request->caller.uid != 0 && request->caller.uid != geteuid())
		fs_request_reply(request, -EPERM);
	else if (change->file != TOP_DIRECTORY || copies < 0)
		fs_request_reply(request, -EINVAL);
	else if (change->flags & (is_set ? XATTR_IF_ABSENT : XATTR_IF_PRESENT))
		fs_request_reply(request, is_set ? -EEXIST : -ENODATA);
	else
		fs_request_set_min_copies(request, (uint32_t)copies, set_min_copies_done);
}

static void set_xattr(struct fs_request *request)
{
	struct xattr_change *xattr = &request->change.xattrs[0];

	request->change.kind = CHANGE_SET;
	xattr->value = request->payload;
	if (has_prefix(xattr->name, STATUS_PREFIX) && !has_prefix(xattr->name, POLICY_PREFIX))
		fs_request_reply(request, refuse_status(request));
	else if (is_named(xattr->name, MIN_COPIES_XATTR))
		set_min_copies(request);
	else if (is_acl(xattr->name) && !xattr->remove && !acl_valid(xattr->value))
		fs_request_reply(request, -EINVAL);
	else if (is_named(xattr->name, ACL_ACCESS_XATTR) && !xattr->remove)
		set_access_acl(request);
	else
		operation_change(request, fs_request_reply_result);
}

static void on_setxattr(fuse_req_t fuse_req, fuse_ino_t file, const char *name, const char *value,
			size_t size, int flags)
{
	struct fs_request *request = begin_xattr(fuse_req, file, name);

	if (!request)
		return;
	request->payload = slice_of(value, size);
	request->change.flags =
		(flags & XATTR_CREATE ? XATTR_IF_ABSENT : 0) | (flags & XATTR_REPLACE ? XATTR_IF_PRESENT : 0);
	fs_request_then(request, set_xattr);
}

static void on_removexattr(fuse_req_t fuse_req, fuse_ino_t file, const char *name)
{
	struct fs_request *request = begin_xattr(fuse_req, file, name);

	if (!request)
		return;
	request->change.xattrs[0].remove = true;
	request->change.flags = is_acl(request->change.xattrs[0].name) ? 0 : XATTR_IF_PRESENT;
	fs_request_then(request, set_xattr);
}

void op_xattrs_install(struct fuse_lowlevel_ops *table)
{
	table->getxattr = on_getxattr;
	table->listxattr = on_listxattr;
	table->setxattr = on_setxattr;
	table->removexattr = on_removexattr;
}
