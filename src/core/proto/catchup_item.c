/* Implements the layout of a catch-up's items, on the wire and while they are staged. */
#include "core/proto/catchup_item.h"

#include "core/model/position.h"
#include "core/replica/content.h"
#include "core/replica/inodes.h"
#include "core/replica/lookup.h"

void wire_catchup_item(struct wire *wire, struct catchup_item *item, bool staged)
{
	wire_bounded(wire, &item->kind, ITEM_KINDS - 1);
	wire_u64(wire, &item->file);
	wire_stamp(wire, &item->of);
	wire_bool(wire, &item->replace);
	wire_u64(wire, &item->from);
	wire_u64(wire, &item->to);
	switch (item->kind) {
	case ITEM_INODE:
		wire_inode(wire, &item->inode);
		break;
	case ITEM_LOCKS:
		wire_slice(wire, &item->bytes, LOCK_TABLE_BYTES_MAX);
		break;
	case ITEM_XATTR:
		wire_slice(wire, &item->name, XATTR_NAME_BYTES_MAX);
		wire_slice(wire, &item->bytes, XATTR_VALUE_MAX);
		break;
	case ITEM_DATA:
		wire_stamp(wire, &item->stamp);
		if (staged)
			wire_blob(wire, &item->blob);
		else
			wire_slice(wire, &item->bytes, DISK_BLOB_MAX);
		wire_require(wire, (staged || item->bytes.size > 0) && item->from <= FILE_SIZE_MAX);
		break;
	case ITEM_MISSING:
		wire_stamp(wire, &item->stamp);
		wire_bounded(wire, &item->stream, STREAMS_MAX);
		break;
	case ITEM_ENTRY:
		wire_checked_entry(wire, &item->entry);
		break;
	case ITEM_SLOT:
		wire_request_id(wire, &item->request);
		break;
	default:
		break;
	}
}
