/* Turns files and records into updates for an edge. */
#include "core/hosting/serve.h"

#include "core/replica/content.h"
#include "core/replica/lock_table.h"
#include "core/replica/lookup.h"
#include "core/replica/xattrs.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <sys/stat.h>

#define PAGE_ENTRIES 512
#define PAGE_BYTES MIB /* A page of a listing ends early after the entry that takes it past this. */
/* How many extents are looked at to find holes and changes. A subscriber takes the rest of a file for data
 * that it must fetch. */
#define EXTENTS_PER_NEW_FILE 256
#define EXTENTS_PER_INVENTORY_PART (1 << 18)
#define EXTENTS_PER_QUERY 16384

static uint32_t served_flags(const struct subscriber *subscriber, file_id file)
{
	return id_map_get(&subscriber->served, file);
}

static void mark_served(struct subscriber *subscriber, file_id file, uint32_t flags)
{
	id_map_set(&subscriber->served, file, served_flags(subscriber, file) | SERVED_INODE | flags);
}

static void send_range(struct subscriber *subscriber, enum edge_update_kind kind, file_id file, uint64_t from,
		       uint64_t to)
{
	if (from != to)
		subscriber_send(subscriber,
				(struct edge_update){.kind = kind, .file = file, .from = from, .to = to});
}

static void send_inode(struct subscriber *subscriber, const struct inode *inode, bool fresh)
{
	subscriber_send(subscriber,
			(struct edge_update){
				.kind = UPDATE_INODE, .reset = fresh, .file = inode->id, .inode = *inode});
}

static void send_locks(struct replica *replica, struct subscriber *subscriber, file_id file)
{
	struct buffer *locks = locks_table_to_send(replica, subscriber->env->view, file);

	subscriber_send(
		subscriber,
		(struct edge_update){.kind = UPDATE_LOCKS, .file = file, .bytes = buffer_slice(locks)});
	buffer_unref(locks);
}

/* Send an xattr. Its value is left out if it is larger than `*room`, and else its size is taken from that. */
static void send_xattr(struct subscriber *subscriber, file_id file, const struct xattr_change *xattr,
		       size_t *room)
{
	bool omit_value = xattr->value.size > (subscriber_backed_up(subscriber) ? 0 : *room) &&
			  !xattr->remove && !xattr_essential(xattr->name) &&
			  subscriber->env->view->level >= LEVEL_2;

	subscriber_send(subscriber,
			(struct edge_update){.kind = omit_value ? UPDATE_MISSING_XATTR : UPDATE_XATTR,
					     .removed = xattr->remove,
					     .file = file,
					     .name = xattr->name,
					     .bytes = xattr->value});
	*room -= omit_value ? 0 : LESSER(*room, xattr->value.size);
}

static void send_xattrs(struct replica *replica, struct subscriber *subscriber, const struct inode *inode)
{
	struct xattr_change xattr = {.name = slice_of_text("")};
	size_t room = budget_xattrs(subscriber->env);

	while (inode->xattr_bytes && !subscriber->overrun &&
	       replica_next_xattr(replica, inode->id, xattr.name, &xattr.name)) {
		/* An edge that is a host may lack the value itself. */
		if (replica_xattr(replica, inode->id, xattr.name, &xattr.value) == 0)
			send_xattr(subscriber, inode->id, &xattr, &room);
		else
			subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_MISSING_XATTR,
									 .file = inode->id,
									 .name = xattr.name});
	}
}

static void answer_xattr(struct replica *replica, struct subscriber *subscriber,
			 const struct edge_query *query)
{
	struct edge_update update = {.kind = UPDATE_XATTR, .file = query->file, .name = query->name};

	if (replica_xattr(replica, query->file, query->name, &update.bytes) == 0)
		subscriber_send(subscriber, update);
}

/* Send the file's holes, and as missing the ranges that were written by records which `known` does not
 * cover. */
