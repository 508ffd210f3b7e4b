/* Checks each kind of change at its root. */
#include "core/write/rules.h"

#include "core/replica/content.h"
#include "core/replica/inodes.h"
#include "core/replica/lock_table.h"
#include "core/replica/lookup.h"
#include "core/replica/policy.h"
#include "core/stream/stability.h"
#include "core/write/room.h"

#include <errno.h>
#include <sys/stat.h>

#define EXTENTS_PER_STEP 8192 /* The most that one record frees: some tens of milliseconds of work. */

static int check_directory(const struct inode *directory)
{
	if (!S_ISDIR(directory->mode))
		return -ENOTDIR;
	return inode_nameless(directory) ? -ENOENT : 0;
}

/* Find the file that has this name, and raise the record's rank above that of the file's last naming. */
static int find_named_file(struct replica *replica, file_id directory, struct slice name, struct inode *file,
			   struct record *record)
{
	struct entry entry;
	int error = replica_lookup(replica, directory, name, &entry);

	if (error)
		return error;
	if (replica_stat(replica, entry.file, file) != 0)
		return -EIO;
	record->rank = GREATER(record->rank, file->named.rank + 1);
	return 0;
}

static int check_name_free(struct replica *replica, file_id directory, struct slice name)
{
	struct entry entry;

	return replica_lookup(replica, directory, name, &entry) == 0 ? -EEXIST : 0;
}

/* Whether the directory's path is stable, apart from records of this stream, which can be lost only together
 * with its next record. If not, this sees to it. A name that is moved onto or off a path that is then lost
 * would be lost with it, or be left dangling. */
static bool path_is_stable(struct streams *streams, const struct stream *stream, file_id directory)
{
	bool stable = true;
	struct vector stamps = {0};

	stamps_of_path(streams, directory, &stamps);
	for (stream_id id = 1; id <= stamps.count; id++)
		stable &= id == stream->id ||
			  stamp_make_stable(streams, (struct stamp){id, vector_get(&stamps, id)});
	vector_clear(&stamps);
	return stable;
}

static bool obtain_both(struct claims *claims, struct stream *stream, const struct inode *a,
			const struct inode *b)
{
	bool obtained = claims_obtain(claims, stream, a);

	obtained &= claims_obtain(claims, stream, b);
	return obtained;
}

/* Whether a change may span the two directories now: both are in this stream, and their paths are stable. */
static bool obtain_directories(struct rules *rules, struct stream *stream, const struct inode *a,
			       const struct inode *b)
{
	if (a->id == b->id)
		return true;
	bool ready = obtain_both(rules->claims, stream, a, b);

	ready &= path_is_stable(rules->streams, stream, a->id);
	ready &= path_is_stable(rules->streams, stream, b->id);
	return ready;
}

static int check_create(struct rules *rules, struct stream *stream, const struct inode *directory,
			struct record *record)
{
	struct change *change = &record->change;
	struct inode same_id;
	int error = check_name_free(rules->replica, directory->id, change->name);

	if (error)
		return error;
	if (change->child <= RENAME_TOKEN || change->child > INT64_MAX ||
	    !streams_get(rules->streams, change->stream) ||
	    replica_stat(rules->replica, change->child, &same_id) == 0)
		return -EINVAL;
	if (directory->mode & S_ISGID) {
		change->gid = directory->gid;
		change->mode |= S_ISDIR(change->mode) ? S_ISGID : 0;
	}
	record->rank = 1;
	return room_for_names(rules, stream, change->data.size);
}

/* A link is ordered in the stream of a directory that already has a name of the file, and so with the removal
 * of that name. Thus no replica ever sees the file with no name and then with one. */
static int check_link(struct rules *rules, struct stream *stream, const struct inode *directory,
		      struct record *record)
{
	const struct change *change = &record->change;
	struct inode file, source = {0};
	int error = check_name_free(rules->replica, directory->id, change->name);

