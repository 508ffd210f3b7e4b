#include "core/peer/state.h"
#include "core/replica/locks.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <sys/stat.h>

#define PAGE_ENTRIES 512
#define PAGE_BYTES MIB          /* A page ends early after the entry that takes it past this. */
#define EXTENTS_NEW 256         /* Looked at in a file that is lent. The guest takes the rest for data. */
#define EXTENTS_KNOWN (1 << 18) /* The same for all the changed files in one message of holdings. */
#define EXTENTS_MAPPED 16384    /* And for one inquiry. */

static uint32_t loan_of(const struct guest *guest, file_id file)
{
	return tally_get(&guest->loans, file);
}

static void add_loan(struct guest *guest, file_id file, uint32_t loan)
{
	tally_set(&guest->loans, file, loan_of(guest, file) | LOAN_INODE | loan);
}

static void tell_range(struct guest *guest, enum tiding_kind kind, file_id file, uint64_t from, uint64_t to)
{
	if (from != to)
		hosting_tell(guest, (struct tiding){.kind = kind, .file = file, .from = from, .to = to});
}

static void tell_inode(struct guest *guest, const struct inode *inode, bool fresh)
{
	hosting_tell(guest, (struct tiding){
				    .kind = TIDING_INODE, .flag = fresh, .file = inode->id, .inode = *inode});
}

static void tell_locks(struct replica *replica, struct guest *guest, file_id file)
{
	struct buffer *locks =
		locks_table_to_send(replica, CONTAINER_OF(replica, struct peer, replica)->view, file);

	hosting_tell(guest,
		     (struct tiding){.kind = TIDING_LOCKS, .file = file, .bytes = buffer_slice(locks)});
	buffer_release(locks);
}

/* Its value is left out if it is larger than `*room`, and else taken from that. */
static void tell_xattr(struct guest *guest, file_id file, const struct xattr_change *xattr, size_t *room)
{
	bool hollow = xattr->value.size > (hosting_backed_up(guest) ? 0 : *room) && !xattr->remove &&
		      !xattr_essential(xattr->name) && guest->host->view->level >= LEVEL_2;

	hosting_tell(guest, (struct tiding){.kind = hollow ? TIDING_HOLLOW_XATTR : TIDING_XATTR,
					    .flag = xattr->remove,
					    .file = file,
					    .name = xattr->name,
					    .bytes = xattr->value});
	*room -= hollow ? 0 : LESSER(*room, xattr->value.size);
}

static void tell_xattrs(struct replica *replica, struct guest *guest, const struct inode *inode)
{
	struct xattr_change xattr = {.name = slice_of_text("")};
	size_t room = budget_xattrs(guest->host);

	while (inode->xattr_bytes && !guest->overrun &&
	       replica_next_xattr(replica, inode->id, xattr.name, &xattr.name)) {
		replica_xattr(replica, inode->id, xattr.name, &xattr.value);
		tell_xattr(guest, inode->id, &xattr, &room);
	}
}

static void answer_xattr(struct replica *replica, struct guest *guest, const struct inquiry *inquiry)
{
	struct tiding tiding = {.kind = TIDING_XATTR, .file = inquiry->file, .name = inquiry->name};

	if (replica_xattr(replica, inquiry->file, inquiry->name, &tiding.bytes) == 0)
		hosting_tell(guest, tiding);
}

/* The holes, and where records that `known` does not cover have written. */
static void tell_extents(struct replica *replica, struct guest *guest, const struct inode *inode,
			 const struct vector *known, int *budget)
{
	uint64_t at = 0, hollow_from = 0;
	struct extent extent;

	for (; *budget > 0 && at < inode->size; --*budget, at = extent.end) {
		if (!content_next(replica, inode->id, at, &extent))
			extent = (struct extent){.start = inode->size, .end = inode->size};
		if (extent.start > at) {
			tell_range(guest, TIDING_HOLLOW, inode->id, hollow_from, at);
			tell_range(guest, TIDING_VOID, inode->id, at, extent.start);
			hollow_from = at = extent.start;
		}
		if (vector_covers(known, extent.stamp)) {
			tell_range(guest, TIDING_HOLLOW, inode->id, hollow_from, at);
			hollow_from = extent.end;
		}
	}
	tell_range(guest, TIDING_HOLLOW, inode->id, hollow_from, inode->size);
}

