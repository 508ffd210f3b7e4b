/* Sets an exported file's owner, xattrs, ACL, times and mode. */
#include "cli/export/copy_attributes.h"

#include "cli/common/text.h"
#include "copse/core/peer/status.h"
#include "copse/fs/acl.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

struct attribute_failure {
	int error;
	char *attribute;
};

/* Take the result of a system call, and record it if it is the first failure. Returns whether the call
 * succeeded. */
static bool check_result(struct attribute_failure *failure, int result, const char *what, const char *name)
{
	if (result < 0 && failure->error == 0) {
		failure->error = -errno;
		snprintf(failure->attribute, ATTRIBUTE_TEXT_MAX, "%s%s", what, name);
	}
	return result == 0;
}

/* Policies name this volume's peers, so they are left out, as they are from any copy of a mount. */
static void set_xattrs(struct attribute_failure *failure, struct replica *replica, file_id file,
		       const char *path)
{
	struct slice name = slice_of_text(""), value;
	char text[XATTR_NAME_BYTES_MAX + 1];

	while (replica_next_xattr(replica, file, name, &name)) {
		snprintf(text, sizeof(text), "%.*s", (int)name.size, (const char *)name.data);
		if (slice_starts_with(name, slice_of_text(POLICY_PREFIX)) ||
		    strcmp(text, ACL_ACCESS_XATTR) == 0)
			continue;
		errno = ENODATA; /* The error if an edge has not fetched the value. */
		bool held = replica_xattr(replica, file, name, &value) == 0;

		check_result(failure, held ? lsetxattr(path, text, value.data, value.size, 0) : -1, "xattr ",
			     text);
	}
}

/* Returns false if the file has an ACL that could not be set. */
static bool set_acl(struct attribute_failure *failure, struct replica *replica, const struct inode *inode,
		    const char *path)
{
	struct slice value;

	if (replica_xattr(replica, inode->id, slice_of_text(ACL_ACCESS_XATTR), &value) < 0)
		return true;
	struct buffer *acl = buffer_of(value);

	if (acl_valid(value))
		acl_set_mode(acl->data, acl->size, inode->mode);
	bool done =
		check_result(failure, lsetxattr(path, ACL_ACCESS_XATTR, acl->data, acl->size, 0), "ACL", "");

	buffer_unref(acl);
	return done;
}

int copy_attributes(struct replica *replica, const struct inode *inode, int directory, const char *name,
		    char attribute[ATTRIBUTE_TEXT_MAX])
{
	const struct timespec times[] = {{inode->atime.seconds, inode->atime.nanoseconds},
					 {inode->mtime.seconds, inode->mtime.nanoseconds}};
	char *path = text_format("/proc/self/fd/%d/%s", directory, name); /* There is no setxattrat(). */
	struct attribute_failure failure = {.attribute = attribute};
	mode_t mode = inode->mode & ALLPERMS;

	/* The sequence matters: a new owner clears capabilities and set-id bits, and an ACL or a mode may
	 * forbid further changes. If an attribute cannot be set, the copy must not grant more than the file
	 * did. */
	if (!check_result(&failure, fchownat(directory, name, inode->uid, inode->gid, AT_SYMLINK_NOFOLLOW),
			  "owner", ""))
		mode &= ~(mode_t)(S_ISUID | S_ISGID);
	set_xattrs(&failure, replica, inode->id, path);
	check_result(&failure, utimensat(directory, name, times, AT_SYMLINK_NOFOLLOW), "times", "");
	if (!set_acl(&failure, replica, inode, path))
		mode &= ~(mode_t)(S_IRWXG | S_IRWXO);
	if (!S_ISLNK(inode->mode))
		check_result(&failure, fchmodat(directory, name, mode, 0), "mode", "");
	free(path);
	return failure.error;
}