	if (error)
		return error;
	if (replica_stat(rules->replica, change->child, &file) != 0 || file.names == 0)
		return -ENOENT;
	if (S_ISDIR(file.mode))
		return -EPERM;
	if (file.names >= LINKS_MAX)
		return -EMLINK;
	for (file_id id = 0;
	     source.stream != stream->id && (id = entry_next_parent(rules->replica, file.id, id));)
		replica_stat(rules->replica, id, &source);
	if (!source.id)
		return -ENOENT;
	record->rank = file.named.rank + 1;
	return obtain_directories(rules, stream, directory, &source) ? room_for_names(rules, stream, 0)
								     : ORDER_WAITS;
}

/* A directory that is to be removed must be in this stream, since only its own root knows that no one is
 * filling it. */
static int check_empty(struct rules *rules, struct stream *stream, const struct inode *parent,
		       const struct inode *directory)
{
	struct entry entry;

	if (replica_next_entry(rules->replica, directory->id, 0, &entry))
		return -ENOTEMPTY;
	return obtain_both(rules->claims, stream, parent, directory) ? 0 : ORDER_WAITS;
}

static int check_removal(struct rules *rules, struct stream *stream, const struct inode *directory,
			 struct record *record)
{
	struct inode file;
	int error = find_named_file(rules->replica, directory->id, record->change.name, &file, record);

	if (error)
		return error;
	if (record->change.kind == CHANGE_UNLINK)
		return S_ISDIR(file.mode) ? -EISDIR : 0;
	return S_ISDIR(file.mode) ? check_empty(rules, stream, directory, &file) : -ENOTDIR;
}

/* A path that is deeper than PATH_DEPTH_MAX counts as lying within, which refuses the rename. */
static bool lies_within(struct replica *replica, file_id directory, file_id ancestor)
{
	for (int depth = 0; directory && depth < PATH_DEPTH_MAX; depth++) {
		if (directory == ancestor)
			return true;
		directory = entry_parent(replica, directory);
	}
	return directory != 0;
}

static int check_replacement(struct rules *rules, struct stream *stream, const struct inode *to,
			     const struct inode *moved, const struct inode *replaced)
{
	if (S_ISDIR(moved->mode) != S_ISDIR(replaced->mode))
		return S_ISDIR(moved->mode) ? -ENOTDIR : -EISDIR;
	return S_ISDIR(replaced->mode) ? check_empty(rules, stream, to, replaced) : 0;
}

static int check_rename(struct rules *rules, struct stream *stream, const struct inode *to,
			struct record *record)
{
	const struct change *change = &record->change;
	bool swap = change->flags & RENAME_SWAP;
	struct inode from, moved, replaced = {0}, token;
	int error = replica_stat(rules->replica, change->from, &from) ? -ENOENT : check_directory(&from);

	if (!error)
		error = find_named_file(rules->replica, from.id, change->from_name, &moved, record);
	if (error)
		return error;
	bool taken = find_named_file(rules->replica, to->id, change->name, &replaced, record) == 0;
	bool ready = obtain_directories(rules, stream, to, &from);

	if (from.id != to->id && (S_ISDIR(moved.mode) || (swap && S_ISDIR(replaced.mode))) &&
	    replica_stat(rules->replica, RENAME_TOKEN, &token) == 0)
		ready &= claims_obtain(rules->claims, stream, &token);
	if (!ready)
		return ORDER_WAITS;
	if (taken ? change->flags & RENAME_IF_FREE : swap)
		return taken ? -EEXIST : -ENOENT;
	if (from.id != to->id && S_ISDIR(moved.mode) && lies_within(rules->replica, to->id, moved.id))
		return -EINVAL;
	if (from.id != to->id && S_ISDIR(replaced.mode) && lies_within(rules->replica, from.id, replaced.id))
		return swap ? -EINVAL : -ENOTEMPTY;
	if (moved.id == replaced.id)
		return -EALREADY;
	return taken && !swap ? check_replacement(rules, stream, to, &moved, &replaced) : 0;
}

static int check_regular_file(const struct inode *file)
{
	if (S_ISREG(file->mode))
		return 0;
	return S_ISDIR(file->mode) ? -EISDIR : -EINVAL;
}

static int check_write(struct rules *rules, struct stream *stream, const struct inode *file,
		       struct change *change)
{
	int error = check_regular_file(file);

