/* Keeps inodes in cells. */
#include "core/replica/inodes.h"

#include "core/model/position.h"

#include <errno.h>
#include <sys/stat.h>

void replica_format(const struct cells *cells, const struct volume *volume, bool sparse)
{
	struct replica replica = {.cells = *cells};
	struct inode top = {.id = TOP_DIRECTORY,
			    .mode = S_IFDIR | (volume->mode & ALLPERMS),
			    .uid = volume->uid,
			    .gid = volume->gid,
			    .atime = volume->founded,
			    .mtime = volume->founded,
			    .changed = volume->founded,
			    .version = 1,
			    .missing = sparse,
			    .stream = FIRST_STREAM};

	inode_save(&replica, &top);
	inode_save(&replica, &(struct inode){.id = RENAME_TOKEN, .stream = FIRST_STREAM});
}

void wire_inode(struct wire *wire, struct inode *inode)
{
	wire_u32(wire, &inode->mode);
	wire_u32(wire, &inode->uid);
	wire_u32(wire, &inode->gid);
	wire_u64(wire, &inode->rdev);
	wire_u64(wire, &inode->size);
	wire_u64(wire, &inode->allocated);
	wire_walltime(wire, &inode->atime);
	wire_walltime(wire, &inode->mtime);
	wire_walltime(wire, &inode->changed);
	wire_u64(wire, &inode->version);
	wire_u32(wire, &inode->xattr_bytes);
	wire_u64(wire, &inode->held);
	wire_u64(wire, &inode->missing);
	wire_u64(wire, &inode->ephemeral_session);
	wire_bounded(wire, &inode->stream, STREAMS_MAX);
	wire_i64(wire, &inode->epoch_base);
	wire_u64(wire, &inode->last_cookie);
	wire_stamp(wire, &inode->created);
	wire_stamp(wire, &inode->stamp);
	wire_stamp(wire, &inode->edited);
	wire_stamp(wire, &inode->arrived);
	wire_stamp(wire, &inode->arrived_before);
	wire_u32(wire, &inode->first.mode);
	wire_u32(wire, &inode->first.uid);
	wire_u32(wire, &inode->first.gid);
	wire_walltime(wire, &inode->first.time);
	wire_u32(wire, &inode->names);
	wire_u32(wire, &inode->subdirectories);
	wire_u64(wire, &inode->named.rank);
	wire_stamp(wire, &inode->named.stamp);
	wire_walltime(wire, &inode->named.time);
	wire_require(wire, inode->size <= FILE_SIZE_MAX && inode->stream != 0 &&
				   (inode->arrived.stream != 0 || inode->arrived.at == 0));
}

static void decode(struct slice value, file_id file, struct inode *inode)
{
	struct wire wire = wire_reader(value);

	*inode = (struct inode){.id = file};
	wire_inode(&wire, inode);
}

int replica_stat(struct replica *replica, file_id file, struct inode *inode)
{
	struct key key;
	struct slice value;

	key_start(&key, TAG_INODE, file);
	if (!cells_get(&replica->cells, &key, &value))
		return -ESTALE;
	decode(value, file, inode);
	return 0;
}

bool inode_next(struct replica *replica, file_id after, struct inode *inode)
{
	struct cell cell;

	if (after == UINT64_MAX || !cells_first(&replica->cells, TAG_INODE, after + 1, &cell))
		return false;
	decode(cell.value, key_number(cell.key, 0), inode);
	return true;
}

void inode_save(struct replica *replica, const struct inode *inode)
{
	struct wire wire = wire_writer();
	struct inode copy = *inode;
	struct key key;

	if (replica->saving)
		replica->saving(replica, inode);
	wire_inode(&wire, &copy);
	key_start(&key, TAG_INODE, inode->id);
	cells_put_wire(&replica->cells, &key, &wire);
	if (replica->saved)
		replica->saved(replica, inode);
}

bool inode_nameless(const struct inode *inode)
{
	return inode->names == 0 && inode->id != TOP_DIRECTORY && inode->id != RENAME_TOKEN;
}

uint32_t inode_nlink(const struct inode *inode)
{
	if (inode_nameless(inode))
		return 0;
	return S_ISDIR(inode->mode) ? 2 + inode->subdirectories : inode->names;
}

struct walltime inode_ctime(const struct inode *inode)
{
	struct walltime named = inode->named.time, changed = inode->changed;

	if (stamp_equal(inode->named.stamp, inode->created))
		return changed;
	if (inode->named.stamp.stream == inode->edited.stream)
		return inode->named.stamp.at > inode->edited.at ? named : changed;
	/* Two roots have ordered these, so only the writers' clocks can tell which came last. */
	bool later = named.seconds != changed.seconds ? named.seconds > changed.seconds
						      : named.nanoseconds > changed.nanoseconds;

	return later ? named : changed;
}

bool naming_later(const struct naming *a, const struct naming *b)
{
	return a->rank != b->rank ? a->rank > b->rank : a->stamp.stream > b->stamp.stream;
}

void inode_report_overwrite(struct replica *replica, file_id file, uint64_t from, uint64_t to)
{
	if (replica->observer && replica->observer->overwritten && !replica->own)
		replica->observer->overwritten(replica->observer, file, from, to);
}

void inode_report(struct replica *replica, file_id file, uint64_t offset, uint64_t length)
{
	if (replica->observer)
		replica->observer->file_changed(replica->observer, file, offset, length, replica->own);
}

void inode_mark_orphan(struct replica *replica, const struct inode *inode)
{
	struct key key;

	key_start(&key, TAG_ORPHAN, inode->id);
	cells_put_number(&replica->cells, &key, replica->orphan_round);
	replica->orphans_waiting = true;
	if (S_ISREG(inode->mode) && replica->orphan_in_use && replica_in_use(replica, inode->id))
		replica->orphan_in_use(replica, inode->id);
}

void inode_mark_misplaced(struct replica *replica, file_id file, bool deep)
{
	struct key key;
	struct slice value;

	if (!replica->has_policies || replica->sparse)
		return;
	key_start(&key, TAG_MISPLACED, file);
	if (!deep && cells_get(&replica->cells, &key, &value))
		return;
	cells_put_number(&replica->cells, &key, deep ? 0 : UINT64_MAX);
	replica->misplaced_waiting = true;
}

bool replica_in_use(struct replica *replica, file_id file)
{
	return replica->observer && replica->observer->in_use(replica->observer, file);
}