static void lend_file(struct replica *replica, struct guest *guest, const struct inode *inode)
{
	struct tiding target = {.kind = TIDING_DATA, .file = inode->id, .to = inode->size};
	int budget = inode->allocated == inode->size ? 0 : EXTENTS_NEW;
	struct extent extent;

	add_loan(guest, inode->id, 0);
	tell_inode(guest, inode, true);
	tell_xattrs(replica, guest, inode);
	if (locks_table(replica, inode->id).size)
		tell_locks(replica, guest, inode->id);
	if (S_ISLNK(inode->mode) && content_next(replica, inode->id, 0, &extent) &&
	    content_read(replica, &extent, &target.bytes) == 0 && target.bytes.size == inode->size)
		hosting_tell(guest, target);
	else
		tell_extents(replica, guest, inode, &(struct vector){0}, &budget);
}

/* Returns whether the guest has it now. */
static bool lend_if_new(struct replica *replica, struct guest *guest, file_id file)
{
	struct inode inode;

	if (!loan_of(guest, file) && replica_stat(replica, file, &inode) == 0)
		lend_file(replica, guest, &inode);
	return loan_of(guest, file);
}

static void lend_entry(struct replica *replica, struct guest *guest, file_id directory,
		       const struct entry *entry)
{
	if (lend_if_new(replica, guest, directory) && lend_if_new(replica, guest, entry->file))
		hosting_tell(guest,
			     (struct tiding){.kind = TIDING_ENTRY, .file = directory, .entry = *entry});
}

/* Every file that an edge has keeps a path there, for its policies, its pins and its fsync. */
static void lend_path(struct replica *replica, struct guest *guest, file_id file)
{
	struct entry entry;

	for (bool joined = false; !joined && replica_parent(replica, file, &file, &entry);) {
		bool had = loan_of(guest, file);

		lend_entry(replica, guest, file, &entry);
		joined = had || !loan_of(guest, file);
	}
}

static void lend_page(struct replica *replica, struct guest *guest, file_id directory, uint64_t from)
{
	struct entry entry = {.cookie = GREATER(from, 1) - 1};
	bool more = replica_next_entry(replica, directory, entry.cookie, &entry);
	uint64_t end = hosting_told(guest) + PAGE_BYTES;

	for (int count = 0; more && count < PAGE_ENTRIES && hosting_told(guest) < end; count++) {
		lend_entry(replica, guest, directory, &entry);
		more = replica_next_entry(replica, directory, entry.cookie, &entry);
	}
	hosting_tell(guest, (struct tiding){.kind = TIDING_LISTED,
					    .file = directory,
					    .from = from,
					    .to = more ? entry.cookie : 0});
}

static void tell_holes(struct replica *replica, struct guest *guest, file_id file, uint64_t from)
{
	struct extent extent = {.end = from};

	for (int count = 0; count < EXTENTS_MAPPED && (count == 0 || extent.end); count++) {
		uint64_t at = extent.end;

		if (!content_next(replica, file, at, &extent))
			extent = (struct extent){.start = UINT64_MAX};
		tell_range(guest, TIDING_VOID, file, at, GREATER(extent.start, at));
	}
	hosting_tell(guest,
		     (struct tiding){.kind = TIDING_LISTED, .file = file, .from = from, .to = extent.end});
}

void lend_answer(struct peer *peer, struct guest *guest, const struct inquiry *inquiry)
{
	struct replica *replica = &peer->replica;
	struct entry entry;

	/* If it has gone, word of that is on its way. */
	if (!loan_of(guest, inquiry->file))
		return;
	guest->asked = true;
	if (inquiry->kind == INQUIRY_LISTING) {
		add_loan(guest, inquiry->file, LOAN_LISTED);
		lend_page(replica, guest, inquiry->file, inquiry->cookie);
	} else if (inquiry->kind == INQUIRY_HOLES) {
		tell_holes(replica, guest, inquiry->file, inquiry->cookie);
	} else if (inquiry->kind == INQUIRY_XATTR) {
		answer_xattr(replica, guest, inquiry);
	} else if (replica_lookup(replica, inquiry->file, inquiry->name, &entry) == 0) {
		lend_entry(replica, guest, inquiry->file, &entry);
	} else if (file_name_valid(inquiry->name)) {
		hosting_tell(guest, (struct tiding){.kind = TIDING_NO_NAME,
						    .file = inquiry->file,
						    .name = inquiry->name});
	}
	guest->asked = false;
}

static void lend_slots(struct peer *peer, struct guest *guest, stream_id stream)
{
	struct tiding tiding = {.kind = TIDING_SLOT, .stamp.stream = stream, .ticket.peer = guest->peer};

	for (; ticket_next_spent(&peer->replica, stream, &tiding.ticket); tiding.ticket.slot++)
		hosting_tell(guest, tiding);
}