static void send_extents(struct replica *replica, struct subscriber *subscriber, const struct inode *inode,
			 const struct vector *known, int *budget)
{
	uint64_t at = 0, missing_from = 0;
	struct extent extent;

	for (; *budget > 0 && at < inode->size; --*budget, at = extent.end) {
		if (!content_next(replica, inode->id, at, &extent))
			extent = (struct extent){.start = inode->size, .end = inode->size};
		if (extent.start > at) {
			send_range(subscriber, UPDATE_MISSING, inode->id, missing_from, at);
			send_range(subscriber, UPDATE_EMPTY_RANGE, inode->id, at, extent.start);
			missing_from = at = extent.start;
		}
		/* An edge knows no stamps. */
		if (!replica->sparse && vector_covers(known, extent.stamp)) {
			send_range(subscriber, UPDATE_MISSING, inode->id, missing_from, at);
			missing_from = extent.end;
		}
	}
	send_range(subscriber, UPDATE_MISSING, inode->id, missing_from, inode->size);
}

/* Send a file afresh: its inode, xattrs, locks and holes, or a symbolic link's target. */
static void serve_file(struct replica *replica, struct subscriber *subscriber, const struct inode *inode)
{
	struct edge_update target = {.kind = UPDATE_DATA, .file = inode->id, .to = inode->size};
	int budget = inode->allocated == inode->size ? 0 : EXTENTS_PER_NEW_FILE;
	struct extent extent;

	mark_served(subscriber, inode->id, 0);
	send_inode(subscriber, inode, true);
	send_xattrs(replica, subscriber, inode);
	if (locks_table(replica, inode->id).size)
		send_locks(replica, subscriber, inode->id);
	if (S_ISLNK(inode->mode) && content_next(replica, inode->id, 0, &extent) &&
	    content_read(replica, &extent, &target.bytes) == 0 && target.bytes.size == inode->size)
		subscriber_send(subscriber, target);
	else
		send_extents(replica, subscriber, inode, &(struct vector){0}, &budget);
}

bool serve_if_new(struct replica *replica, struct subscriber *subscriber, file_id file)
{
	struct inode inode;

	if (!served_flags(subscriber, file) && replica_stat(replica, file, &inode) == 0)
		serve_file(replica, subscriber, &inode);
	return served_flags(subscriber, file);
}

void serve_entry(struct replica *replica, struct subscriber *subscriber, file_id directory,
		 const struct entry *entry)
{
	if (serve_if_new(replica, subscriber, directory) && serve_if_new(replica, subscriber, entry->file))
		subscriber_send(
			subscriber,
			(struct edge_update){.kind = UPDATE_ENTRY, .file = directory, .entry = *entry});
}

void serve_path(struct replica *replica, struct subscriber *subscriber, file_id file)
{
	struct entry entry;

	for (bool connected = false; !connected && replica_parent(replica, file, &file, &entry);) {
		bool had = served_flags(subscriber, file);

		serve_entry(replica, subscriber, file, &entry);
		connected = had || !served_flags(subscriber, file);
	}
}

static void serve_page(struct replica *replica, struct subscriber *subscriber, file_id directory,
		       uint64_t from)
{
	struct entry entry = {.cookie = GREATER(from, 1) - 1};
	bool more = replica_next_entry(replica, directory, entry.cookie, &entry);
	uint64_t end = subscriber_bytes_written(subscriber) + PAGE_BYTES;
	struct inode inode = {0};

	/* An edge that is a host may lack the entries from some cookie on. */
	replica_stat(replica, directory, &inode);
	uint64_t lacking = replica->sparse ? inode.missing : 0;

	for (int count = 0; more && count < PAGE_ENTRIES && subscriber_bytes_written(subscriber) < end &&
			    (!lacking || entry.cookie < lacking);
	     count++) {
		serve_entry(replica, subscriber, directory, &entry);
		more = replica_next_entry(replica, directory, entry.cookie, &entry);
	}
	subscriber_send(subscriber,
			(struct edge_update){.kind = UPDATE_LISTED,
					     .file = directory,
					     .from = from,
					     .to = more && (!lacking || entry.cookie < lacking) ? entry.cookie
												: lacking});
}

