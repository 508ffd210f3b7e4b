/* Stages pieces, and applies their items. */
#include "core/catchup/staging.h"

#include "core/proto/catchup_item.h"
#include "core/replica/content.h"
#include "core/replica/entries.h"
#include "core/replica/inodes.h"
#include "core/replica/lock_table.h"
#include "core/replica/xattrs.h"
#include "core/stream/apply.h"

#include <assert.h>
#include <errno.h>
#include <sys/stat.h>

#define CLEAR_BUDGET 4096 /* Entries or extents in one run. */

/* Items are staged and applied by phase. Inodes go in first, so that entries can count their names. Positions
 * go in last, so that until then they say what this replica had. */
enum phase { PHASE_INODES, PHASE_CONTENTS, PHASE_STREAMS, PHASES };

static enum phase phase_of(enum catchup_item_kind kind)
{
	switch (kind) {
	case ITEM_INODE:
		return PHASE_INODES;
	case ITEM_NO_SLOTS:
	case ITEM_SLOT:
	case ITEM_EPOCH:
	case ITEM_POSITION:
		return PHASE_STREAMS;
	default:
		return PHASE_CONTENTS;
	}
}

static bool next_item(struct wire *wire, struct catchup_item *item, bool staged)
{
	if (wire->rest.size == 0)
		return false;
	*item = (struct catchup_item){0};
	wire_catchup_item(wire, item, staged);
	return !wire->failed;
}

int staging_add(struct staging *staging, struct slice piece)
{
	uint64_t number = staging->pieces++;
	struct wire wire = wire_reader(piece), phases[PHASES];
	struct catchup_item item;
	struct key key;

	for (enum phase phase = PHASE_INODES; phase < PHASES; phase++)
		phases[phase] = wire_writer();
	wire_require(&wire, piece.size <= DISK_VALUE_MAX / 2);
	while (next_item(&wire, &item, false)) {
		struct wire *out = &phases[phase_of(item.kind)];

		if (item.kind == ITEM_DATA)
			item.blob = staging->env->disk->append(staging->env->disk, item.bytes);
		if (item.kind == ITEM_MISSING) {
			vector_raise(&staging->metadata_only, item.stamp);
			vector_raise(&staging->metadata_only, (struct stamp){item.stream, 1});
		}
		staging->files += item.kind == ITEM_INODE;
		staging->bytes += item.blob.size;
		wire_catchup_item(out, &item, true);
		wire_require(&wire, out->out->size <= DISK_VALUE_MAX);
	}
	for (enum phase phase = PHASE_INODES; phase < PHASES; phase++) {
		key_start(&key, TAG_STAGED, phase);
		key_add(&key, number);
		if (phases[phase].out->size && !wire.failed)
			cells_put_wire(&staging->replica->cells, &key, &phases[phase]);
		else
			buffer_unref(wire_finish(&phases[phase]));
	}
	return wire.failed ? -EPROTO : 0;
}

static bool is_applied(const struct streams *streams, struct stamp stamp)
{
	const struct stream *stream = streams_get(streams, stamp.stream);

	return stamp.at <= (stream ? stream->applied : 0);
}

static void apply_inode(struct staging *staging, const struct catchup_item *item)
{
	struct inode local, inode = item->inode;
	bool known = replica_stat(staging->replica, item->file, &local) == 0;

	/* A file that this replica saw made, and no longer has, has lost its last name and must not come
	 * back. */
	if (known ? (local.mode & S_IFMT) != (inode.mode & S_IFMT)
		  : is_applied(staging->streams, inode.created))
		return;
	if (!known)
		local = (struct inode){.id = item->file};
	bool replaced = !known || item->replace || !is_applied(staging->streams, inode.stamp);

	if (!replaced)
		inode = local;
	inode.id = local.id;
	inode.names = local.names;
	inode.subdirectories = local.subdirectories;
	inode.allocated = local.allocated;
	inode.held = local.held;
	inode.missing = local.missing;
	inode.xattr_bytes = local.xattr_bytes;
	inode.named = !is_applied(staging->streams, local.named.stamp) ||
				      naming_later(&item->inode.named, &local.named)
			      ? item->inode.named
			      : local.named;
	inode_save(staging->replica, &inode);
	if (!known && item->inode.names == 0)
		inode_mark_orphan(staging->replica, &inode);
	if (inode.stream != local.stream)
		inode_mark_misplaced(staging->replica, inode.id, false);
	if (known)
		inode_report(staging->replica, inode.id, 0,
			     replaced && !S_ISDIR(inode.mode) ? UINT64_MAX : 0);
}