	if (change->kind == CHANGE_WRITE && (change->flags & WRITE_AT_END))
		change->offset = file->size;
	if (!error)
		error = change_check(change);
	if (error || change->kind == CHANGE_WRITE)
		return error ? error : room_for_content(rules, stream, change->data.size);
	/* Making a hole within the file takes no room. */
	if ((change->flags & ALLOCATE_ZERO) &&
	    ((change->flags & ALLOCATE_KEEP_SIZE) || change->offset + change->length <= file->size))
		return 0;
	return room_for_allocation(rules, stream, file, change->length);
}

static int check_set(struct rules *rules, struct stream *stream, const struct inode *file,
		     const struct change *change)
{
	size_t names = file->xattr_bytes, added = 0;
	struct slice value;

	for (size_t i = 0; i < COUNT(change->xattrs); i++) {
		const struct xattr_change *xattr = &change->xattrs[i];

		if (xattr->name.size == 0)
			continue;
		bool present = replica_xattr(rules->replica, file->id, xattr->name, &value) == 0;

		if (i == 0 && (change->flags & (present ? XATTR_IF_ABSENT : XATTR_IF_PRESENT)))
			return present ? -EEXIST : -ENODATA;
		if (xattr->remove)
			continue;
		names += present ? 0 : xattr->name.size + 1;
		added += xattr->name.size + xattr->value.size;
	}
	if (added && names > XATTR_NAMES_MAX)
		return -ENOSPC;
	int error = change->flags & SET_SIZE ? check_regular_file(file) : 0;

	return error || !added ? error : room_for_names(rules, stream, added);
}

static int check_lock(struct rules *rules, const struct inode *file, struct change *change)
{
	const struct lock *lock = &change->lock;
	struct slice table = locks_table(rules->replica, file->id);
	struct lock found;

	change->ended = 0;
	if (lock->type == LOCK_NONE && !locks_overlap(table, lock))
		return -EALREADY;
	if (lock->type != LOCK_NONE && !view_session_current(rules->env->view, lock->peer, lock->session))
		return view_session_ended(rules->env->view, lock->peer, lock->session) ? ORDER_ELSEWHERE
										       : ORDER_WAITS;
	if (change->flags & LOCK_RENEW) {
		if (!locks_renewable(rules->replica, file, change))
			return -ENOLCK;
	} else if (locks_conflict(table, rules->env->view, lock, &found)) {
		return change->flags & LOCK_WAIT ? ORDER_WAITS : -EAGAIN;
	}
	/* A holder that was found down may go on writing until its lease has run out. */
	if (locks_in_the_way(table, rules->env->view, change, &found))
		return quorum_ended_sessions_fenced(rules->quorum) ? 0 : ORDER_WAITS;
	return locks_overflow(table, change) ? -ENOLCK : 0;
}

static int check_move(struct rules *rules, const struct inode *file, struct change *change)
{
	const struct stream *target = streams_get(rules->streams, change->stream);
	struct inode moved = *file;

	if (change->stream == file->stream)
		return -EALREADY;
	if (!target || target->applied == 0 || target->config->retired ||
	    claims_block_move(rules->claims, file, change))
		return ORDER_WAITS;
	int error = transfer_check(rules->transfers, file, target);

	if (error)
		return error == -EINPROGRESS ? ORDER_SLOWED : error == -EAGAIN ? ORDER_WAITS : error;
	moved.stream = change->stream;
	moved.epoch_base = 0;
	change->epoch_base =
		(int64_t)(file_epoch(rules->streams, file) + 1 - file_epoch(rules->streams, &moved));
	return 0;
}

static int check_in_directory(struct rules *rules, struct stream *stream, const struct inode *directory,
			      struct record *record)
{
	int error = check_directory(directory);

	if (error)
		return error;
	switch (record->change.kind) {
	case CHANGE_CREATE:
		return check_create(rules, stream, directory, record);
	case CHANGE_LINK:
		return check_link(rules, stream, directory, record);
	case CHANGE_RENAME:
		return check_rename(rules, stream, directory, record);
	default:
		return check_removal(rules, stream, directory, record);
	}
}

