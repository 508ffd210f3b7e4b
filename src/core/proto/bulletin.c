#include "core/hosting/hosting.h"

#include <xxhash.h>

static void wire_range(struct wire *wire, struct tiding *tiding)
{
	wire_u64(wire, &tiding->from);
	wire_u64(wire, &tiding->to);
}

static void wire_name(struct wire *wire, struct slice *name)
{
	wire_slice(wire, name, FILE_NAME_MAX);
	wire_require(wire, file_name_valid(*name));
}

static void wire_file_tiding(struct wire *wire, struct tiding *tiding)
{
	switch (tiding->kind) {
	case TIDING_INODE:
		wire_inode(wire, &tiding->inode);
		break;
	case TIDING_LOCKS:
		wire_slice(wire, &tiding->bytes, LOCK_TABLE_BYTES_MAX);
		break;
	case TIDING_XATTR:
		wire_slice(wire, &tiding->name, XATTR_NAME_BYTES_MAX);
		wire_slice(wire, &tiding->bytes, XATTR_VALUE_MAX);
		break;
	case TIDING_HOLLOW_XATTR:
		wire_slice(wire, &tiding->name, XATTR_NAME_BYTES_MAX);
		wire_require(wire, tiding->name.size > 0);
		break;
	case TIDING_DATA:
		wire_range(wire, tiding);
		wire_slice(wire, &tiding->bytes, WRITE_MAX);
		wire_require(wire, tiding->to - tiding->from == tiding->bytes.size);
		break;
	case TIDING_ENTRY:
		wire_foreign_entry(wire, &tiding->entry);
		break;
	case TIDING_NO_NAME:
	case TIDING_STRANGER:
		wire_name(wire, &tiding->name);
		break;
	case TIDING_GONE:
	case TIDING_NO_XATTRS:
		break;
	default:
		wire_range(wire, tiding);
	}
}

void wire_tiding(struct wire *wire, struct tiding *tiding)
{
	wire_bounded(wire, &tiding->kind, TIDING_KINDS - 1);
	wire_u64(wire, &tiding->file);
	if (tiding_is_of_file(tiding->kind)) {
		wire_bool(wire, &tiding->flag);
		wire_bool(wire, &tiding->asked);
		wire_file_tiding(wire, tiding);
		return;
	}
	wire_stamp(wire, &tiding->stamp);
	wire_u64(wire, &tiding->from);
	if (tiding->kind == TIDING_OWN || tiding->kind == TIDING_SLOT)
		wire_ticket(wire, &tiding->ticket);
	else if (tiding->kind == TIDING_PLACE)
		wire_place(wire, &tiding->place);
}

void wire_holding(struct wire *wire, struct holding *holding)
{
	wire_bounded(wire, &holding->kind, HOLDING_ENTRY);
	wire_u64(wire, &holding->file);
	wire_bool(wire, &holding->flag);
	wire_u64(wire, &holding->digest);
	if (holding->kind == HOLDING_INODE)
		wire_stamp(wire, &holding->stamp);
	else
		wire_u64(wire, &holding->cookie);
}

static uint64_t digest(struct wire *facts)
{
	struct buffer *bytes = wire_finish(facts);
	uint64_t hash = XXH3_64bits(bytes->data, bytes->size);

	buffer_release(bytes);
	return hash | 1;
}

uint64_t digest_of_inode(const struct inode *inode)
{
	struct wire facts = wire_writer();
	struct inode same = *inode;

	wire_u32(&facts, &same.names);
	wire_stamp(&facts, &same.named.stamp);
	return digest(&facts);
}

uint64_t digest_of_entry(const struct entry *entry)
{
	struct wire facts = wire_writer();
	struct entry same = *entry;

	wire_entry(&facts, &same);
	return digest(&facts);
}
