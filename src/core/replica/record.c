/* Implements the encoding of records, request ids, and the effect of each kind of change on a replica. */
#include "core/replica/record.h"

#include "core/model/position.h"
#include "core/replica/content.h"
#include "core/replica/entries.h"
#include "core/replica/inodes.h"
#include "core/replica/lock_table.h"
#include "core/replica/xattrs.h"

#include <sys/stat.h>

#define STAMP_BYTES_MAX 12

void wire_request_id(struct wire *wire, struct request_id *id)
{
	wire_u32(wire, &id->peer);
	if (id->peer) {
		wire_bounded(wire, &id->slot, SLOTS - 1);
		wire_u64(wire, &id->number);
	}
}

void wire_record(struct wire *wire, struct record *record)
{
	wire_stamp(wire, &record->stamp);
	wire_position(wire, &record->previous);
	wire_walltime(wire, &record->time);
	wire_u64(wire, &record->rank);
	wire_request_id(wire, &record->request);
	wire_slice(wire, &record->needs, (size_t)STREAMS_MAX * STAMP_BYTES_MAX);
	wire_change(wire, &record->change);
	if (!wire->reading)
		return;
	position at = record->stamp.at;

	wire_require(wire, change_check(&record->change) == 0 && at > record->previous);
	wire_require(wire, record->change.kind == CHANGE_EPOCH ? at == epoch_start(epoch_of(at))
							       : at == record->previous + 1);
}

void record_strip_data(struct record *record)
{
	struct change *change = &record->change;

	change->length = change_written(change);
	change->data = slice_of(NULL, 0);
	change->flags |= WRITE_METADATA_ONLY;
}

static void slot_key(struct key *key, stream_id stream, const struct request_id *id)
{
	key_start(key, TAG_SLOT, stream);
	key_add(key, id->peer);
	key_add(key, id->slot);
}

bool request_id_used(struct replica *replica, stream_id stream, const struct request_id *id)
{
	struct key key;

	if (!id->peer)
		return false;
	slot_key(&key, stream, id);
	return cells_get_number(&replica->cells, &key) == id->number;
}

void request_id_record(struct replica *replica, stream_id stream, const struct request_id *id)
{
	struct key key;

	slot_key(&key, stream, id);
	if (id->peer)
		cells_put_number(&replica->cells, &key, id->number);
}

bool request_id_next_used(struct replica *replica, stream_id stream, struct request_id *id)
{
	struct cell cell;
	struct key key;

	slot_key(&key, stream, id);
	if (!cells_seek(&replica->cells, &key, KEY_HEAD + sizeof(uint64_t), &cell))
		return false;
	id->slot = (uint32_t)key_number(cell.key, 2);
	id->number = cell_number(&cell);
	return true;
}

static void raise_version(struct inode *inode, const struct record *record)
{
	inode->version++;
	inode->stamp = inode->edited = record->stamp;
	inode->changed = record->time;
}

static void mark_modified(struct inode *inode, const struct record *record)
{
	raise_version(inode, record);
	inode->mtime = record->time;
}

static struct naming naming_of(const struct record *record)
{
	return (struct naming){record->rank, record->stamp, record->time};
}

static void change_xattrs(struct replica *replica, struct inode *inode, const struct change *change)
{
	for (size_t i = 0; i < COUNT(change->xattrs); i++)
		xattr_change(replica, inode, &change->xattrs[i]);
}

static void put_data(struct replica *replica, struct inode *inode, const struct record *record,
		     struct effect *effect)
{
	struct disk *disk = replica->cells.disk;
	const struct change *change = &record->change;

	if (change_is_metadata_only(change) && change->length) {
		content_put_missing(replica, inode, change->offset, change->offset + change->length,
				    record->stamp);
		inode->size = GREATER(inode->size, change->offset + change->length);
	}
	fragmentation_note(&replica->fragmentation, inode, change->offset, change->data.size);
	for (size_t done = 0; done < change->data.size; done += DISK_BLOB_MAX) {
		struct blob *blob = &effect->blobs[effect->blob_count++];

		*blob = disk->append(disk, slice_of(change->data.data + done,
						    LESSER(DISK_BLOB_MAX, change->data.size - done)));
		content_put(replica, inode, change->offset + done, blob, record->stamp);
		inode->size = GREATER(inode->size, change->offset + done + blob->size);
	}
}

