/* Walks a read transaction, and sends what the taker lacks. */
#include "core/catchup/supply.h"

#include "core/proto/catchup_item.h"
#include "core/replica/inodes.h"
#include "core/replica/lock_table.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define PIECE_BYTES (512 * KIB)
#define PIECE_CELLS 4096 /* Looked at in one run. */
#define DIVERGED_MAX ((size_t)1 << 24)
/* Content that the taker can fetch later is sent only for this long, since a catch-up that is broken off
 * starts again, and fetching goes on where it was. */
#define OPTIONAL_CONTENT_TIME SECONDS(2)
#define IDLE_MAX SECONDS(120) /* How long the taker may be silent. It may be scanning its own files. */

/* What a supply sends next. It goes through the first three for each file, and the next two for each
 * stream. */
enum supply_stage { SUPPLY_INODE, SUPPLY_XATTRS, SUPPLY_CONTENT, SUPPLY_STREAMS, SUPPLY_SLOTS, SUPPLY_END };

/* One catch-up that this peer supplies. */
struct supply {
	peer_id taker;
	uint64_t catchup_id;
	usec heard_at, sent_at;
	struct replica txn_replica; /* The replica in a read transaction, as it was at the offer. */
	uint32_t stream_count;
	struct history *histories;

	/* The files that the taker's lost records have touched, by rising id. Each is twice the id, plus one
	 * if the file must be sent whole. */
	uint64_t *diverged;
	size_t diverged_count, next_diverged;
	bool pieces_requested;
	/* The taker's positions, and where this peer's own lost records start. */
	struct vector surviving, lost;
	uint32_t unacked;     /* Pieces. */
	struct vector wishes; /* An enum content_wish for each stream. */
	uint64_t budget;      /* The bytes of CONTENT_SOME that may yet be sent. */
	usec requested_at;

	enum supply_stage stage;
	struct inode inode; /* The file that is being sent. */
	bool send_whole;    /* All of it goes, whatever the taker's positions cover. */
	uint64_t at;        /* The offset, cookie or stream to go on from. */
	struct key key;     /* The last xattr's name, or the next slot's key. */
	struct wire piece;
};

static void close_supply(struct env *env, struct supply **slot)
{
	struct supply *supply = *slot;

	env->disk->close_read_txn(env->disk, supply->txn_replica.cells.read_txn);
	replica_close(&supply->txn_replica);
	for (uint32_t i = 0; i < supply->stream_count; i++)
		free(supply->histories[i].epochs);
	vector_clear(&supply->surviving);
	vector_clear(&supply->lost);
	vector_clear(&supply->wishes);
	free(supply->histories);
	free(supply->diverged);
	free(supply);
	*slot = NULL;
}

void supplies_close(struct supplies *supplies)
{
	for (size_t i = 0; i < SUPPLIES_MAX; i++)
		if (supplies->all[i])
			close_supply(supplies->env, &supplies->all[i]);
}

static void decline(struct routes *routes, peer_id taker, uint64_t catchup_id, bool history_differs)
{
	route_send(routes, taker,
		   &(struct message){.kind = MESSAGE_DECLINE,
				     .catchup_id = catchup_id,
				     .catchup.history_differs = history_differs});
}

void supplies_tick(struct supplies *supplies)
{
	for (size_t i = 0; i < SUPPLIES_MAX; i++) {
		const struct supply *supply = supplies->all[i];

		if (!supply)
			continue;
		streams_keep_logs(supplies->streams);
		if (contact_of(supplies->contacts, supply->taker)->has_route &&
		    supplies->env->now - supply->heard_at < IDLE_MAX)
			continue;
		decline(supplies->routes, supply->taker, supply->catchup_id, false);
		close_supply(supplies->env, &supplies->all[i]);
	}
}

static void send_offer(struct supplies *supplies, const struct supply *supply, struct slice rest)
{
	size_t most = supplies->env->view->level >= LEVEL_2 ? PIECE_BYTES : SIZE_MAX;

	do {
		struct slice part = slice_of(rest.data, LESSER(rest.size, most));

		rest = slice_of(rest.data + part.size, rest.size - part.size);
		route_send(supplies->routes, supply->taker,
			   &(struct message){.kind = MESSAGE_OFFER,
					     .catchup_id = supply->catchup_id,
					     .catchup.more = rest.size > 0,
					     .catchup.bytes = part});
	} while (rest.size > 0);
}

static struct supply *open_supply(struct supplies *supplies, peer_id taker, uint64_t catchup_id)
{
	struct supply *supply = allocate(sizeof(*supply));
	struct wire wire = wire_writer();

