/* Implements the layouts of updates and of inventory items, and the digests in the latter. */
#include "core/proto/edge_update.h"

#include "core/model/position.h"
#include "core/replica/inodes.h"
#include "core/replica/lookup.h"

#include <xxhash.h>

static void wire_range(struct wire *wire, struct edge_update *update)
{
	wire_u64(wire, &update->from);
	wire_u64(wire, &update->to);
}

static void wire_name(struct wire *wire, struct slice *name)
{
	wire_slice(wire, name, FILE_NAME_MAX);
	wire_require(wire, file_name_valid(*name));
}

static void wire_file_update(struct wire *wire, struct edge_update *update)
{
	switch (update->kind) {
	case UPDATE_INODE:
		wire_inode(wire, &update->inode);
		break;
	case UPDATE_LOCKS:
		wire_slice(wire, &update->bytes, LOCK_TABLE_BYTES_MAX);
		break;
	case UPDATE_XATTR:
		wire_slice(wire, &update->name, XATTR_NAME_BYTES_MAX);
		wire_slice(wire, &update->bytes, XATTR_VALUE_MAX);
		break;
	case UPDATE_MISSING_XATTR:
		wire_slice(wire, &update->name, XATTR_NAME_BYTES_MAX);
		wire_require(wire, update->name.size > 0);
		break;
	case UPDATE_DATA:
		wire_range(wire, update);
		wire_slice(wire, &update->bytes, WRITE_MAX);
		wire_require(wire, update->to - update->from == update->bytes.size);
		break;
	case UPDATE_ENTRY:
		wire_checked_entry(wire, &update->entry);
		break;
	case UPDATE_NO_NAME:
	case UPDATE_UNSERVED_NAME:
		wire_name(wire, &update->name);
		break;
	case UPDATE_CHECKSUM:
		wire_range(wire, update);
		wire_u64(wire, &update->checksum);
		wire_require(wire, update->from <= update->to && update->to <= FILE_SIZE_MAX &&
					   update->to <= (update->from / CHUNK + 1) * CHUNK);
		break;
	case UPDATE_GONE:
	case UPDATE_NO_XATTRS:
		break;
	default:
		wire_range(wire, update);
	}
}

void wire_edge_update(struct wire *wire, struct edge_update *update)
{
	wire_bounded(wire, &update->kind, UPDATE_KINDS - 1);
	wire_u64(wire, &update->file);
	if (edge_update_is_of_file(update->kind)) {
		wire_bool(wire, &update->wire_flag);
		wire_bool(wire, &update->asked);
		wire_file_update(wire, update);
		return;
	}
	if (edge_update_is_handover(update->kind)) {
		wire_u32(wire, &update->peer);
		wire_u64(wire, &update->to);
		wire_slice(wire, &update->bytes, 2 * ADDRESSES_MAX);
		return;
	}
	wire_stamp(wire, &update->stamp);
	wire_u64(wire, &update->from);
	if (update->kind == UPDATE_OWN || update->kind == UPDATE_SLOT)
		wire_request_id(wire, &update->request);
	else if (update->kind == UPDATE_PLACE)
		wire_tree_place(wire, &update->place);
}

void wire_inventory_item(struct wire *wire, struct inventory_item *item)
{
	wire_bounded(wire, &item->kind, INVENTORY_KINDS - 1);
	wire_u64(wire, &item->file);
	wire_bool(wire, &item->wire_flag);
	wire_u64(wire, &item->digest);
	if (item->kind == INVENTORY_INODE)
		wire_stamp(wire, &item->stamp);
	else
		wire_u64(wire, &item->cookie);
}

static uint64_t digest(struct wire *wire)
{
	struct buffer *bytes = wire_finish(wire);
	uint64_t hash = XXH3_64bits(bytes->data, bytes->size);

	buffer_unref(bytes);
	return hash | 1; /* Never 0, which stands for no digest. */
}

uint64_t inode_digest(const struct inode *inode)
{
	struct wire wire = wire_writer();
	struct inode copy = *inode;

	wire_u32(&wire, &copy.names);
	wire_stamp(&wire, &copy.named.stamp);
	return digest(&wire);
}

uint64_t entry_digest(const struct entry *entry)
{
	struct wire wire = wire_writer();
	struct entry copy = *entry;

	wire_entry(&wire, &copy);
	return digest(&wire);
}
