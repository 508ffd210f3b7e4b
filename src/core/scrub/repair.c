/* Checks the encoding of a part, saves what it replaces, and writes it to the replica. */
#include "core/scrub/repair.h"

#include "core/hosting/update_flow.h"
#include "core/replica/entries.h"
#include "core/replica/inodes.h"
#include "core/replica/lookup.h"
#include "core/replica/xattrs.h"

#include <sys/stat.h>

static bool next_entry(struct wire *wire, struct entry *entry)
{
	if (!wire->rest.size)
		return false;
	wire_part_entry(wire, entry, &(bool){false});
	return !wire->failed;
}

static bool next_own_entry(struct replica *replica, const struct part *part, struct entry *entry)
{
	return replica_next_entry(replica, part->file, GREATER(entry->cookie + 1, GREATER(part->from, 1)) - 1,
				  entry) &&
	       entry->cookie < part->to;
}

/* Whether an entry of the encoding names the same file. With `exactly`, it must be equal in all. */
static bool has_entry(const struct buffer *bytes, const struct entry *own, bool exactly)
{
	struct wire wire = wire_reader(buffer_slice(bytes));
	struct entry entry;

	while (next_entry(&wire, &entry))
		if (entry.file == own->file &&
		    (!exactly || (entry.cookie == own->cookie && slice_equal(entry.name, own->name))))
			return true;
	return false;
}

static uint32_t count_names(struct replica *replica, file_id file)
{
	uint32_t count = 0;
	struct cell cell;
	struct key key;

	for (key_start(&key, TAG_PARENT, file); cells_seek(&replica->cells, &key, KEY_HEAD, &cell); count++)
		entry_parent_key(&key, file, key_number(cell.key, 1), key_number(cell.key, 2) + 1);
	return count;
}

/* Returns the bytes that saving the file will take. */
static uint64_t plan_rescue(struct repair *repair, const struct inode *inode)
{
	if (id_map_get(&repair->saved, inode->id))
		return 0;
	rescue_add(&repair->rescue, inode->id);
	return inode->held;
}

/* The next three check an encoding, list the files to save, and return the bytes that those will take. */

static uint64_t plan_attributes(struct repairer *repairer, struct repair *repair, const struct inode *own,
				struct wire *wire)
{
	struct inode inode = {0};

	wire_inode(wire, &inode);
	wire_require(wire, streams_get(repairer->streams, inode.stream) &&
				   (!own->stream || S_ISDIR(inode.mode) == S_ISDIR(own->mode)));
	while (wire->rest.size)
		wire_part_xattr(wire, &(struct xattr_change){0});
	return own->held && inode.size < own->size ? plan_rescue(repair, own) : 0;
}

static uint64_t plan_entries(struct replica *replica, struct repair *repair, struct wire *wire)
{
	const struct part *part = &repair->part;
	uint64_t bytes = 0, least = part->from;
	struct entry entry;
	struct inode file;

	for (int count = 0; next_entry(wire, &entry); least = entry.cookie + 1)
		wire_require(wire,
			     entry.cookie >= least && entry.cookie < part->to && count++ < PART_ITEMS_MAX);
	for (entry.cookie = 0; !wire->failed && next_own_entry(replica, part, &entry);)
		if (!has_entry(repair->bytes, &entry, false) && count_names(replica, entry.file) == 1 &&
		    entry_of(replica, entry.file, part->file, &(struct entry){0}) &&
		    replica_stat(replica, entry.file, &file) == 0 && file.id != TOP_DIRECTORY)
			bytes += plan_rescue(repair, &file);
	return bytes;
}

static uint64_t plan_ranges(struct repair *repair, const struct inode *own, struct wire *wire)
{
	struct extent range = {.end = repair->part.from};

	for (int count = 0; wire->rest.size; count++) {
		uint64_t least = range.end;

		wire_part_range(wire, &range);
		wire_require(wire, range.start >= least && range.end <= LESSER(repair->part.to, own->size) &&
					   count < PART_ITEMS_MAX);
	}
	return own->held ? plan_rescue(repair, own) : 0;
}

static void end_repair(struct repair *repair)
{
	rescue_clear(&repair->rescue);
	buffer_unref(repair->bytes);
	repair->bytes = NULL;
}