void lend_histories(struct peer *peer, struct guest *guest)
{
	struct comparison *comparison = &guest->comparison;

	EACH_STREAM (peer, stream) {
		position lost = vector_get(&comparison->their_lost, stream->id);

		if (lost) {
			vector_set(&comparison->offered, stream->id, lost - 1);
			hosting_tell(guest,
				     (struct tiding){.kind = TIDING_LOST, .stamp = {stream->id, lost - 1}});
		}
		struct turn turn = {.epoch = epoch_of(vector_get(&comparison->offered, stream->id))};

		while (stream_next_turn(peer, stream->id, turn.epoch, &turn))
			hosting_tell(guest, (struct tiding){.kind = TIDING_TURN,
							    .stamp = {stream->id, turn.previous},
							    .from = turn.epoch});
		lend_slots(peer, guest, stream->id);
	}
}

static void compare_inode(struct peer *peer, struct guest *guest, const struct holding *holding, int *budget)
{
	struct replica *replica = &peer->replica;
	struct inode inode;

	if (replica_stat(replica, holding->file, &inode) != 0) {
		hosting_tell(guest, (struct tiding){.kind = TIDING_GONE, .file = holding->file});
		return;
	}
	bool edited = !stamp_equal(holding->stamp, inode.stamp),
	     renamed = holding->digest != digest_of_inode(&inode);

	if (!holding->digest || stamp_among(&guest->comparison.their_lost, holding->stamp)) {
		lend_file(replica, guest, &inode);
	} else if (!loan_of(guest, inode.id) && edited) {
		tell_inode(guest, &inode, false);
		tell_locks(replica, guest, inode.id);
		hosting_tell(guest, (struct tiding){.kind = TIDING_NO_XATTRS, .file = inode.id});
		tell_xattrs(replica, guest, &inode);
		/* A file of countless small writes must not spend what the others need. */
		int share = (int)LESSER((uint64_t)*budget,
					EXTENTS_NEW + (holding->flag ? inode.allocated / (4 * KIB) : 0));

		*budget -= share;
		tell_extents(replica, guest, &inode, &guest->comparison.offered, &share);
		*budget += share;
	} else if (renamed) {
		tell_inode(guest, &inode, false);
	}
	add_loan(guest, inode.id, renamed ? LOAN_STRAYED : 0);
	if (holding->flag)
		hosting_follow(peer, guest->peer, inode.id, true);
}

/* New names have new cookies, unless lost records have used them. Those directories were lent afresh. */
static void compare_listing(struct replica *replica, struct guest *guest, const struct holding *holding)
{
	add_loan(guest, holding->file, LOAN_LISTED);
	tell_range(guest, TIDING_UNLISTED, holding->file, GREATER(holding->cookie, 1), 0);
	if (holding->flag && !hosting_backed_up(guest))
		lend_page(replica, guest, holding->file, holding->cookie);
}

static void compare_entry(struct replica *replica, struct guest *guest, const struct holding *holding)
{
	struct entry entry;

	if (!entry_at(replica, holding->file, holding->cookie, &entry))
		tell_range(guest, TIDING_VOID, holding->file, holding->cookie, holding->cookie + 1);
	else if (digest_of_entry(&entry) != holding->digest)
		lend_entry(replica, guest, holding->file, &entry);
}

int lend_holdings(struct peer *peer, struct guest *guest, struct slice holdings, bool last)
{
	struct wire wire = wire_reader(holdings);
	int budget = EXTENTS_KNOWN;

	while (wire.rest.size) {
		struct holding holding = {0};

		wire_holding(&wire, &holding);
		if (wire.failed)
			return -EPROTO;
		if (holding.kind == HOLDING_INODE)
			compare_inode(peer, guest, &holding, &budget);
		else if (holding.kind == HOLDING_LISTING && loan_of(guest, holding.file))
			compare_listing(&peer->replica, guest, &holding);
		else if (loan_of(guest, holding.file))
			compare_entry(&peer->replica, guest, &holding);
	}
	for (struct mark *mark = last ? guest->loans.marks : NULL; mark; mark = mark->hh.next) {
		if (mark->count & LOAN_STRAYED)
			lend_path(&peer->replica, guest, mark->file);
		mark->count &= ~(uint32_t)LOAN_STRAYED;
	}
	return 0;
}

/* Returns whether the guest has it, and if so tells it the inode. */
static bool renew(struct replica *replica, struct guest *guest, file_id file, struct inode *inode)
{
	if (!loan_of(guest, file) || replica_stat(replica, file, inode) != 0)
		return false;
	tell_inode(guest, inode, false);
	return true;
}