static void keep_only_acls(struct replica *replica, struct inode *inode)
{
	struct slice acl = slice_of_text("system.posix_acl_"), after = slice_of_text("");
	struct xattr_change removal = {.remove = true};

	while (replica_next_xattr(replica, inode->id, after, &removal.name)) {
		after = slice_starts_with(removal.name, acl) ? removal.name : slice_of_text("");
		if (after.size == 0)
			xattr_change(replica, inode, &removal);
	}
}

/* Apply an ITEM_GONE. Either the supplier has not seen the file made, so no surviving record has changed it,
 * and it goes back to how it began; or the supplier has seen it lose its last name. Returns false if there
 * was more to clear than one run should. */
static bool reset_to_creation(struct staging *staging, struct inode *inode, bool whole)
{
	struct replica *replica = staging->replica;

	if (!is_applied(staging->streams, inode->named.stamp))
		inode->named = (struct naming){1, inode->created, inode->first.time};
	inode_report(replica, inode->id, 0, S_ISREG(inode->mode) ? UINT64_MAX : 0);
	if (!whole || !is_applied(staging->streams, inode->created))
		return !whole || entry_clear(replica, inode, 0, UINT64_MAX, CLEAR_BUDGET) < CLEAR_BUDGET;
	if (entry_clear(replica, inode, 0, UINT64_MAX, CLEAR_BUDGET) == CLEAR_BUDGET ||
	    (S_ISREG(inode->mode) &&
	     content_clear(replica, inode, 0, UINT64_MAX, CLEAR_BUDGET) == CLEAR_BUDGET))
		return false;
	locks_set_table(replica, inode->id, slice_of_text(""));
	keep_only_acls(replica, inode);
	if (!is_applied(staging->streams, inode->arrived))
		inode->stream = inode->arrived.stream;
	inode->mode = (inode->mode & S_IFMT) | (inode->first.mode & ALLPERMS);
	inode->uid = inode->first.uid;
	inode->gid = inode->first.gid;
	inode->size = inode->allocated;
	inode->atime = inode->mtime = inode->changed = inode->first.time;
	inode->version = 1;
	inode->epoch_base = 0;
	inode->last_cookie = 0;
	inode->stamp = inode->edited = inode->arrived = inode->created;
	return true;
}

/* Returns false if there was more to clear than one run should. */
static bool change_file(struct replica *replica, struct inode *inode, const struct catchup_item *item)
{
	bool directory = S_ISDIR(inode->mode);

	if (item->kind == ITEM_LOCKS) {
		locks_set_table(replica, inode->id, item->bytes);
		if (item->renewals_stream && item->renewals_stream <= STREAMS_MAX)
			locks_import_renewals(
				replica,
				(struct stamp){(stream_id)item->renewals_stream, item->renewals_after},
				item->of);
		xattr_clear(replica, inode);
	} else if (item->kind == ITEM_XATTR) {
		xattr_change(replica, inode, &(struct xattr_change){item->name, item->bytes, false});
	} else if (item->kind == ITEM_DATA) {
		if (!directory && item->from + item->blob.size <= inode->size)
			content_put(replica, inode, item->from, &item->blob, item->stamp);
	} else if (item->kind == ITEM_MISSING) {
		if (!directory && item->from < item->to && item->to <= inode->size)
			content_put_missing(replica, inode, item->from, item->to, item->stamp);
	} else if (item->kind == ITEM_ENTRY) {
		if (directory)
			entry_import(replica, inode, &item->entry);
	} else if (directory) {
		return entry_clear(replica, inode, item->from, item->to, CLEAR_BUDGET) < CLEAR_BUDGET;
	} else {
		return content_clear(replica, inode, item->from, item->to, CLEAR_BUDGET) < CLEAR_BUDGET;
	}
	return true;
}

