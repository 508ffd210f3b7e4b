/* Lists inodes, listings and entries, a part at a time. */
#include "core/edge/inventory.h"

#include "core/proto/edge_update.h"
#include "core/replica/inodes.h"

#include <sys/stat.h>

#define SCAN_BUDGET 4096 /* Inodes and entries in one run. */

static void write_item(struct wire *items, struct inventory_item item)
{
	wire_inventory_item(items, &item);
}

/* A request that was on its way when the last subscription ended may have made a file that this edge has not
 * seen. */
static void list_pending_creates(struct requests *requests, struct wire *items)
{
	for (uint32_t slot = 0; slot < SLOTS; slot++) {
		const struct change *change =
			requests->slots[slot] ? requests_change(requests->slots[slot]) : NULL;

		if (change && change->kind == CHANGE_CREATE && change->child)
			write_item(items,
				   (struct inventory_item){.kind = INVENTORY_INODE, .file = change->child});
	}
}

static void list_next_entry(struct inventory *inventory, struct wire *items)
{
	struct inventory_scan *scan = &inventory->subscription->scan;
	struct entry entry;

	if (!replica_next_entry(inventory->replica, scan->file, scan->cookie - 1, &entry)) {
		scan->cookie = 0;
		return;
	}
	write_item(items, (struct inventory_item){.kind = INVENTORY_ENTRY,
						  .file = scan->file,
						  .cookie = entry.cookie,
						  .digest = entry_digest(&entry)});
	scan->cookie = entry.cookie + 1;
}

/* Returns roughly how many extents the host may have to look at for this file. */
static uint64_t list_next_inode(struct inventory *inventory, struct wire *items)
{
	struct inventory_scan *scan = &inventory->subscription->scan;
	struct inode inode;

	if (!inode_next(inventory->replica, scan->file, &inode)) {
		if (scan->stage == SCAN_INODES)
			list_pending_creates(inventory->requests, items);
		*scan = (struct inventory_scan){.stage = scan->stage == SCAN_INODES ? SCAN_ENTRIES
										    : SCAN_DONE};
		return 0;
	}
	scan->file = inode.id;
	if (scan->stage == SCAN_INODES) {
		inventory->subscription->files++;
		write_item(items, (struct inventory_item){.kind = INVENTORY_INODE,
							  .file = inode.id,
							  .stamp = inode.stamp,
							  .digest = stamp_equal(inode.stamp, STAMP_UNDONE)
									    ? 0
									    : inode_digest(&inode),
							  .followed = S_ISREG(inode.mode) && inode.held});
	} else if (S_ISDIR(inode.mode)) {
		scan->cookie = 1;
		if (inode.missing != 1)
			write_item(items,
				   (struct inventory_item){.kind = INVENTORY_LISTING,
							   .file = inode.id,
							   .complete = !inode.missing,
							   .cookie = inode.missing ? inode.missing
										   : inode.last_cookie + 1});
	}
	return scan->stage == SCAN_INODES && inode.held ? inode.allocated / DISK_BLOB_MAX : 0;
}

void inventory_write(struct inventory *inventory, struct wire *items)
{
	for (uint64_t spent = 0; spent < SCAN_BUDGET && inventory->subscription->scan.stage != SCAN_DONE;
	     spent++) {
		if (inventory->subscription->scan.cookie)
			list_next_entry(inventory, items);
		else
			spent += list_next_inode(inventory, items);
	}
}