int rules_check(struct rules *rules, struct stream *stream, const struct inode *file, struct record *record)
{
	switch (record->change.kind) {
	case CHANGE_WRITE:
	case CHANGE_ALLOCATE:
		return check_write(rules, stream, file, &record->change);
	case CHANGE_SET:
		return check_set(rules, stream, file, &record->change);
	case CHANGE_LOCK:
		return check_lock(rules, file, &record->change);
	case CHANGE_MOVE:
		return check_move(rules, file, &record->change);
	default:
		return check_in_directory(rules, stream, file, record);
	}
}

/* Count the extents in [from, to), up to one more than a step takes, and find where the last of them ends. */
static size_t count_extents(struct replica *replica, file_id file, uint64_t *from, uint64_t to)
{
	struct extent extent;
	size_t count = 0;

	for (; count <= EXTENTS_PER_STEP && content_next(replica, file, *from, &extent) && extent.start < to;
	     count++)
		*from = extent.end;
	return count;
}

static bool too_many_extents(struct replica *replica, file_id file, uint64_t from, uint64_t to)
{
	return count_extents(replica, file, &from, to) > EXTENTS_PER_STEP;
}

/* A size between `least` and the file's own that frees some extents, but not too many. */
static uint64_t next_size(struct replica *replica, const struct inode *file, uint64_t least)
{
	uint64_t low = least, high = file->size,
		 tried = file->size - LESSER(file->size - least, EXTENTS_PER_STEP * DISK_BLOB_MAX / 2);

	for (; high - low > 1; tried = low + (high - low) / 2) {
		uint64_t from = tried;
		size_t count = count_extents(replica, file->id, &from, file->size);

		if (count > 0 && count <= EXTENTS_PER_STEP)
			return tried;
		*(count ? &low : &high) = tried;
	}
	return low;
}

/* Turn the change into the removal of an ended session's locks, if one is in its way. A holder that has lost
 * one lock is fenced as a whole, so all of its locks on the file go. */
static bool split_lock(struct rules *rules, struct change *change)
{
	struct lock ended;

	if (!locks_in_the_way(locks_table(rules->replica, change->file), rules->env->view, change, &ended))
		return false;
	ended.type = LOCK_NONE;
	ended.first = 0;
	ended.last = UINT64_MAX;
	*change = (struct change){.kind = CHANGE_LOCK, .file = change->file, .lock = ended};
	return true;
}

bool rules_split(struct rules *rules, const struct inode *file, struct change *change)
{
	uint64_t end = change->offset;

	if (change->kind == CHANGE_LOCK)
		return split_lock(rules, change);
	if (change->kind == CHANGE_SET && (change->flags & SET_SIZE) && change->length < file->size &&
	    too_many_extents(rules->replica, file->id, change->length, file->size)) {
		*change = (struct change){.kind = CHANGE_SET,
					  .flags = SET_SIZE,
					  .file = file->id,
					  .length = next_size(rules->replica, file, change->length)};
		return true;
	}
	if (change->kind != CHANGE_ALLOCATE || !(change->flags & ALLOCATE_ZERO) ||
	    count_extents(rules->replica, file->id, &end, change->offset + change->length) <=
		    EXTENTS_PER_STEP)
		return false;
	change->length = LESSER(change->length, end - change->offset);
	change->flags = ALLOCATE_ZERO | ALLOCATE_KEEP_SIZE;
	change->label = 0;
	return true;
}

void rules_decide_ephemeral(struct rules *rules, const struct inode *file, struct change *change)
{
	const struct xattr_change *xattr = &change->xattrs[0];
	bool ephemeral = change->kind == CHANGE_CREATE && (change->flags & SET_EPHEMERAL);

	change->flags &= ~(uint32_t)SET_EPHEMERAL;
	if (change->kind == CHANGE_CREATE) {
		ephemeral =
			!S_ISDIR(change->mode) &&
			(ephemeral || policy_in_force(rules->replica, rules->env->view, file->id).lifetime ==
					      LIFETIME_MOUNT);
	} else if (change->kind == CHANGE_SET && !S_ISDIR(file->mode) && policy_is_lifetime(xattr->name)) {
		change->flags |= SET_EPHEMERAL;
		ephemeral = !xattr->remove && slice_equal(xattr->value, slice_of_text("mount"));
	}
	if (!ephemeral)
		change->ephemeral_session = 0;
}