static bool file_unchanged(struct repairer *repairer, const struct part *part)
{
	return !catchup_busy(repairer->catchup) &&
	       stamp_equal(part_inode(repairer->replica, part->file).stamp, part->stamp) &&
	       (part->file == TOP_DIRECTORY || entry_parent(repairer->replica, part->file));
}

void repair_begin(struct repairer *repairer, struct repair *repair, const struct part *part,
		  struct slice bytes)
{
	struct inode own = part_inode(repairer->replica, part->file);
	struct disk *disk = repairer->env->disk;
	struct wire wire = wire_reader(bytes);
	uint64_t needed;

	if (!file_unchanged(repairer, part) || (part->kind != PART_ATTRIBUTES && !own.stream))
		return;
	repair->part = *part;
	repair->bytes = buffer_of(bytes);
	repair->rescue = (struct rescue_job){.env = repairer->env, .replica = repairer->replica};
	if (part->kind == PART_ATTRIBUTES)
		needed = plan_attributes(repairer, repair, &own, &wire);
	else if (part->kind == PART_CONTENT)
		needed = plan_rescue(repair, &own);
	else if (S_ISDIR(own.mode))
		needed = plan_entries(repairer->replica, repair, &wire);
	else
		needed = plan_ranges(repair, &own, &wire);
	if (needed && disk->room(disk) < disk->margin + needed) {
		env_log(repairer->env, SEVERITY_ERROR,
			"cannot repair inode %llu, as there is no room to save it under rescued/",
			(unsigned long long)part->file);
		end_repair(repair);
	} else if (wire.failed) {
		end_repair(repair);
	}
}

/* The inode is gone, but other cells of the file may be left. Derive its counts from those. */
static void count_cells(struct replica *replica, struct inode *inode)
{
	struct extent extent = {0};
	struct entry entry = {0};

	inode->names = count_names(replica, inode->id);
	while (replica_next_entry(replica, inode->id, entry.cookie, &entry))
		inode->subdirectories += S_ISDIR(entry.type);
	while (content_next(replica, inode->id, extent.end, &extent))
		*(extent_missing(&extent) ? &inode->missing : &inode->held) += extent.end - extent.start;
	inode->allocated = inode->held + inode->missing;
}

static void replace_attributes(struct replica *replica, struct inode *inode, struct wire *wire)
{
	struct xattr_change xattr = {.remove = true};
	struct inode own = *inode;

	wire_inode(wire, inode);
	if (!own.stream) {
		count_cells(replica, &own);
		own.named = (struct naming){1, inode->created, inode->first.time};
	}
	inode->allocated = own.allocated;
	inode->held = own.held;
	inode->missing = own.missing;
	inode->names = own.names;
	inode->subdirectories = own.subdirectories;
	inode->named = own.named;
	inode->arrived_before = own.arrived_before;
	content_clear(replica, inode, inode->size, UINT64_MAX, SIZE_MAX);
	/* Until its index is repaired too, reading a restored file must fail and not give zeros. */
	if (!own.stream && !own.allocated && inode->size && !S_ISDIR(inode->mode))
		content_put_missing(replica, inode, 0, inode->size, (struct stamp){0});
	while (replica_next_xattr(replica, inode->id, slice_of_text(""), &xattr.name))
		xattr_change(replica, inode, &xattr);
	inode->xattr_bytes = 0;
	for (xattr.remove = false; wire->rest.size; xattr_change(replica, inode, &xattr))
		wire_part_xattr(wire, &xattr);
	if (inode->stream != own.stream)
		inode_mark_misplaced(replica, inode->id, false);
}

static void recount_names(struct replica *replica, file_id file)
{
	struct inode inode;

	if (replica_stat(replica, file, &inode) != 0)
		return;
	inode.names = count_names(replica, file);
	inode_save(replica, &inode);
}

/* Add or remove an entry. A wrong entry may not have been counted in the file that it names, so the names are
 * counted anew. */
static void change_entry(struct replica *replica, struct inode *directory, const struct entry *entry,
			 bool add)
{
	struct entry named = {0};

	replica_lookup(replica, directory->id, entry->name, &named);
	if (add)
		entry_import(replica, directory, entry);
	else
		entry_clear(replica, directory, entry->cookie, entry->cookie + 1, 1);
	recount_names(replica, entry->file);
	recount_names(replica, named.file);
}

