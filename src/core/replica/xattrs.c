/* Keeps extended attributes in cells. */
#include "core/replica/xattrs.h"

#include "core/replica/inodes.h"

#include <errno.h>

static void xattr_key(struct key *key, file_id file, struct slice name)
{
	key_start(key, TAG_XATTR, file);
	key_add_bytes(key, name);
}

static void missing_key(struct key *key, file_id file, struct slice name)
{
	key_start(key, TAG_MISSING_XATTR, file);
	key_add_bytes(key, name);
}

/* Whether an edge has yet to fetch the xattr's value. An empty value is stored in its place. */
static bool is_missing(struct replica *replica, file_id file, struct slice name, struct slice stored)
{
	struct key key;

	if (stored.size > 0)
		return false;
	missing_key(&key, file, name);
	return cells_get(&replica->cells, &key, &stored);
}

int replica_xattr(struct replica *replica, file_id file, struct slice name, struct slice *value)
{
	struct key key;

	if (name.size > XATTR_NAME_BYTES_MAX)
		return -ERANGE;
	xattr_key(&key, file, name);
	if (!cells_get(&replica->cells, &key, value))
		return -ENODATA;
	return is_missing(replica, file, name, *value) ? -ENOMEDIUM : 0;
}

bool replica_next_xattr(struct replica *replica, file_id file, struct slice after, struct slice *name)
{
	struct key key;
	struct cell cell;

	if (after.size > XATTR_NAME_BYTES_MAX)
		return false;
	xattr_key(&key, file, after);
	key_add_bytes(&key, slice_of("", 1));
	if (!cells_seek(&replica->cells, &key, KEY_HEAD, &cell))
		return false;
	*name = slice_of(cell.key.data + KEY_HEAD, cell.key.size - KEY_HEAD);
	return true;
}

static void note_policy(struct replica *replica, file_id file)
{
	if (!replica->has_policies)
		cells_set_flag(&replica->cells, FLAG_POLICIES, true);
	replica->has_policies = true;
	inheritance_invalidate(replica, file);
	inode_mark_misplaced(replica, file, true);
}

void xattr_change(struct replica *replica, struct inode *inode, const struct xattr_change *change)
{
	bool is_policy = slice_starts_with(change->name, slice_of_text(POLICY_PREFIX));
	uint32_t listed = (uint32_t)change->name.size + 1;
	struct key key, missing;
	struct slice old;

	if (change->name.size == 0)
		return;
	xattr_key(&key, inode->id, change->name);
	if (cells_get(&replica->cells, &key, &old)) {
		inode->xattr_bytes -= listed;
		missing_key(&missing, inode->id, change->name);
		if (is_missing(replica, inode->id, change->name, old))
			cells_remove(&replica->cells, &missing);
	}
	if (change->remove) {
		cells_remove(&replica->cells, &key);
	} else {
		cells_put(&replica->cells, &key, change->value);
		inode->xattr_bytes += listed;
	}
	if (is_policy)
		note_policy(replica, inode->id);
}

void xattr_put_missing(struct replica *replica, struct inode *inode, struct slice name)
{
	struct key key;

	missing_key(&key, inode->id, name);
	xattr_change(replica, inode, &(struct xattr_change){.name = name, .value = slice_of_text("")});
	cells_put(&replica->cells, &key, slice_of_text(""));
}

bool xattr_first_missing(struct replica *replica, file_id file, struct slice *name)
{
	struct key key;
	struct cell cell;

	key_start(&key, TAG_MISSING_XATTR, file);
	if (!replica->sparse || !cells_seek(&replica->cells, &key, KEY_HEAD, &cell))
		return false;
	*name = slice_of(cell.key.data + KEY_HEAD, cell.key.size - KEY_HEAD);
	return true;
}

bool xattr_essential(struct slice name)
{
	return slice_starts_with(name, slice_of_text("system.")) ||
	       slice_starts_with(name, slice_of_text(POLICY_PREFIX)) ||
	       slice_equal(name, slice_of_text("security.capability"));
}

void xattr_clear(struct replica *replica, struct inode *inode)
{
	struct xattr_change removal = {.remove = true};

	while (inode->xattr_bytes && replica_next_xattr(replica, inode->id, slice_of_text(""), &removal.name))
		xattr_change(replica, inode, &removal);
}
