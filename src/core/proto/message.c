/* Implements the layout of each message on the wire. */
#include "core/proto/message.h"

#include "core/model/position.h"

#include <string.h>

#define ERRNO_MAX 4095
#define LIST_BYTES_MAX (256 * KIB)
#define DURATION_MAX (NEVER / 4) /* So that sums of times cannot overflow. */

static void wire_time(struct wire *wire, usec *time)
{
	wire_i64(wire, time);
	wire_require(wire, *time >= 0 && *time <= DURATION_MAX);
}

static void wire_size(struct wire *wire, uint64_t *size)
{
	wire_u64(wire, size);
	wire_require(wire, *size <= SPACE_MAX);
}

void wire_store_report(struct wire *wire, struct store_report *report)
{
	wire_bool(wire, &report->hung);
	wire_time(wire, &report->sync_wait);
	wire_time(wire, &report->flush_time);
	wire_time(wire, &report->lateness);
	wire_size(wire, &report->margin);
	wire_size(wire, &report->capacity);
	wire_size(wire, &report->reclaimable);
	wire_size(wire, &report->volume_bytes);
	wire_size(wire, &report->volume_files);
	wire_size(wire, &report->to_fetch);
	wire_bool(wire, &report->rebalancing);
	wire_u32(wire, &report->lost_files);
}

/* `flags` ends with NULL. */
static void wire_flags(struct wire *wire, bool *const *flags)
{
	uint32_t bits = 0, count = 0;

	for (; flags[count]; count++)
		bits |= (uint32_t)*flags[count] << count;
	wire_bounded(wire, &bits, (1U << count) - 1);
	for (uint32_t i = 0; i < count; i++)
		*flags[i] = bits >> i & 1;
}

static void wire_heartbeat(struct wire *wire, struct message *message)
{
	struct heartbeat *beat = &message->heartbeat;

	wire_time(wire, &beat->sent);
	wire_time(wire, &beat->echo);
	wire_time(wire, &beat->delay);
	wire_u32(wire, &beat->view.generation);
	wire_u64(wire, &beat->view.index);
	wire_u64(wire, &beat->granted);
	wire_time(wire, &beat->lease);
	wire_bool(wire, &beat->grants_ended);
	wire_bool(wire, &beat->root_ready);
	wire_bool(wire, &beat->leads);
	wire_bool(wire, &beat->votes);
	wire_u32(wire, &beat->room_mib);
	wire_bounded(wire, &beat->rate, RATES - 1);
	wire_slice(wire, &beat->suspects, LIST_BYTES_MAX);
	wire_slice(wire, &beat->unlinked, LIST_BYTES_MAX);
	wire_slice(wire, &beat->open_orphans, LIST_BYTES_MAX);
	wire_slice(wire, &beat->applied, LIST_BYTES_MAX);
	wire_slice(wire, &beat->stable, LIST_BYTES_MAX);
	wire_slice(wire, &beat->gossip, MESSAGE_MAX);
	if (wire->reading ? wire->rest.size > 0 : beat->store.margin > 0) {
		wire_store_report(wire, &beat->store);
		wire_slice(wire, &beat->undialable, LIST_BYTES_MAX);
		wire_require(wire, beat->store.margin > 0);
		wire_u64(wire, &beat->edge_index);
		wire_flags(wire, (bool *[]){&beat->in_touch, &beat->wants_pulse, &beat->attends,
					    &beat->may_rest, &beat->resumed, &beat->has_edges, NULL});
		wire_u64(wire, &beat->messages);
		wire_slice(wire, &beat->below, LIST_BYTES_MAX);
		wire_slice(wire, &beat->pulse, MESSAGE_MAX);
		wire_slice(wire, &beat->summary, MESSAGE_MAX);
		wire_slice(wire, &beat->riders, MESSAGE_MAX);
	}
}

static void wire_relayed(struct wire *wire, struct message *message)
{
	struct relayed *relayed = &message->relayed;

	wire_u32(wire, &relayed->from);
	wire_u32(wire, &relayed->to);
	wire_bounded(wire, &relayed->lane, LANES - 1);
	wire_u32(wire, &relayed->sequence);
	wire_slice(wire, &relayed->bytes, MESSAGE_MAX);
}

static void wire_add(struct wire *wire, struct message *message)
{
	struct tree_add *add = &message->add;

	wire_u32(wire, &add->epoch);
	wire_u32(wire, &add->newcomer);
	wire_bounded(wire, &add->size, MEMBERS_MAX);
	wire_bounded(wire, &add->hops, DEPTH_MAX);
	wire_u32(wire, &add->replaces);
	wire_bool(wire, &add->weak);
	wire_bool(wire, &add->whole);
	wire_position(wire, &add->applied);
}

