/* Implements the encoding of changes, and their checks. */
#include "copse/core/model/change.h"

#include "copse/core/model/view.h"
#include "core/model/position.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#define FLAGS_KNOWN (2 * (uint32_t)(CHANGE_FLAGS_END - 1) - 1)
#define LABEL_FOLLOWS (UINT32_C(1) << 31) /* A flag that exists only on the wire: a label comes next. */

void wire_lock(struct wire *wire, struct lock *lock)
{
	wire_bounded(wire, &lock->type, LOCK_TYPES - 1);
	wire_bounded(wire, &lock->space, LOCK_SPACES - 1);
	wire_u64(wire, &lock->first);
	wire_u64(wire, &lock->last);
	wire_u64(wire, &lock->owner);
	wire_u32(wire, &lock->pid);
	wire_u32(wire, &lock->peer);
	wire_u64(wire, &lock->session);
}

bool locks_next(struct slice *locks, struct lock *lock)
{
	struct wire wire = wire_reader(*locks);

	if (locks->size == 0)
		return false;
	wire_lock(&wire, lock);
	if (!wire.failed)
		*locks = wire.rest;
	return !wire.failed;
}

static void wire_renewal(struct wire *wire, struct renewal *renewal)
{
	wire_slice(wire, &renewal->locks, LOCK_TABLE_BYTES_MAX);
	wire_u64(wire, &renewal->first_session);
	wire_stamp(wire, &renewal->granted);
	wire_stamp(wire, &renewal->edited);
}

static void wire_attributes(struct wire *wire, struct change *change)
{
	wire_u32(wire, &change->mode);
	wire_u32(wire, &change->uid);
	wire_u32(wire, &change->gid);
	wire_u64(wire, &change->ephemeral_session);
	for (size_t i = 0; i < COUNT(change->xattrs); i++) {
		struct xattr_change *xattr = &change->xattrs[i];

		wire_slice(wire, &xattr->name, XATTR_NAME_BYTES_MAX);
		if (xattr->name.size) {
			wire_bool(wire, &xattr->remove);
			wire_slice(wire, &xattr->value, XATTR_VALUE_MAX);
		}
	}
}

/* The flags, and the fields that are left out when they are 0. */
static void wire_flags(struct wire *wire, struct change *change)
{
	uint32_t flags = change->flags;

	if (!wire->reading)
		flags |= (change->label ? LABEL_FOLLOWS : 0) | (change->rank ? RANK_FOLLOWS : 0);
	wire_u32(wire, &flags);
	change->flags = flags & ~(LABEL_FOLLOWS | RANK_FOLLOWS);
	if (flags & LABEL_FOLLOWS)
		wire_u32(wire, &change->label);
	if (flags & RANK_FOLLOWS)
		wire_u64(wire, &change->rank);
}

void wire_change(struct wire *wire, struct change *change)
{
	wire_bounded(wire, &change->kind, CHANGE_KINDS - 1);
	wire_flags(wire, change);
	wire_u64(wire, &change->file);
	wire_u64(wire, &change->guard);
	switch (change->kind) {
	case CHANGE_CREATE:
		wire_slice(wire, &change->name, FILE_NAME_MAX);
		wire_u64(wire, &change->child);
		wire_bounded(wire, &change->stream, STREAMS_MAX);
		wire_u64(wire, &change->rdev);
		wire_attributes(wire, change);
		wire_slice(wire, &change->data, LINK_TARGET_MAX);
		break;
	case CHANGE_LINK:
		wire_slice(wire, &change->name, FILE_NAME_MAX);
		wire_u64(wire, &change->child);
		break;
	case CHANGE_UNLINK:
	case CHANGE_RMDIR:
		wire_slice(wire, &change->name, FILE_NAME_MAX);
		break;
	case CHANGE_RENAME:
		wire_slice(wire, &change->name, FILE_NAME_MAX);
		wire_u64(wire, &change->from);
		wire_slice(wire, &change->from_name, FILE_NAME_MAX);
		break;
	case CHANGE_WRITE:
		wire_u64(wire, &change->offset);
		if (change->flags & WRITE_METADATA_ONLY)
			wire_u64(wire, &change->length);
		else
			wire_slice(wire, &change->data, WRITE_MAX);
		break;
	case CHANGE_ALLOCATE:
		wire_u64(wire, &change->offset);
		wire_u64(wire, &change->length);
		break;
	case CHANGE_SET:
		wire_u64(wire, &change->length);
		if (change->flags & SET_ATIME)
			wire_walltime(wire, &change->atime);
		if (change->flags & SET_MTIME)
			wire_walltime(wire, &change->mtime);
		wire_attributes(wire, change);
		break;
	case CHANGE_LOCK:
		wire_lock(wire, &change->lock);
		wire_u64(wire, &change->ended);
		if (change->flags & LOCK_RENEW)
			wire_renewal(wire, &change->renewal);
		break;
	case CHANGE_MOVE:
		wire_bounded(wire, &change->stream, STREAMS_MAX);
		wire_i64(wire, &change->epoch_base);
		break;
	default:
		break;
	}
}

static int check_name(struct slice name)
{
	if (name.size > FILE_NAME_MAX)
		return -ENAMETOOLONG;
	if (name.size == 0 || memchr(name.data, '/', name.size) || memchr(name.data, '\0', name.size) ||
	    slice_equal(name, slice_of_text(".")) || slice_equal(name, slice_of_text("..")))
		return -EINVAL;
	return 0;
}