/* Point `name` at a file. It keeps its cookie if it has one, so that no listing misses it. */
static void set_name(struct replica *replica, struct inode *directory, struct slice name, file_id file,
		     uint32_t type, const struct record *record)
{
	struct naming naming = naming_of(record);
	struct entry old, entry = {.name = name, .file = file, .type = type & S_IFMT, .stamp = record->stamp};

	entry.cookie = replica_lookup(replica, directory->id, name, &old) == 0 ? old.cookie
									       : ++directory->last_cookie;
	entry_put(replica, directory, &entry, &naming);
}

static void apply_create(struct replica *replica, struct inode *directory, const struct record *record)
{
	const struct change *change = &record->change;
	struct effect target = {0};
	struct inode file;

	if (change->stream == 0 || replica_stat(replica, change->child, &file) == 0)
		return;
	file = (struct inode){.id = change->child,
			      .mode = change->mode,
			      .uid = change->uid,
			      .gid = change->gid,
			      .rdev = change->rdev,
			      .atime = record->time,
			      .stream = change->stream,
			      .ephemeral_session = change->ephemeral_session,
			      .created = record->stamp,
			      .arrived = record->stamp,
			      .first = {change->mode, change->uid, change->gid, record->time}};
	mark_modified(&file, record);
	put_data(replica, &file, record, &target);
	change_xattrs(replica, &file, change);
	inode_save(replica, &file);
	set_name(replica, directory, change->name, file.id, file.mode, record);
}

static void apply_link(struct replica *replica, struct inode *directory, const struct record *record)
{
	struct inode file;

	if (replica_stat(replica, record->change.child, &file) == 0 && !S_ISDIR(file.mode))
		set_name(replica, directory, record->change.name, file.id, file.mode, record);
}

static void apply_rename(struct replica *replica, struct inode *to, const struct record *record)
{
	const struct change *change = &record->change;
	struct naming naming = naming_of(record);
	struct inode other, *from = change->from == to->id ? to : &other;
	struct entry moved, replaced;

	if ((from != to && replica_stat(replica, change->from, from) != 0) ||
	    replica_lookup(replica, from->id, change->from_name, &moved) != 0)
		return;
	bool swap = (change->flags & RENAME_SWAP) &&
		    replica_lookup(replica, to->id, change->name, &replaced) == 0;

	set_name(replica, to, change->name, moved.file, moved.type, record);
	if (swap)
		set_name(replica, from, change->from_name, replaced.file, replaced.type, record);
	else
		entry_remove(replica, from, change->from_name, &naming);
	if (from == to)
		return;
	mark_modified(from, record);
	inode_save(replica, from);
	inode_report(replica, from->id, 0, 0);
	inode_mark_misplaced(replica, moved.file, true);
	if (swap)
		inode_mark_misplaced(replica, replaced.file, true);
}

static void apply_to_directory(struct replica *replica, struct inode *directory, const struct record *record)
{
	struct naming naming = naming_of(record);

	if (record->change.kind == CHANGE_CREATE)
		apply_create(replica, directory, record);
	else if (record->change.kind == CHANGE_LINK)
		apply_link(replica, directory, record);
	else if (record->change.kind == CHANGE_RENAME)
		apply_rename(replica, directory, record);
	else
		entry_remove(replica, directory, record->change.name, &naming);
	mark_modified(directory, record);
}

static void apply_allocate(struct replica *replica, struct inode *inode, const struct change *change)
{
	uint64_t end = change->offset + change->length;

	if (change->flags & ALLOCATE_ZERO)
		content_clear(replica, inode, change->offset, end, SIZE_MAX);
	if (!(change->flags & ALLOCATE_KEEP_SIZE))
		inode->size = GREATER(inode->size, end);
}