void wire_tree_place(struct wire *wire, struct tree_place *place)
{
	wire_bool(wire, &place->bounded);
	wire_bounded(wire, &place->replicas, MEMBERS_MAX);
	wire_bounded(wire, &place->partials, MEMBERS_MAX);
	wire_bounded(wire, &place->degree, DEGREE_MAX);
	wire_bounded(wire, &place->window, WINDOW_MAX);
	wire_bounded(wire, &place->limit, place->window);
	wire_u32(wire, &place->round);
	wire_bounded(wire, &place->depth, DEPTH_MAX);
	for (uint32_t i = 0; i < place->depth; i++)
		wire_u32(wire, &place->ancestors[i]);
	wire_require(wire, place->depth > 0 && place->limit > 0 && place->degree > 0);
}

static void wire_promotion(struct wire *wire, struct message *message)
{
	struct promotion *promotion = &message->promotion;

	wire_u32(wire, &promotion->parent);
	wire_bounded(wire, &promotion->count, DEGREE_MAX);
	for (uint32_t i = 0; i < promotion->count; i++)
		wire_u32(wire, &promotion->children[i]);
}

static void wire_load(struct wire *wire, struct load *load)
{
	wire_time(wire, &load->sending);
	wire_time(wire, &load->service);
	wire_time(wire, &load->round_trip);
	wire_u64(wire, &load->uplink);
}

static void wire_ack(struct wire *wire, struct message *message)
{
	struct tree_ack *ack = &message->ack;

	wire_position(wire, &ack->applied);
	wire_position(wire, &ack->durable);
	wire_position(wire, &ack->intact);
	wire_bool(wire, &ack->whole);
	wire_u32(wire, &ack->filled);
	wire_bounded(wire, &ack->partials, MEMBERS_MAX);
	wire_position(wire, &ack->released);
	wire_bounded(wire, &ack->size, MEMBERS_MAX);
	wire_bounded(wire, &ack->height, DEPTH_MAX);
	wire_u32(wire, &ack->adds);
	wire_bool(wire, &ack->rewind);
	wire_bool(wire, &ack->weak);
	wire_u32(wire, &ack->round);
	wire_time(wire, &ack->delay);
	wire_load(wire, &ack->load);
	if (wire->reading ? wire->rest.size > 0 : ack->lags_elsewhere) {
		wire_bool(wire, &ack->lags_elsewhere);
		wire_require(wire, ack->lags_elsewhere);
	}
}

static void wire_request(struct wire *wire, struct message *message)
{
	struct change_request *request = &message->request;

	wire_u32(wire, &request->epoch);
	wire_bounded(wire, &request->slot, SLOTS - 1);
	wire_u32(wire, &request->attempt);
	wire_time(wire, &request->timeout);
	wire_slice(wire, &request->needs, LIST_BYTES_MAX);
	wire_change(wire, &request->change);
	/* From level 2 on, the time of the change may follow. */
	if (wire->reading ? wire->rest.size > 0 : walltime_set(request->change.time)) {
		wire_walltime(wire, &request->change.time);
		wire_require(wire, walltime_set(request->change.time));
	}
	wire_require(wire, change_check(&request->change) == 0 && !change_is_marker(&request->change) &&
				   !change_is_metadata_only(&request->change));
}

static void wire_refusal(struct wire *wire, struct message *message)
{
	struct refusal *refusal = &message->refusal;

	wire_bounded(wire, &refusal->slot, SLOTS - 1);
	wire_u32(wire, &refusal->attempt);
	wire_bounded(wire, &refusal->error, ERRNO_MAX);
	wire_slice(wire, &refusal->needs, LIST_BYTES_MAX);
}

static void wire_fetch(struct wire *wire, struct message *message)
{
	struct fetch *fetch = &message->fetch;

	wire_u64(wire, &fetch->file);
	wire_u64(wire, &fetch->chunk);
	wire_bounded(wire, &fetch->miss, MISSES - 1);
	wire_slice(wire, &fetch->runs, MESSAGE_MAX);
	wire_require(wire, fetch->chunk <= FILE_SIZE_MAX / CHUNK);
}

static void wire_query(struct wire *wire, struct message *message)
{
	struct edge_query *query = &message->query;

	wire_bounded(wire, &query->kind, QUERY_KINDS - 1);
	wire_u64(wire, &query->file);
	wire_u64(wire, &query->cookie);
	wire_slice(wire, &query->name, FILE_NAME_MAX);
	if (query->kind != QUERY_CHECKSUMS)
		return;
	wire_bounded(wire, &query->count, QUERY_CHUNKS_MAX);
	wire_require(wire, query->cookie <= FILE_SIZE_MAX / CHUNK);
}