	supply->taker = taker;
	supply->catchup_id = catchup_id;
	supply->heard_at = supply->sent_at = supplies->env->now;
	streams_keep_logs(supplies->streams);
	replica_open(
		&supply->txn_replica,
		(struct cells){supplies->env->disk, supplies->env->disk->open_read_txn(supplies->env->disk)});
	supply->stream_count = supplies->streams->count;
	supply->histories = reallocate(NULL, supplies->streams->count, sizeof(*supply->histories));
	EACH_STREAM (supplies->streams, stream) {
		history_load(supplies->streams, stream->id, &supply->histories[stream->id - 1]);
		wire_history(&wire, &supply->histories[stream->id - 1]);
	}
	send_offer(supplies, supply, buffer_slice(wire.out));
	buffer_unref(wire_finish(&wire));
	return supply;
}

static int receive_diverged(struct supply *supply, struct slice bytes)
{
	struct wire wire = wire_reader(bytes);

	wire_require(&wire, !supply->pieces_requested && supply->diverged_count + bytes.size <= DIVERGED_MAX);
	supply->diverged = reallocate(supply->diverged, supply->diverged_count + wire.rest.size,
				      sizeof(*supply->diverged));
	while (wire.rest.size) {
		uint64_t *code = &supply->diverged[supply->diverged_count++];

		wire_u64(&wire, code);
		wire_require(&wire, *code / 2 > (code == supply->diverged ? 0 : code[-1] / 2));
	}
	return wire.failed ? -EPROTO : 0;
}

static int receive_get_pieces(struct supply *supply, struct slice bytes)
{
	struct wire wire = wire_reader(bytes);

	if (supply->pieces_requested)
		return -EPROTO;
	wire_vector(&wire, &supply->surviving);
	wire_vector(&wire, &supply->lost);
	wire_vector(&wire, &supply->wishes);
	if (wire.rest.size)
		wire_u64(&wire, &supply->budget);
	supply->requested_at = supply->heard_at;
	supply->pieces_requested = true;
	return wire_done(&wire) ? 0 : -EPROTO;
}

/* The taker's supply, or else a free slot, or else NULL. */
static struct supply **slot_for(struct supplies *supplies, peer_id taker)
{
	struct supply **slot = NULL;

	for (size_t i = 0; i < SUPPLIES_MAX; i++) {
		if (supplies->all[i] && supplies->all[i]->taker == taker)
			return &supplies->all[i];
		if (!supplies->all[i])
			slot = &supplies->all[i];
	}
	return slot;
}

int supplies_receive(struct supplies *supplies, peer_id from, const struct message *message)
{
	struct supply **slot = slot_for(supplies, from), *supply = slot ? *slot : NULL;
	int error = 0;

	if (message->kind == MESSAGE_GET_OFFER) {
		if (supply)
			close_supply(supplies->env, slot);
		if (slot && replica_readable(supplies->replica) &&
		    member_in_trees(view_member(supplies->env->view, supplies->env->self)))
			*slot = open_supply(supplies, from, message->catchup_id);
		else
			decline(supplies->routes, from, message->catchup_id, false);
		return 0;
	}
	if (!supply || supply->catchup_id != message->catchup_id)
		return 0;
	supply->heard_at = supplies->env->now;
	if (message->kind == MESSAGE_DIVERGED)
		error = receive_diverged(supply, message->catchup.bytes);
	else if (message->kind == MESSAGE_GET_PIECES)
		error = receive_get_pieces(supply, message->catchup.bytes);
	else if (message->kind == MESSAGE_PIECE_ACK && supply->unacked > 0)
		supply->unacked--;
	if (error || message->kind == MESSAGE_CANCEL)
		close_supply(supplies->env, slot);
	return error;
}

static void emit(struct supply *supply, struct catchup_item item)
{
	item.file = supply->inode.id;
	item.of = supply->inode.stamp;
	item.replace = supply->send_whole;
	wire_catchup_item(&supply->piece, &item, false);
}

static bool taker_lacks(const struct supply *supply, struct stamp stamp)
{
	return !vector_covers(&supply->surviving, stamp);
}

/* Whether the taker needs a state of this file that this peer's own lost records have overwritten. */
static bool overwritten_by_lost(const struct supply *supply, const struct inode *inode, bool wanted)
{
	if (stamp_is_lost(&supply->lost, inode->stamp))
		return wanted || taker_lacks(supply, history_last_surviving_move(&supply->lost, inode));
	return wanted && stamp_is_lost(&supply->lost, inode->named.stamp);
}