static void send_holes(struct replica *replica, struct subscriber *subscriber, file_id file, uint64_t from)
{
	struct extent extent = {.end = from};

	for (int count = 0; count < EXTENTS_PER_QUERY && (count == 0 || extent.end); count++) {
		uint64_t at = extent.end;

		if (!content_next(replica, file, at, &extent))
			extent = (struct extent){.start = UINT64_MAX};
		send_range(subscriber, UPDATE_EMPTY_RANGE, file, at, GREATER(extent.start, at));
	}
	subscriber_send(
		subscriber,
		(struct edge_update){.kind = UPDATE_LISTED, .file = file, .from = from, .to = extent.end});
}

void serve_query(struct replica *replica, struct subscriber *subscriber, const struct edge_query *query)
{
	struct entry entry;

	/* If the file is gone, an update that says so is on its way. */
	if (!served_flags(subscriber, query->file) && query->kind != QUERY_INODE)
		return;
	subscriber->answering = true;
	if (query->kind == QUERY_INODE) {
		if (serve_if_new(replica, subscriber, query->file))
			serve_path(replica, subscriber, query->file);
	} else if (query->kind == QUERY_LISTING) {
		mark_served(subscriber, query->file, SERVED_LISTED);
		serve_page(replica, subscriber, query->file, query->cookie);
	} else if (query->kind == QUERY_HOLES) {
		send_holes(replica, subscriber, query->file, query->cookie);
	} else if (query->kind == QUERY_XATTR) {
		answer_xattr(replica, subscriber, query);
	} else if (replica_lookup(replica, query->file, query->name, &entry) == 0) {
		serve_entry(replica, subscriber, query->file, &entry);
	} else if (file_name_valid(query->name)) {
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_NO_NAME,
								 .file = query->file,
								 .name = query->name});
	}
	subscriber->answering = false;
}

/* Send the last request number of each of the subscriber's slots, so that it can tell which of its requests
 * have taken effect. */
static void send_slots(struct replica *replica, struct subscriber *subscriber, stream_id stream)
{
	struct edge_update update = {
		.kind = UPDATE_SLOT, .stamp.stream = stream, .request.peer = subscriber->peer};

	for (; request_id_next_used(replica, stream, &update.request); update.request.slot++)
		subscriber_send(subscriber, update);
}

void serve_histories(struct hosting *hosting, struct subscriber *subscriber)
{
	struct comparison *comparison = &subscriber->comparison;

	EACH_STREAM (hosting->streams, stream) {
		position lost = vector_get(&comparison->their_lost, stream->id);

		if (lost) {
			vector_set(&comparison->offered, stream->id, lost - 1);
			subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_LOST,
									 .stamp = {stream->id, lost - 1}});
		}
		struct epoch_begin begin = {.epoch = epoch_of(vector_get(&comparison->offered, stream->id))};

		while (stream_next_epoch(hosting->replica, stream->id, begin.epoch, &begin))
			subscriber_send(subscriber,
					(struct edge_update){.kind = UPDATE_EPOCH,
							     .stamp = {stream->id, begin.previous},
							     .epoch = begin.epoch});
		send_slots(hosting->replica, subscriber, stream->id);
	}
}

static void compare_inode(struct hosting *hosting, struct subscriber *subscriber,
			  const struct inventory_item *item, int *budget)
{
	struct replica *replica = hosting->replica;
	struct inode inode;

	if (replica_stat(replica, item->file, &inode) != 0) {
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_GONE, .file = item->file});
		return;
	}
	bool edited = !stamp_equal(item->stamp, inode.stamp), renamed = item->digest != inode_digest(&inode);

	if (!item->digest || stamp_is_lost(&subscriber->comparison.their_lost, item->stamp)) {
		serve_file(replica, subscriber, &inode);
	} else if (!served_flags(subscriber, inode.id) && edited) {
		send_inode(subscriber, &inode, false);
		send_locks(replica, subscriber, inode.id);
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_NO_XATTRS, .file = inode.id});
		send_xattrs(replica, subscriber, &inode);
		/* A file of countless small writes must not spend the budget that the others need. */
		int share = (int)LESSER((uint64_t)*budget,
					EXTENTS_PER_NEW_FILE +
						(item->followed ? inode.allocated / (4 * KIB) : 0));

		*budget -= share;
		send_extents(replica, subscriber, &inode, &subscriber->comparison.offered, &share);
		*budget += share;
	} else if (renamed) {
		send_inode(subscriber, &inode, false);
	}
	mark_served(subscriber, inode.id, renamed ? SERVED_NEEDS_PATH : 0);
	if (item->followed)
		hosting_follow(hosting, subscriber->peer, inode.id, true);
}