static void wire_block(struct wire *wire, struct message *message)
{
	struct block_message *block = &message->block;
	struct block_name *name = &block->name;

	wire_u64(wire, &name->file);
	if (!name->file && message->kind == MESSAGE_NO_BLOCK)
		return;
	wire_u64(wire, &name->from);
	wire_u64(wire, &name->to);
	wire_u64(wire, &name->checksum);
	wire_bool(wire, &block->from_child);
	wire_bool(wire, &block->from_sibling);
	wire_slice(wire, &block->bytes, CHUNK);
	wire_require(wire, name->file && name->from < name->to && name->to <= FILE_SIZE_MAX &&
				   name->from / CHUNK == (name->to - 1) / CHUNK);
}

static void wire_tree_size(struct wire *wire, struct message *message)
{
	wire_bounded(wire, &message->place.replicas, MEMBERS_MAX);
	wire_bounded(wire, &message->place.partials, MEMBERS_MAX);
}

static void wire_hosted(struct wire *wire, struct message *message)
{
	wire_bool(wire, &message->hosted.in_fleet);
	wire_bool(wire, &message->hosted.movable);
	wire_bool(wire, &message->hosted.whole);
	wire_slice(wire, &message->hosted.card, 2 * ADDRESSES_MAX);
}

static void wire_raft_envelope(struct wire *wire, struct message *message)
{
	wire_u32(wire, &message->raft.generation);
	wire_slice(wire, &message->raft.bytes, MESSAGE_MAX);
}

static void wire_proposal(struct wire *wire, struct message *message)
{
	wire_command(wire, &message->proposal.command);
}

static void wire_place(struct wire *wire, struct message *message)
{
	wire_tree_place(wire, &message->place);
}

static void wire_report(struct wire *wire, struct message *message)
{
	wire_u64(wire, &message->report.file);
	wire_u32(wire, &message->report.parent);
	wire_u64(wire, &message->report.version);
	if (wire->reading ? wire->rest.size > 0 : message->report.edges.size > 0)
		wire_slice(wire, &message->report.edges, MESSAGE_MAX);
}

static void wire_since(struct wire *wire, struct message *message)
{
	wire_u32(wire, &message->since.generation);
}

static void wire_move(struct wire *wire, struct message *message)
{
	wire_stamp(wire, &message->move.edited);
	wire_u64(wire, &message->move.missing);
}

/* Every message but a record starts with a header of its kind, a stream, a number, a position and a flag. A
 * layout gives the offsets of the fields that travel in the last three; where it gives none, zero is sent and
 * anything is accepted. Then comes a body, or one run of bytes, or nothing. */
struct message_layout {
	enum lane lane;
	size_t number, position, flag, bytes;
	void (*body)(struct wire *wire, struct message *message);
};

/* The offset of a field in struct message. It does not compile if the field has another type. */
#define OFFSET(type, field) _Generic(((struct message *)NULL)->field, type : offsetof(struct message, field))
#define NUMBER(field) .number = OFFSET(uint64_t, field)
#define POSITION(field) .position = OFFSET(position, field)
#define FLAG(field) .flag = OFFSET(bool, field)
#define BYTES(field) .bytes = OFFSET(struct slice, field)