static void replace_entries(struct replica *replica, struct repair *repair, struct inode *directory,
			    struct wire *wire)
{
	struct entry entry, own = {0};

	while (next_own_entry(replica, &repair->part, &own))
		if (!has_entry(repair->bytes, &own, true))
			change_entry(replica, directory, &own, false);
	while (next_entry(wire, &entry)) {
		if (entry_at(replica, directory->id, entry.cookie, &own) && own.type == entry.type &&
		    stamp_equal(own.stamp, entry.stamp) && part_entry_found(replica, directory->id, &own))
			continue;
		if (!entry_parent(replica, entry.file))
			id_map_set(&repair->named, entry.file, 1);
		change_entry(replica, directory, &entry, true);
	}
}

/* Bytes that the right record wrote stay. The others become missing, and are fetched like any that are. */
static void replace_ranges(struct replica *replica, const struct part *part, struct inode *inode,
			   struct wire *wire)
{
	struct extent range = {.end = part->from};

	while (wire->rest.size) {
		uint64_t at = range.end;

		wire_part_range(wire, &range);
		content_clear(replica, inode, at, range.start, SIZE_MAX);
		content_put_missing(replica, inode, range.start, range.end, range.stamp);
	}
	content_clear(replica, inode, range.end, part->to, SIZE_MAX);
}

static void replace_content(struct replica *replica, const struct part *part, struct inode *inode,
			    struct slice bytes)
{
	uint64_t end = LESSER(part->to, part->from + bytes.size);
	struct disk *disk = replica->cells.disk;
	struct extent extent;

	for (uint64_t at = part->from;
	     at < end && content_next(replica, inode->id, at, &extent) && extent.start < end;
	     at = extent.end) {
		uint64_t from = GREATER(at, extent.start), to = LESSER(end, extent.end);

		if (extent_missing(&extent))
			continue;
		struct blob blob = disk->append(disk, slice_of(bytes.data + (from - part->from), to - from));

		content_put(replica, inode, from, &blob, extent.stamp);
	}
}

static void replace_part(struct repairer *repairer, struct repair *repair)
{
	struct replica *replica = repairer->replica;
	const struct part *part = &repair->part;
	struct inode inode = part_inode(replica, part->file);
	struct wire wire = wire_reader(buffer_slice(repair->bytes));
	struct extent last;

	/* Edges compare their inodes and entries with this replica when they subscribe again. */
	if (part->kind != PART_CONTENT) {
		hosting_close(repairer->hosting);
		pins_request_review(repairer->pins);
	}
	if (part->kind == PART_ATTRIBUTES)
		replace_attributes(replica, &inode, &wire);
	else if (part->kind == PART_CONTENT)
		replace_content(replica, part, &inode, wire.rest);
	else if (S_ISDIR(inode.mode))
		replace_entries(replica, repair, &inode, &wire);
	else
		replace_ranges(replica, part, &inode, &wire);
	inode_save(replica, &inode);
	/* A restored file is not fetched until all of its index is repaired, or its content would count as
	 * lost. */
	if (content_next(replica, inode.id, inode.size - 1, &last) && !last.stamp.stream)
		cells_set_listed(&replica->cells, TAG_MISSING, inode.stream, inode.id, false);
	inode_report(replica, inode.id, 0, S_ISDIR(inode.mode) ? 0 : UINT64_MAX);
	repairer->env->disk->sync(repairer->env->disk);
}

bool repair_run(struct repairer *repairer, struct repair *repair)
{
	if (repair->bytes && file_unchanged(repairer, &repair->part)) {
		if (!rescue_run(&repair->rescue, &(struct vector){0}))
			return false;
		for (size_t i = 0; i < repair->rescue.count && !repair->rescue.failed; i++)
			id_map_set(&repair->saved, repair->rescue.files[i], 1);
		if (!repair->rescue.failed)
			replace_part(repairer, repair);
	}
	end_repair(repair);
	return true;
}

void repair_close(struct repair *repair)
{
	end_repair(repair);
	id_map_clear(&repair->saved);
	id_map_clear(&repair->named);
}