static int next_inode(struct supplies *supplies, struct supply *supply)
{
	struct inode *inode = &supply->inode;
	uint64_t code =
		supply->next_diverged < supply->diverged_count ? supply->diverged[supply->next_diverged] : 0;
	bool found = inode_next(&supply->txn_replica, inode->id, inode);
	bool is_diverged = code && (!found || code / 2 <= inode->id);

	supply->next_diverged += is_diverged;
	supply->send_whole = is_diverged && code % 2;
	supply->at = 0;
	if (is_diverged && (!found || code / 2 < inode->id)) {
		*inode = (struct inode){.id = code / 2};
		emit(supply, (struct catchup_item){.kind = ITEM_GONE});
		return 0;
	}
	if (!found) {
		supply->stage = SUPPLY_STREAMS;
		return 0;
	}
	bool changed = supply->send_whole || taker_lacks(supply, inode->stamp);
	bool wanted = changed || is_diverged || taker_lacks(supply, inode->named.stamp);

	if (overwritten_by_lost(supply, inode, wanted))
		return -EBUSY;
	if (wanted)
		emit(supply, (struct catchup_item){.kind = ITEM_INODE, .inode = *inode});
	if (!changed)
		return 0;
	if (supply->send_whole && S_ISDIR(inode->mode))
		emit(supply, (struct catchup_item){.kind = ITEM_EMPTY_RANGE, .to = UINT64_MAX});
	struct buffer *locks = locks_table_to_send(&supply->txn_replica, supplies->env->view, inode->id);
	struct stamp before = locks_before_renewals(supplies->replica, inode);

	emit(supply, (struct catchup_item){.kind = ITEM_LOCKS,
					   .renewals_stream = before.stream,
					   .renewals_after = before.at,
					   .bytes = buffer_slice(locks)});
	buffer_unref(locks);
	supply->stage = inode->xattr_bytes ? SUPPLY_XATTRS : SUPPLY_CONTENT;
	supply->key.size = 0;
	return 0;
}

static void next_xattr(struct supply *supply)
{
	struct catchup_item item = {.kind = ITEM_XATTR};
	struct key *last = &supply->key;

	if (!replica_next_xattr(&supply->txn_replica, supply->inode.id, slice_of(last->data, last->size),
				&item.name)) {
		supply->stage = SUPPLY_CONTENT;
		return;
	}
	replica_xattr(&supply->txn_replica, supply->inode.id, item.name, &item.bytes);
	emit(supply, item);
	last->size = 0;
	key_add_bytes(last, item.name);
}

/* Move on to an extent or an entry that lies from `start` to `end`, and report the gap before it as void. A
 * `start` of UINT64_MAX ends the file. */
static void skip_to(struct supply *supply, uint64_t start, uint64_t end)
{
	if (start > supply->at && !(supply->send_whole && S_ISDIR(supply->inode.mode)))
		emit(supply,
		     (struct catchup_item){.kind = ITEM_EMPTY_RANGE, .from = supply->at, .to = start});
	supply->at = end;
	if (start == UINT64_MAX)
		supply->stage = SUPPLY_INODE;
}

static void next_entry(struct supply *supply)
{
	struct catchup_item item = {.kind = ITEM_ENTRY};

	supply->at = GREATER(supply->at, 1);
	if (!replica_next_entry(&supply->txn_replica, supply->inode.id, supply->at - 1, &item.entry)) {
		skip_to(supply, UINT64_MAX, 0);
		return;
	}
	skip_to(supply, item.entry.cookie, item.entry.cookie + 1);
	if (supply->send_whole || taker_lacks(supply, item.entry.stamp))
		emit(supply, item);
}

static bool is_wished(const struct supply *supply, const struct extent *extent, enum content_wish wish)
{
	return vector_get(&supply->wishes, supply->inode.stream) == wish ||
	       vector_get(&supply->wishes, extent->stamp.stream) == wish;
}

/* Compaction may have moved the bytes since the offer, or dropped them if they have been overwritten. */
static int read_extent(struct supplies *supplies, struct supply *supply, const struct extent *extent,
		       struct slice *bytes)
{
	int error = content_read(&supply->txn_replica, extent, bytes);
	struct extent now;

	if (error != -EIO)
		return error;
	if (!content_next(supplies->replica, supply->inode.id, extent->start, &now) ||
	    now.start != extent->start || now.end != extent->end || !stamp_equal(now.stamp, extent->stamp))
		return -ENOMEDIUM;
	return content_read(supplies->replica, &now, bytes);
}

static int next_extent(struct supplies *supplies, struct supply *supply)
{
	struct catchup_item item = {.kind = ITEM_DATA};
	struct extent extent;

	if (!content_next(&supply->txn_replica, supply->inode.id, supply->at, &extent)) {
		skip_to(supply, UINT64_MAX, 0);
		return 0;
	}
	bool wanted = supply->send_whole || taker_lacks(supply, extent.stamp);
	bool in_budget = extent.end - extent.start <= supply->budget &&
			 supplies->env->now - supply->requested_at < OPTIONAL_CONTENT_TIME;
	bool with_data = S_ISLNK(supply->inode.mode) || is_wished(supply, &extent, CONTENT_ALL) ||
			 (in_budget && is_wished(supply, &extent, CONTENT_SOME));
	int error = wanted && with_data ? read_extent(supplies, supply, &extent, &item.bytes) : -ENOMEDIUM;

	if (error == -EAGAIN)
		return error;
	if (error == -EIO)
		fetch_prefetch(supplies->fetches, supply->inode.id, extent.start, extent.end - extent.start,
			       FETCH_VERIFY | FETCH_BACKGROUND);
	if (error)
		item = (struct catchup_item){
			.kind = ITEM_MISSING, .to = extent.end, .stream = supply->inode.stream};
	supply->budget -= LESSER(supply->budget, item.bytes.size);
	skip_to(supply, extent.start, extent.end);
	item.from = extent.start;
	item.stamp = extent.stamp;
	if (wanted)
		emit(supply, item);
	return 0;
}