/* Messages that must stay in sequence with records, or with requests, share the data lane. */
static const struct message_layout layouts[MESSAGE_KINDS] = {
	[MESSAGE_HEARTBEAT] = {.lane = LANE_CONTROL,
			       NUMBER(heartbeat.view_extra_levels),
			       POSITION(extra_levels),
			       FLAG(heartbeat.in_session),
			       .body = wire_heartbeat},
	[MESSAGE_RELAYED] = {.lane = LANE_CONTROL,
			     NUMBER(relayed.relay_id),
			     POSITION(extra_levels),
			     .body = wire_relayed},
	[MESSAGE_GET_VIEW] = {.lane = LANE_CONTROL},
	[MESSAGE_VIEW] = {.lane = LANE_CONTROL, BYTES(view)},
	[MESSAGE_RAFT] = {.lane = LANE_CONTROL, NUMBER(raft.receiver), .body = wire_raft_envelope},
	[MESSAGE_PROPOSAL] = {.lane = LANE_CONTROL, FLAG(proposal.forwarded), .body = wire_proposal},
	[MESSAGE_ADD] = {.lane = LANE_DATA,
			 NUMBER(join_id),
			 POSITION(add.received),
			 FLAG(add.retried),
			 .body = wire_add},
	[MESSAGE_PLACE] = {.lane = LANE_DATA, NUMBER(join_id), .body = wire_place},
	[MESSAGE_DROP_CHILD] = {.lane = LANE_DATA, NUMBER(join_id)},
	[MESSAGE_DETACH] = {.lane = LANE_CONTROL, NUMBER(join_id), FLAG(too_deep)},
	[MESSAGE_REPARENT] = {.lane = LANE_CONTROL, NUMBER(former_parent)},
	[MESSAGE_DEMOTE] = {.lane = LANE_CONTROL, NUMBER(join_id)},
	[MESSAGE_PROMOTE] = {.lane = LANE_CONTROL, NUMBER(join_id), .body = wire_promotion},
	[MESSAGE_RECORD] = {.lane = LANE_DATA},
	[MESSAGE_ACK] = {.lane = LANE_CONTROL, NUMBER(join_id), POSITION(ack.received), .body = wire_ack},
	[MESSAGE_GAP] = {.lane = LANE_DATA, NUMBER(join_id), POSITION(gap_after)},
	[MESSAGE_FLUSH] = {.lane = LANE_CONTROL, POSITION(up_to)},
	[MESSAGE_SYNC] = {.lane = LANE_CONTROL, POSITION(up_to)},
	[MESSAGE_STABLE] = {.lane = LANE_CONTROL, POSITION(up_to)},
	[MESSAGE_PULL] = {.lane = LANE_CONTROL, POSITION(pull.after), FLAG(pull.needs_data)},
	[MESSAGE_PULLED] = {.lane = LANE_DATA, POSITION(pull.after), FLAG(pull.gap)},
	[MESSAGE_FOLLOW] = {.lane = LANE_CONTROL, NUMBER(join_id), BYTES(follow_counts)},
	[MESSAGE_GET_CONFIRMATION] = {.lane = LANE_CONTROL},
	[MESSAGE_CONFIRMATION] = {.lane = LANE_CONTROL, BYTES(confirmed_moves)},
	[MESSAGE_FETCH] = {.lane = LANE_CONTROL,
			   NUMBER(fetch.part),
			   FLAG(fetch.recursive),
			   .body = wire_fetch},
	[MESSAGE_QUERY] = {.lane = LANE_CONTROL, NUMBER(subscription_id), .body = wire_query},
	[MESSAGE_UPDATES_ACK] = {.lane = LANE_CONTROL,
				 NUMBER(subscription_id),
				 POSITION(updates_ack.bytes),
				 BYTES(updates_ack.applied)},
	[MESSAGE_UNSUBSCRIBE] = {.lane = LANE_CONTROL, NUMBER(subscription_id), FLAG(too_large)},
	[MESSAGE_REQUEST] = {.lane = LANE_DATA, NUMBER(call_id), .body = wire_request},
	[MESSAGE_WITHDRAW] = {.lane = LANE_DATA, .body = wire_refusal},
	[MESSAGE_REFUSAL] = {.lane = LANE_CONTROL,
			     NUMBER(call_id),
			     FLAG(refusal.slowed),
			     .body = wire_refusal},
	[MESSAGE_GET_HEAD] = {.lane = LANE_CONTROL,
			      NUMBER(call_id),
			      POSITION(head.at),
			      FLAG(head.everywhere)},
	[MESSAGE_HEAD] = {.lane = LANE_CONTROL, NUMBER(call_id), POSITION(head.at), FLAG(head.everywhere)},
	[MESSAGE_GET_REPORT] = {.lane = LANE_CONTROL,
				NUMBER(call_id),
				POSITION(report.time),
				.body = wire_report},
	[MESSAGE_REPORT] = {.lane = LANE_CONTROL, NUMBER(call_id), .body = wire_report},
	[MESSAGE_GET_OFFER] = {.lane = LANE_BULK, NUMBER(catchup_id)},
	[MESSAGE_OFFER] = {.lane = LANE_BULK, NUMBER(catchup_id), FLAG(catchup.more), BYTES(catchup.bytes)},
	[MESSAGE_DIVERGED] = {.lane = LANE_BULK, NUMBER(catchup_id), BYTES(catchup.bytes)},
	[MESSAGE_GET_PIECES] = {.lane = LANE_BULK, NUMBER(catchup_id), BYTES(catchup.bytes)},
	[MESSAGE_PIECE] = {.lane = LANE_BULK, NUMBER(catchup_id), FLAG(catchup.last), BYTES(catchup.bytes)},
	[MESSAGE_PIECE_ACK] = {.lane = LANE_BULK, NUMBER(catchup_id)},
	[MESSAGE_CANCEL] = {.lane = LANE_BULK, NUMBER(catchup_id)},
	[MESSAGE_DECLINE] = {.lane = LANE_BULK, NUMBER(catchup_id), FLAG(catchup.history_differs)},
	[MESSAGE_FETCHED] = {.lane = LANE_BULK,
			     NUMBER(fetch.part),
			     POSITION(fetch.edited),
			     .body = wire_fetch},
	[MESSAGE_SUBSCRIBE] = {.lane = LANE_BULK,
			       NUMBER(subscription_id),
			       FLAG(subscribe.shares),
			       BYTES(subscribe.histories)},
	[MESSAGE_INVENTORY] = {.lane = LANE_BULK,
			       NUMBER(subscription_id),
			       FLAG(inventory.last),
			       BYTES(inventory.items)},
	[MESSAGE_UPDATES] = {.lane = LANE_BULK,
			     NUMBER(subscription_id),
			     POSITION(updates.inventory_parts),
			     FLAG(updates.last),
			     BYTES(updates.bytes)},
	[MESSAGE_PREPARE_MOVE] = {.lane = LANE_CONTROL, NUMBER(move.file), .body = wire_move},
	[MESSAGE_MOVE_READY] = {.lane = LANE_CONTROL,
				NUMBER(move.file),
				FLAG(move.no_room),
				.body = wire_move},
	[MESSAGE_GET_DIGESTS] = {.lane = LANE_BULK,
				 NUMBER(call_id),
				 POSITION(digests.round),
				 FLAG(digests.with_bytes),
				 BYTES(digests.items)},
	[MESSAGE_DIGESTS] = {.lane = LANE_BULK,
			     NUMBER(call_id),
			     POSITION(digests.round),
			     BYTES(digests.items)},
	[MESSAGE_GET_DELTA] = {.lane = LANE_CONTROL, NUMBER(since.index), .body = wire_since},
	[MESSAGE_DELTA] = {.lane = LANE_CONTROL, BYTES(view)},
	[MESSAGE_FLEET] = {.lane = LANE_CONTROL, BYTES(fleet)},
	[MESSAGE_GET_BLOCK] = {.lane = LANE_CONTROL, .body = wire_block},
	[MESSAGE_BLOCK] = {.lane = LANE_BULK, .body = wire_block},
	[MESSAGE_NO_BLOCK] = {.lane = LANE_CONTROL, .body = wire_block},
	[MESSAGE_HOSTED] = {.lane = LANE_CONTROL,
			    NUMBER(subscription_id),
			    BYTES(hosted.edges),
			    .body = wire_hosted},
	[MESSAGE_TREE_SIZE] = {.lane = LANE_CONTROL, NUMBER(join_id), .body = wire_tree_size},
	[MESSAGE_GET_ROSTER] = {.lane = LANE_CONTROL, NUMBER(call_id), POSITION(roster.after)},
	[MESSAGE_ROSTER] = {.lane = LANE_BULK,
			    NUMBER(call_id),
			    POSITION(roster.after),
			    BYTES(roster.entries)},
};