/* Only the entries from the item's cookie on can be new to the subscriber, since new names have new cookies.
 * Lost records may have used those cookies, but such a directory has been served afresh. */
static void compare_listing(struct replica *replica, struct subscriber *subscriber,
			    const struct inventory_item *item)
{
	mark_served(subscriber, item->file, SERVED_LISTED);
	send_range(subscriber, UPDATE_UNLISTED, item->file, GREATER(item->cookie, 1), 0);
	if (item->complete && !subscriber_backed_up(subscriber))
		serve_page(replica, subscriber, item->file, item->cookie);
}

static void compare_entry(struct replica *replica, struct subscriber *subscriber,
			  const struct inventory_item *item)
{
	struct entry entry;

	if (!entry_at(replica, item->file, item->cookie, &entry))
		send_range(subscriber, UPDATE_EMPTY_RANGE, item->file, item->cookie, item->cookie + 1);
	else if (entry_digest(&entry) != item->digest)
		serve_entry(replica, subscriber, item->file, &entry);
}

int serve_inventory(struct hosting *hosting, struct subscriber *subscriber, struct slice items, bool last)
{
	struct wire wire = wire_reader(items);
	int budget = EXTENTS_PER_INVENTORY_PART;

	while (wire.rest.size) {
		struct inventory_item item = {0};

		wire_inventory_item(&wire, &item);
		if (wire.failed)
			return -EPROTO;
		if (item.kind == INVENTORY_INODE)
			compare_inode(hosting, subscriber, &item, &budget);
		else if (item.kind == INVENTORY_LISTING && served_flags(subscriber, item.file))
			compare_listing(hosting->replica, subscriber, &item);
		else if (served_flags(subscriber, item.file))
			compare_entry(hosting->replica, subscriber, &item);
	}
	for (struct id_map_entry *each = last ? subscriber->served.entries : NULL; each;
	     each = each->hh.next) {
		if (each->value & SERVED_NEEDS_PATH)
			serve_path(hosting->replica, subscriber, each->id);
		each->value &= ~(uint32_t)SERVED_NEEDS_PATH;
	}
	return 0;
}

/* If the subscriber has the file, send it the inode and return true. */
static bool resend_inode(struct replica *replica, struct subscriber *subscriber, file_id file,
			 struct inode *inode)
{
	if (!served_flags(subscriber, file) || replica_stat(replica, file, inode) != 0)
		return false;
	send_inode(subscriber, inode, false);
	return true;
}

/* Report which file has the name now, if any. With `wanted`, that file is served even if it is new to the
 * subscriber. */
static void report_name(struct replica *replica, struct subscriber *subscriber, file_id directory,
			struct slice name, bool wanted)
{
	struct inode inode;
	struct entry entry;
	bool known = resend_inode(replica, subscriber, directory, &inode);
	bool taken = replica_lookup(replica, directory, name, &entry) == 0;

	if (taken && (resend_inode(replica, subscriber, entry.file, &inode) || wanted ||
		      (served_flags(subscriber, directory) & SERVED_LISTED))) {
		serve_entry(replica, subscriber, directory, &entry);
		if (!known)
			serve_path(replica, subscriber, directory);
	} else if (known) {
		subscriber_send(subscriber,
				(struct edge_update){.kind = taken ? UPDATE_UNSERVED_NAME : UPDATE_NO_NAME,
						     .file = directory,
						     .name = name});
	}
}

static void report_naming(struct replica *replica, struct subscriber *subscriber, const struct change *change,
			  file_id displaced, bool own)
{
	struct inode inode;

	report_name(replica, subscriber, change->file, change->name,
		    own || served_flags(subscriber, displaced));
	if (change->kind == CHANGE_RENAME)
		report_name(replica, subscriber, change->from, change->from_name, own);
	if (resend_inode(replica, subscriber, displaced, &inode))
		serve_path(replica, subscriber, displaced);
	if (own && change->kind == CHANGE_CREATE && S_ISDIR(change->mode) &&
	    served_flags(subscriber, change->child)) {
		mark_served(subscriber, change->child, SERVED_LISTED);
		serve_page(replica, subscriber, change->child, 1);
	}
}