/* Returns false if the item is only partly applied, and must be applied again. */
static bool apply_file_item(struct staging *staging, const struct catchup_item *item)
{
	struct replica *replica = staging->replica;
	struct inode inode;

	if (replica_stat(replica, item->file, &inode) != 0) {
		/* The entry's file was made in a directory whose own creation was lost. */
		if (item->kind == ITEM_ENTRY && replica_stat(replica, item->entry.file, &inode) == 0)
			inode_mark_orphan(replica, &inode);
		return true;
	}
	if (item->kind != ITEM_GONE && (!stamp_equal(inode.stamp, item->of) ||
					(!item->replace && is_applied(staging->streams, item->of))))
		return true;
	bool done = item->kind == ITEM_GONE ? reset_to_creation(staging, &inode, item->replace)
					    : change_file(replica, &inode, item);

	inode_save(replica, &inode);
	return done;
}

static void apply_stream_item(struct staging *staging, const struct catchup_item *item)
{
	struct stream *stream = streams_get(staging->streams, item->of.stream);
	struct key key;

	if (!stream || is_applied(staging->streams, item->of) || root_active(stream) ||
	    epoch_of(item->of.at) > stream->epoch)
		return;
	if (item->kind == ITEM_NO_SLOTS) {
		key_start(&key, TAG_SLOT, stream->id);
		cells_remove_all(&staging->replica->cells, &key, KEY_HEAD, SIZE_MAX);
	} else if (item->kind == ITEM_SLOT) {
		request_id_record(staging->replica, stream->id, &item->request);
	} else if (item->kind == ITEM_EPOCH) {
		stream_save_epoch_begin(stream, (uint32_t)LESSER(item->epoch, EPOCH_MAX), item->previous);
	} else {
		stream_reset_position(stream, item->of.at);
		stream_hear_stable(stream, item->stable);
	}
}

bool staging_pop(struct staging *staging, bool apply)
{
	struct cell cell;
	struct catchup_item item;
	struct key key = {0};

	/* Nobody may see half a catch-up. */
	assert(!apply || !replica_readable(staging->replica));
	if (!cells_first(&staging->replica->cells, TAG_STAGED, 0, &cell))
		return false;
	struct buffer *items = buffer_of(cell.value);
	struct wire wire = wire_reader(buffer_slice(items));

	key_add_bytes(&key, cell.key);
	cells_remove(&staging->replica->cells, &key);
	for (struct slice rest = wire.rest; apply && next_item(&wire, &item, true); rest = wire.rest) {
		if (phase_of(item.kind) == PHASE_INODES) {
			apply_inode(staging, &item);
		} else if (phase_of(item.kind) == PHASE_STREAMS) {
			apply_stream_item(staging, &item);
		} else if (!apply_file_item(staging, &item)) {
			cells_put(&staging->replica->cells, &key, rest);
			break;
		}
	}
	buffer_unref(items);
	return true;
}

bool staging_empty_orphans(struct staging *staging)
{
	struct orphan_scan *orphan_scan = &staging->orphan_scan;
	struct replica *replica = staging->replica;
	struct inode inode;
	struct cell cell;

	for (size_t budget = CLEAR_BUDGET; budget > 0;) {
		if (orphan_scan->from == UINT64_MAX ||
		    !cells_first(&replica->cells, TAG_ORPHAN, orphan_scan->from, &cell)) {
			bool again = orphan_scan->again;

			*orphan_scan = (struct orphan_scan){0};
			return again;
		}
		file_id file = key_number(cell.key, 0);
		size_t cleared = 0;

		if (replica_stat(replica, file, &inode) == 0 && S_ISDIR(inode.mode) && inode_nameless(&inode))
			cleared = entry_clear(replica, &inode, 0, UINT64_MAX, budget);
		if (cleared)
			inode_save(replica, &inode);
		else
			orphan_scan->from = GREATER(file, file + 1);
		orphan_scan->again |= cleared > 0;
		budget -= GREATER(cleared, 1);
	}
	return true;
}

void staging_reset(struct staging *staging)
{
	vector_clear(&staging->metadata_only);
	ZERO_FROM(staging, struct staging, pieces);
}