static void *field_at(struct message *message, size_t offset, void *otherwise)
{
	return offset ? (char *)message + offset : otherwise;
}

static void wire_message(struct wire *wire, struct message *message)
{
	wire_bounded(wire, &message->kind, MESSAGE_KINDS - 1);
	if (message->kind == MESSAGE_RECORD) {
		wire_record(wire, &message->record);
		message->stream = message->record.stamp.stream;
		return;
	}
	const struct message_layout *layout = &layouts[message->kind];

	wire_bounded(wire, &message->stream, STREAMS_MAX);
	wire_u64(wire, field_at(message, layout->number, &(uint64_t){0}));
	wire_position(wire, field_at(message, layout->position, &(position){0}));
	wire_bool(wire, field_at(message, layout->flag, &(bool){false}));
	if (layout->bytes)
		wire_slice(wire, field_at(message, layout->bytes, NULL), MESSAGE_MAX);
	if (layout->body)
		layout->body(wire, message);
}

struct buffer *message_encode(const struct message *message)
{
	struct wire wire = wire_writer();
	struct message copy = *message;

	wire_message(&wire, &copy);
	return wire_finish(&wire);
}

bool message_decode(struct slice bytes, struct message *message)
{
	struct wire wire = wire_reader(bytes);

	memset(message, 0, sizeof(*message));
	wire_message(&wire, message);
	return wire_done(&wire);
}

enum lane message_lane(enum message_kind kind)
{
	return layouts[kind].lane;
}