bool file_name_valid(struct slice name)
{
	return check_name(name) == 0;
}

static int check_range(uint64_t offset, uint64_t length)
{
	return offset > FILE_SIZE_MAX || length > FILE_SIZE_MAX - offset ? -EFBIG : 0;
}

static int check_xattrs(const struct change *change)
{
	for (size_t i = 0; i < COUNT(change->xattrs); i++) {
		const struct xattr_change *xattr = &change->xattrs[i];

		if (xattr->name.size > XATTR_NAME_BYTES_MAX)
			return -ERANGE;
		if (xattr->value.size > XATTR_VALUE_MAX)
			return -E2BIG;
		if (xattr->name.size && memchr(xattr->name.data, '\0', xattr->name.size))
			return -EINVAL;
	}
	return 0;
}

static int check_create(const struct change *change)
{
	uint32_t mode = change->mode;

	if (!S_ISREG(mode) && !S_ISDIR(mode) && !S_ISLNK(mode) && !S_ISFIFO(mode) && !S_ISSOCK(mode) &&
	    !S_ISCHR(mode) && !S_ISBLK(mode))
		return -EINVAL;
	if (change->data.size > LINK_TARGET_MAX)
		return -ENAMETOOLONG;
	if (S_ISLNK(mode) != (change->data.size > 0))
		return -EINVAL;
	int error = check_name(change->name);

	return error ? error : check_xattrs(change);
}

static int check_rename(const struct change *change)
{
	int error = check_name(change->name);

	if ((change->flags & RENAME_IF_FREE) && (change->flags & RENAME_SWAP))
		return -EINVAL;
	return error ? error : check_name(change->from_name);
}

static int check_set(const struct change *change)
{
	if (((change->flags & SET_ATIME) && change->atime.nanoseconds > NANOSECONDS_MAX) ||
	    ((change->flags & SET_MTIME) && change->mtime.nanoseconds > NANOSECONDS_MAX))
		return -EINVAL;
	return change->length > FILE_SIZE_MAX ? -EFBIG : check_xattrs(change);
}

static bool lock_valid(const struct lock *lock)
{
	return lock->first <= lock->last && lock->type < LOCK_TYPES && lock->space < LOCK_SPACES;
}

static int check_lock(const struct change *change)
{
	struct slice renewed = change->renewal.locks;
	struct lock lock;

	if (!lock_valid(&change->lock) || ((change->flags & LOCK_RENEW) && renewed.size == 0))
		return -EINVAL;
	for (size_t count = 0; count < LOCKS_MAX && locks_next(&renewed, &lock); count++)
		if (!lock_valid(&lock) || lock.type == LOCK_NONE || change->lock.type == LOCK_NONE ||
		    (lock.type == LOCK_EXCLUSIVE && change->lock.type != LOCK_EXCLUSIVE))
			return -EINVAL;
	return renewed.size ? -EINVAL : 0;
}

bool change_in_directory(const struct change *change)
{
	return change->kind == CHANGE_CREATE || change->kind == CHANGE_LINK ||
	       change->kind == CHANGE_UNLINK || change->kind == CHANGE_RMDIR || change->kind == CHANGE_RENAME;
}

bool change_raises_version(const struct change *change)
{
	return change_in_directory(change) || change->kind == CHANGE_WRITE ||
	       change->kind == CHANGE_ALLOCATE || change->kind == CHANGE_SET;
}

bool change_is_marker(const struct change *change)
{
	return change->kind == CHANGE_MARK || change->kind == CHANGE_EPOCH;
}

bool change_waits_for_lock(const struct change *change)
{
	return change->kind == CHANGE_LOCK && (change->flags & LOCK_WAIT) && change->lock.type != LOCK_NONE;
}

bool change_unlocks(const struct change *change)
{
	return change->kind == CHANGE_LOCK && change->lock.type == LOCK_NONE;
}

bool change_is_metadata_only(const struct change *change)
{
	return change->kind == CHANGE_WRITE && (change->flags & WRITE_METADATA_ONLY);
}

uint64_t change_written(const struct change *change)
{
	return change_is_metadata_only(change) ? change->length : change->data.size;
}

int change_check(const struct change *change)
{
	if (change->flags & ~FLAGS_KNOWN)
		return -EINVAL;
	switch (change->kind) {
	case CHANGE_CREATE:
		return check_create(change);
	case CHANGE_LINK:
	case CHANGE_UNLINK:
	case CHANGE_RMDIR:
		return check_name(change->name);
	case CHANGE_RENAME:
		return check_rename(change);
	case CHANGE_WRITE:
		return change_written(change) > WRITE_MAX
			       ? -EINVAL
			       : check_range(change->offset, change_written(change));
	case CHANGE_ALLOCATE:
		return check_range(change->offset, change->length);
	case CHANGE_SET:
		return check_set(change);
	case CHANGE_LOCK:
		return check_lock(change);
	case CHANGE_MOVE:
		return change->stream == 0 ? -EINVAL : 0;
	case CHANGE_MARK:
	case CHANGE_EPOCH:
		return 0;
	default:
		return -EINVAL;
	}
}
