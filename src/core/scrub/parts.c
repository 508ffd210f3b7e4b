/* Encodes the parts of files. */
#include "core/scrub/parts.h"

#include "core/model/position.h"
#include "core/proto/message.h"
#include "core/replica/inodes.h"
#include "core/replica/lookup.h"

#include <errno.h>
#include <sys/stat.h>
#include <xxhash.h>

void wire_part(struct wire *wire, struct part *part)
{
	wire_u64(wire, &part->file);
	wire_bounded(wire, &part->kind, PART_KINDS - 1);
	wire_u64(wire, &part->from);
	wire_u64(wire, &part->to);
	wire_stamp(wire, &part->stamp);
	wire_require(wire,
		     part->from < part->to && (part->kind != PART_CONTENT || part->to - part->from <= CHUNK));
}

void wire_part_xattr(struct wire *wire, struct xattr_change *xattr)
{
	wire_slice(wire, &xattr->name, XATTR_NAME_BYTES_MAX);
	wire_slice(wire, &xattr->value, XATTR_VALUE_MAX);
}

void wire_part_entry(struct wire *wire, struct entry *entry, bool *found)
{
	wire_checked_entry(wire, entry);
	wire_bool(wire, found);
}

void wire_part_range(struct wire *wire, struct extent *range)
{
	wire_u64(wire, &range->start);
	wire_u64(wire, &range->end);
	wire_stamp(wire, &range->stamp);
	wire_require(wire, range->start < range->end);
}

struct inode part_inode(struct replica *replica, file_id file)
{
	struct inode inode;

	return replica_stat(replica, file, &inode) == 0 ? inode : (struct inode){.id = file};
}

bool part_entry_found(struct replica *replica, file_id directory, const struct entry *entry)
{
	struct entry named;

	return replica_lookup(replica, directory, entry->name, &named) == 0 && named.file == entry->file &&
	       named.cookie == entry->cookie;
}

bool part_narrow(struct replica *replica, struct part *part, int64_t *budget)
{
	uint64_t limit = part->to, at = part->from;
	struct extent extent;

	*budget -= PART_CELL_COST;
	if (!content_next(replica, part->file, at, &extent) || extent.start >= limit)
		return false;
	if (extent_missing(&extent)) {
		part->to = LESSER(limit, extent.end);
		return false;
	}
	part->from = at = GREATER(at, extent.start);
	limit = LESSER(limit, at + CHUNK);
	for (; at < limit && content_next(replica, part->file, at, &extent) && extent.start < limit &&
	       !extent_missing(&extent);
	     *budget -= PART_CELL_COST)
		at = LESSER(limit, extent.end);
	part->to = at;
	return true;
}

static int write_attributes(struct replica *replica, struct inode inode, struct wire *wire, int64_t *budget)
{
	struct xattr_change xattr = {.name = slice_of_text("")};

	/* Each replica derives these by itself, or may have them in another state at the same stamp. */
	inode.allocated = inode.held = inode.missing = 0;
	inode.names = inode.subdirectories = 0;
	inode.named = (struct naming){0};
	inode.arrived_before = (struct stamp){0};
	wire_inode(wire, &inode);
	for (; replica_next_xattr(replica, inode.id, xattr.name, &xattr.name); *budget -= PART_CELL_COST) {
		int error = replica_xattr(replica, inode.id, xattr.name, &xattr.value);

		if (error)
			return error;
		wire_part_xattr(wire, &xattr);
		if (wire->out->size > PART_BYTES_MAX)
			return -E2BIG;
	}
	return 0;
}

static int write_entries(struct replica *replica, struct part *part, struct wire *wire, int64_t *budget)
{
	uint64_t after = GREATER(part->from, 1) - 1;
	struct entry entry;

	for (int count = 0; count < PART_ITEMS_MAX; count++, after = entry.cookie) {
		if (!replica_next_entry(replica, part->file, after, &entry) || entry.cookie >= part->to)
			return 0;
		if (entry.cookie <= after)
			return -EIO; /* The cell is damaged, and a walk would never get past it. */
		wire_part_entry(wire, &entry, &(bool){part_entry_found(replica, part->file, &entry)});
		*budget -= PART_CELL_COST;
	}
	part->to = after + 1;
	return 0;
}

/* Adjacent extents of one record make one range. */
static void write_ranges(struct replica *replica, struct part *part, struct wire *wire, int64_t *budget)
{
	struct extent range = {.end = part->from}, next;

	for (int count = 0; count < PART_ITEMS_MAX; count++) {
		uint64_t at = range.end;

		if (at >= part->to || !content_next(replica, part->file, at, &range) ||
		    range.start >= part->to)
			return;
		for (*budget -= PART_CELL_COST;
		     content_next(replica, part->file, range.end, &next) && next.start == range.end &&
		     stamp_equal(next.stamp, range.stamp);
		     *budget -= PART_CELL_COST)
			range.end = next.end;
		range.start = GREATER(range.start, at);
		range.end = LESSER(range.end, part->to);
		wire_part_range(wire, &range);
	}
	part->to = range.end;
}

static int read_content(struct replica *replica, const struct part *part, struct buffer **bytes)
{
	*bytes = buffer_new(part->to - part->from);
	ssize_t size = replica_read(replica, part->file, part->from, (*bytes)->size, (*bytes)->data);

	if (size >= 0)
		(*bytes)->size = (size_t)size;
	return size < 0 ? (int)size : 0;
}

int part_read(struct replica *replica, struct part *part, struct buffer **bytes, int64_t *budget)
{
	struct inode inode = part_inode(replica, part->file);
	int error = 0;

	*bytes = NULL;
	*budget -= PART_CELL_COST;
	if (part->file != TOP_DIRECTORY && !entry_parent(replica, part->file))
		return -ESTALE;
	part->stamp = inode.stamp;
	if (part->kind == PART_CONTENT) {
		error = read_content(replica, part, bytes);
	} else {
		struct wire wire = wire_writer();

		if (part->kind == PART_INDEX && S_ISDIR(inode.mode))
			error = write_entries(replica, part, &wire, budget);
		else if (part->kind == PART_INDEX)
			write_ranges(replica, part, &wire, budget);
		else if (inode.stream)
			error = write_attributes(replica, inode, &wire, budget);
		*bytes = wire_finish(&wire);
	}
	*budget -= (int64_t)(*bytes)->size;
	if (error) {
		buffer_unref(*bytes);
		*bytes = NULL;
	}
	return error;
}

uint64_t part_digest(const struct part *part, struct slice bytes)
{
	return XXH3_64bits_withSeed(bytes.data, bytes.size, part->to);
}