static void send_checksums(struct hosting *hosting, struct subscriber *subscriber,
			   const struct change *change)
{
	struct edge_update update = {.kind = UPDATE_CHECKSUM, .file = change->file, .to = change->offset};
	uint64_t end = change->offset + change->data.size;

	for (uint64_t *checksum = hosting->record_checksums; update.to < end; checksum++) {
		update.from = update.to;
		update.to = LESSER(end, (update.from / CHUNK + 1) * CHUNK);
		if (!hosting->record_summed)
			*checksum = checksum_of(slice_of(change->data.data + (update.from - change->offset),
							 update.to - update.from));
		update.checksum = *checksum;
		subscriber_send(subscriber, update);
	}
	hosting->record_summed = true;
}

static void report_edit(struct hosting *hosting, struct subscriber *subscriber, const struct change *change,
			bool own)
{
	bool zeroing = change->kind == CHANGE_ALLOCATE && (change->flags & ALLOCATE_ZERO) && change->length;
	struct edge_update update = {.kind = zeroing ? UPDATE_EMPTY_RANGE : UPDATE_MISSING,
				     .exact = hosting->env->view->level >= LEVEL_2,
				     .file = change->file,
				     .from = change->offset,
				     .to = change->offset +
					   (zeroing ? change->length : change_written(change))};

	if (change->kind == CHANGE_WRITE && own) {
		hosting_follow(hosting, subscriber->peer, change->file, true);
	} else if (change->data.size && !subscriber->in_fleet &&
		   (served_flags(subscriber, change->file) & SERVED_FOLLOWED) &&
		   subscriber_takes_data(subscriber)) {
		update.kind = UPDATE_DATA;
		update.bytes = change->data;
	}
	if (change->kind == CHANGE_WRITE || zeroing)
		subscriber_send(subscriber, update);
	else if (change->kind == CHANGE_LOCK)
		send_locks(hosting->replica, subscriber, change->file);
	if (change->kind == CHANGE_WRITE && subscriber->in_fleet)
		send_checksums(hosting, subscriber, change);
	for (const struct xattr_change *xattr = change->xattrs;
	     xattr < change->xattrs + COUNT(change->xattrs); xattr++)
		if (xattr->name.size)
			send_xattr(subscriber, change->file, xattr, &(size_t){budget_xattrs(hosting->env)});
}

void serve_record(struct hosting *hosting, struct subscriber *subscriber, const struct record *record,
		  file_id displaced)
{
	const struct change *change = &record->change;
	bool own = record->request.peer == subscriber->peer;
	struct inode inode;

	if (own)
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_OWN,
								 .file = change->child,
								 .session = change->lock.session,
								 .stamp = record->stamp,
								 .request = record->request});
	if (change->kind == CHANGE_EPOCH)
		subscriber_send(subscriber,
				(struct edge_update){.kind = UPDATE_EPOCH,
						     .stamp = {record->stamp.stream, record->previous},
						     .epoch = epoch_of(record->stamp.at)});
	else if (change_in_directory(change))
		report_naming(hosting->replica, subscriber, change, displaced, own);
	else if (resend_inode(hosting->replica, subscriber, change->file, &inode))
		report_edit(hosting, subscriber, change, own);
	if (own)
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_OWN_END});
}

void serve_positions(struct hosting *hosting, struct subscriber *subscriber)
{
	const struct streams *streams = hosting->streams;

	for (stream_id id = 1; id <= streams->count; id++) {
		struct stamp stamp = {id, vector_get(&streams->applied, id)};

		if (stamp.at == vector_get(&subscriber->sent_positions, id))
			continue;
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_POSITION, .stamp = stamp});
		vector_set(&subscriber->sent_positions, id, stamp.at);
	}
	if (subscriber->sent_place_changes == streams->place_changes)
		return;
	EACH_LIVE_STREAM (streams, stream)
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_PLACE,
								 .stamp = {stream->id, stream->applied},
								 .place = tree_place_below(stream)});
	subscriber->sent_place_changes = streams->place_changes;
}