static void apply_set(struct replica *replica, struct inode *inode, const struct record *record)
{
	const struct change *change = &record->change;

	raise_version(inode, record);
	if (change->flags & SET_MODE)
		inode->mode = (inode->mode & S_IFMT) | (change->mode & ALLPERMS);
	if (change->flags & SET_EPHEMERAL)
		inode->ephemeral_session = change->ephemeral_session;
	if (change->flags & SET_UID)
		inode->uid = change->uid;
	if (change->flags & SET_GID)
		inode->gid = change->gid;
	if ((change->flags & SET_SIZE) && S_ISREG(inode->mode)) {
		content_clear(replica, inode, change->length, inode->size, SIZE_MAX);
		inode->size = change->length;
		inode->mtime = record->time;
	}
	if (change->flags & (SET_ATIME | SET_ATIME_NOW))
		inode->atime = change->flags & SET_ATIME_NOW ? record->time : change->atime;
	if (change->flags & (SET_MTIME | SET_MTIME_NOW))
		inode->mtime = change->flags & SET_MTIME_NOW ? record->time : change->mtime;
	change_xattrs(replica, inode, change);
}

static void drop_privileges(struct inode *inode)
{
	inode->mode &= ~(uint32_t)(inode->mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
}

/* Apply a change of content or attributes, and tell the observer which bytes it touched. */
static void apply_to_file(struct replica *replica, struct inode *inode, const struct record *record,
			  struct effect *effect)
{
	const struct change *change = &record->change;
	uint64_t size = inode->size, offset = UINT64_MAX, length = 0;

	if (change->flags & DROP_PRIVILEGES)
		drop_privileges(inode);
	if (change->kind == CHANGE_SET) {
		apply_set(replica, inode, record);
	} else if (S_ISREG(inode->mode)) {
		if (change->kind == CHANGE_WRITE)
			put_data(replica, inode, record, effect);
		else
			apply_allocate(replica, inode, change);
		mark_modified(inode, record);
		offset = change->offset;
		length = change->kind == CHANGE_WRITE ? change_written(change) : change->length;
		if (change->kind == CHANGE_WRITE || (change->flags & ALLOCATE_ZERO))
			inode_report_overwrite(replica, inode->id, offset, offset + length);
	}
	if (inode->size < size)
		inode_report_overwrite(replica, inode->id, inode->size, UINT64_MAX);
	if (inode->size != size)
		inode_report(replica, inode->id, LESSER(offset, LESSER(size, inode->size)), UINT64_MAX);
	else
		inode_report(replica, inode->id, length ? offset : 0, length);
}

void record_apply(struct replica *replica, const struct record *record, struct effect *effect)
{
	const struct change *change = &record->change;
	struct inode inode;

	effect->version = effect->other_version = 0;
	effect->blob_count = 0;
	request_id_record(replica, record->stamp.stream, &record->request);
	if (change_is_marker(change) || replica_stat(replica, change->file, &inode) != 0)
		return;
	if (change->kind == CHANGE_LOCK && (change->flags & LOCK_RENEW))
		locks_note_renewal(replica, &inode, change, record->stamp);
	inode.stamp = record->stamp;
	switch (change->kind) {
	case CHANGE_WRITE:
	case CHANGE_ALLOCATE:
	case CHANGE_SET:
		apply_to_file(replica, &inode, record, effect);
		break;
	case CHANGE_LOCK:
		locks_apply(replica, change);
		break;
	case CHANGE_MOVE:
		inode.stream = change->stream;
		inode.arrived_before = inode.arrived;
		inode.arrived = record->stamp;
		inode.epoch_base = change->epoch_base;
		inode_mark_misplaced(replica, inode.id, false);
		break;
	default:
		if (!S_ISDIR(inode.mode))
			return;
		apply_to_directory(replica, &inode, record);
		inode_report(replica, inode.id, 0, 0);
	}
	inode_save(replica, &inode);
	effect->version = inode.version;
	if (change->kind == CHANGE_RENAME && replica_stat(replica, change->from, &inode) == 0)
		effect->other_version = inode.version;
}