/* Emit the stream's next request slot. Returns true if it has no more. */
static bool next_slot(struct supply *supply)
{
	struct key *from = &supply->key;
	struct cell cell;

	if (!cells_seek(&supply->txn_replica.cells, from, KEY_HEAD, &cell))
		return true;
	struct request_id request_id = {(peer_id)key_number(cell.key, 1), (uint32_t)key_number(cell.key, 2),
					cell_number(&cell)};

	emit(supply, (struct catchup_item){.kind = ITEM_SLOT, .request = request_id});
	from->size = KEY_HEAD;
	key_add(from, request_id.peer);
	key_add(from, request_id.slot + 1);
	return false;
}

static void next_stream(struct supply *supply)
{
	if (supply->at == supply->stream_count) {
		supply->stage = SUPPLY_END;
		return;
	}
	const struct history *history = &supply->histories[supply->at++];

	supply->inode = (struct inode){.stamp = {(stream_id)supply->at, history->applied}};
	if (!taker_lacks(supply, supply->inode.stamp))
		return;
	emit(supply, (struct catchup_item){.kind = ITEM_NO_SLOTS});
	key_start(&supply->key, TAG_SLOT, supply->at);
	supply->stage = SUPPLY_SLOTS;
}

static void finish_stream(struct supply *supply)
{
	const struct history *history = &supply->histories[supply->at - 1];

	for (uint32_t i = 0; i < history->count; i++)
		if (taker_lacks(supply,
				(struct stamp){(stream_id)supply->at, epoch_start(history->epochs[i].epoch)}))
			emit(supply, (struct catchup_item){.kind = ITEM_EPOCH,
							   .epoch = history->epochs[i].epoch,
							   .previous = history->epochs[i].previous});
	emit(supply, (struct catchup_item){.kind = ITEM_POSITION, .stable = history->stable});
	supply->stage = SUPPLY_STREAMS;
}

static int step(struct supplies *supplies, struct supply *supply)
{
	if (supply->stage == SUPPLY_INODE)
		return next_inode(supplies, supply);
	if (supply->stage == SUPPLY_CONTENT && !S_ISDIR(supply->inode.mode))
		return next_extent(supplies, supply);
	if (supply->stage == SUPPLY_CONTENT)
		next_entry(supply);
	else if (supply->stage == SUPPLY_XATTRS)
		next_xattr(supply);
	else if (supply->stage == SUPPLY_STREAMS)
		next_stream(supply);
	else if (next_slot(supply))
		finish_stream(supply);
	return 0;
}

/* Returns whether the supply is over. */
static bool send_piece(struct supplies *supplies, struct supply *supply)
{
	int error = 0;

	supply->piece = wire_writer();
	for (int cells = 0; cells < PIECE_CELLS && supply->piece.out->size < PIECE_BYTES && !error &&
			    supply->stage != SUPPLY_END;
	     cells++)
		error = step(supplies, supply);
	struct buffer *piece = wire_finish(&supply->piece);
	bool last = supply->stage == SUPPLY_END, failed = error && error != -EAGAIN;

	if (failed) {
		decline(supplies->routes, supply->taker, supply->catchup_id, true);
	} else if (piece->size || last || supplies->env->now - supply->sent_at > SECONDS(1)) {
		route_send(supplies->routes, supply->taker,
			   &(struct message){.kind = MESSAGE_PIECE,
					     .catchup_id = supply->catchup_id,
					     .catchup.last = last,
					     .catchup.bytes = buffer_slice(piece)});
		supply->unacked++;
		supply->sent_at = supplies->env->now;
	}
	buffer_unref(piece);
	if (!error)
		env_wake(supplies->env, supplies->env->now);
	return last || failed;
}

void supplies_run(struct supplies *supplies)
{
	for (size_t i = 0; i < SUPPLIES_MAX; i++) {
		struct supply *supply = supplies->all[i];

		if (supply && supply->pieces_requested && supply->unacked < PIECES_AHEAD &&
		    send_piece(supplies, supply))
			close_supply(supplies->env, &supplies->all[i]);
	}
}