/* With `wanted`, the file that now has the name is lent. */
static void report_name(struct replica *replica, struct guest *guest, file_id directory, struct slice name,
			bool wanted)
{
	struct inode inode;
	struct entry entry;
	bool known = renew(replica, guest, directory, &inode);
	bool taken = replica_lookup(replica, directory, name, &entry) == 0;

	if (taken && (renew(replica, guest, entry.file, &inode) || wanted ||
		      (loan_of(guest, directory) & LOAN_LISTED))) {
		lend_entry(replica, guest, directory, &entry);
		if (!known)
			lend_path(replica, guest, directory);
	} else if (known) {
		hosting_tell(guest, (struct tiding){.kind = taken ? TIDING_STRANGER : TIDING_NO_NAME,
						    .file = directory,
						    .name = name});
	}
}

static void report_naming(struct replica *replica, struct guest *guest, const struct change *change,
			  file_id displaced, bool own)
{
	struct inode inode;

	report_name(replica, guest, change->file, change->name, own || loan_of(guest, displaced));
	if (change->kind == CHANGE_RENAME)
		report_name(replica, guest, change->from, change->from_name, own);
	if (renew(replica, guest, displaced, &inode))
		lend_path(replica, guest, displaced);
	if (own && change->kind == CHANGE_CREATE && S_ISDIR(change->mode) && loan_of(guest, change->child)) {
		add_loan(guest, change->child, LOAN_LISTED);
		lend_page(replica, guest, change->child, 1);
	}
}

static void report_edit(struct peer *peer, struct guest *guest, const struct change *change, bool own)
{
	bool zeroing = change->kind == CHANGE_ALLOCATE && (change->flags & ALLOCATE_ZERO) && change->length;
	struct tiding tiding = {.kind = zeroing ? TIDING_VOID : TIDING_HOLLOW,
				.flag = peer->view->level >= LEVEL_2,
				.file = change->file,
				.from = change->offset,
				.to = change->offset + (zeroing ? change->length : change_written(change))};

	if (change->kind == CHANGE_WRITE && own) {
		hosting_follow(peer, guest->peer, change->file, true);
	} else if (change->data.size && (loan_of(guest, change->file) & LOAN_FOLLOWED) &&
		   !hosting_backed_up(guest)) {
		tiding.kind = TIDING_DATA;
		tiding.bytes = change->data;
	}
	if (change->kind == CHANGE_WRITE || zeroing)
		hosting_tell(guest, tiding);
	else if (change->kind == CHANGE_LOCK)
		tell_locks(&peer->replica, guest, change->file);
	for (const struct xattr_change *xattr = change->xattrs;
	     xattr < change->xattrs + COUNT(change->xattrs); xattr++)
		if (xattr->name.size)
			tell_xattr(guest, change->file, xattr, &(size_t){budget_xattrs(peer)});
}

bool lend_record(struct peer *peer, struct guest *guest, const struct record *record, file_id displaced)
{
	const struct change *change = &record->change;
	bool own = record->ticket.peer == guest->peer;
	struct inode inode;

	if (own)
		hosting_tell(guest, (struct tiding){.kind = TIDING_OWN,
						    .file = change->child,
						    .from = change->lock.session,
						    .stamp = record->stamp,
						    .ticket = record->ticket});
	if (change->kind == CHANGE_EPOCH)
		hosting_tell(guest, (struct tiding){.kind = TIDING_TURN,
						    .stamp = {record->stamp.stream, record->previous},
						    .from = epoch_of(record->stamp.at)});
	else if (change->kind <= CHANGE_RENAME)
		report_naming(&peer->replica, guest, change, displaced, own);
	else if (renew(&peer->replica, guest, change->file, &inode))
		report_edit(peer, guest, change, own);
	if (own)
		hosting_tell(guest, (struct tiding){.kind = TIDING_OWN_END});
	return (loan_of(guest, change->file) | loan_of(guest, change->from)) & (LOAN_FOLLOWED | LOAN_LISTED);
}

void lend_positions(struct peer *peer, struct guest *guest)
{
	EACH_STREAM (peer, stream) {
		struct stamp stamp = {stream->id, stream->applied};

		if (stamp.at != vector_get(&guest->told, stream->id))
			hosting_tell(guest, (struct tiding){.kind = TIDING_POSITION, .stamp = stamp});
		vector_set(&guest->told, stream->id, stamp.at);
		if (guest->places_told != peer->hosting.places)
			hosting_tell(guest, (struct tiding){.kind = TIDING_PLACE,
							    .stamp = stamp,
							    .place = tree_place_below(peer, stream)});
	}
	guest->places_told = peer->hosting.places;
}
