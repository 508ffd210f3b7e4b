#include "core/proto/message.h"

#include "core/cache/holding.h"

#include <string.h>

#define ERRNO_MAX 4095
#define LIST_BYTES_MAX (256 * KIB)
#define DURATION_MAX (NEVER / 4) /* So that sums of times cannot overflow. */

static void wire_time(struct wire *wire, usec *time)
{
	wire_i64(wire, time);
	wire_require(wire, *time >= 0 && *time <= DURATION_MAX);
}

static void wire_heartbeat(struct wire *wire, struct heartbeat *beat)
{
	wire_time(wire, &beat->sent);
	wire_time(wire, &beat->echo);
	wire_time(wire, &beat->delay);
	wire_u32(wire, &beat->view.generation);
	wire_u64(wire, &beat->view.index);
	wire_u32(wire, &beat->granted);
	wire_time(wire, &beat->lease);
	wire_bool(wire, &beat->fenced);
	wire_bool(wire, &beat->root_ready);
	wire_bool(wire, &beat->leads);
	wire_bool(wire, &beat->votes);
	wire_u32(wire, &beat->room_mib);
	wire_bounded(wire, &beat->rate, RATE_NEIGHBOUR);
	wire_slice(wire, &beat->suspects, LIST_BYTES_MAX);
	wire_slice(wire, &beat->unlinked, LIST_BYTES_MAX);
	wire_slice(wire, &beat->open_orphans, LIST_BYTES_MAX);
	wire_slice(wire, &beat->applied, LIST_BYTES_MAX);
	wire_slice(wire, &beat->stable, LIST_BYTES_MAX);
	wire_slice(wire, &beat->gossip, MESSAGE_MAX);
}

static void wire_parcel(struct wire *wire, struct parcel *parcel)
{
	wire_u32(wire, &parcel->from);
	wire_u32(wire, &parcel->to);
	wire_bounded(wire, &parcel->lane, LANES - 1);
	wire_u32(wire, &parcel->count);
	wire_slice(wire, &parcel->bytes, MESSAGE_MAX);
}

static void wire_add(struct wire *wire, struct tree_add *add)
{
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

static void wire_promotion(struct wire *wire, struct promotion *promotion)
{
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

static void wire_ack(struct wire *wire, struct tree_ack *ack)
{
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
}

static void wire_request(struct wire *wire, struct change_request *request)
{
	wire_u32(wire, &request->epoch);
	wire_bounded(wire, &request->slot, SLOTS - 1);
	wire_u32(wire, &request->attempt);
	wire_time(wire, &request->patience);
	wire_slice(wire, &request->needs, LIST_BYTES_MAX);
	wire_change(wire, &request->change);
	/* From level 2. */
	if (wire->reading ? wire->rest.size > 0 : walltime_set(request->change.time)) {
		wire_walltime(wire, &request->change.time);
		wire_require(wire, walltime_set(request->change.time));
	}
	wire_require(wire, change_check(&request->change) == 0 && request->change.kind < CHANGE_MARK &&
				   !change_is_metadata_only(&request->change));
}

static void wire_refusal(struct wire *wire, struct refusal *refusal)
{
	wire_bounded(wire, &refusal->slot, SLOTS - 1);
	wire_u32(wire, &refusal->attempt);
	wire_bounded(wire, &refusal->error, ERRNO_MAX);
	wire_slice(wire, &refusal->needs, LIST_BYTES_MAX);
}

static void wire_fetch(struct wire *wire, struct fetch *fetch)
{
	wire_u64(wire, &fetch->file);
	wire_u64(wire, &fetch->chunk);
	wire_bounded(wire, &fetch->miss, MISSES - 1);
	wire_slice(wire, &fetch->runs, MESSAGE_MAX);
	wire_require(wire, fetch->chunk <= FILE_SIZE_MAX / CHUNK);
}

static void wire_query(struct wire *wire, struct edge_query *query)
{
	wire_bounded(wire, &query->kind, QUERY_XATTR);
	wire_u64(wire, &query->file);
	wire_u64(wire, &query->cookie);
	wire_slice(wire, &query->name, FILE_NAME_MAX);
}

static void wire_message(struct wire *wire, struct message *message)
{
	wire_bounded(wire, &message->kind, MESSAGE_KINDS - 1);
	if (message->kind == MESSAGE_RECORD) {
		wire_record(wire, &message->record);
		message->stream = message->record.stamp.stream;
		return;
	}
	wire_bounded(wire, &message->stream, STREAMS_MAX);
	wire_u64(wire, &message->number);
	wire_position(wire, &message->at);
	wire_bool(wire, &message->flag);
	switch (message->kind) {
	case MESSAGE_HEARTBEAT:
		wire_heartbeat(wire, &message->heartbeat);
		break;
	case MESSAGE_RELAYED:
		wire_parcel(wire, &message->parcel);
		break;
	case MESSAGE_RAFT:
		wire_u32(wire, &message->ballot.generation);
		wire_slice(wire, &message->ballot.bytes, MESSAGE_MAX);
		break;
	case MESSAGE_PROPOSAL:
		wire_command(wire, &message->command);
		break;
	case MESSAGE_ADD:
		wire_add(wire, &message->add);
		break;
	case MESSAGE_PLACE:
		wire_tree_place(wire, &message->place);
		break;
	case MESSAGE_PROMOTE:
		wire_promotion(wire, &message->promotion);
		break;
	case MESSAGE_ACK:
		wire_ack(wire, &message->ack);
		break;
	case MESSAGE_REQUEST:
		wire_request(wire, &message->request);
		break;
	case MESSAGE_WITHDRAW:
	case MESSAGE_REFUSAL:
		wire_refusal(wire, &message->refusal);
		break;
	case MESSAGE_GET_REPORT:
	case MESSAGE_REPORT:
		wire_u64(wire, &message->sighting.file);
		wire_u32(wire, &message->sighting.parent);
		wire_u64(wire, &message->sighting.version);
		break;
	case MESSAGE_FETCH:
	case MESSAGE_FETCHED:
		wire_fetch(wire, &message->fetch);
		break;
	case MESSAGE_QUERY:
		wire_query(wire, &message->query);
		break;
	case MESSAGE_FOLLOW:
	case MESSAGE_CONFIRMATION:
	case MESSAGE_UPDATES_ACK:
	case MESSAGE_SUBSCRIBE:
	case MESSAGE_INVENTORY:
	case MESSAGE_UPDATES:
	case MESSAGE_VIEW:
	case MESSAGE_OFFER:
	case MESSAGE_DIVERGED:
	case MESSAGE_GET_PIECES:
	case MESSAGE_PIECE:
		wire_slice(wire, &message->bytes, MESSAGE_MAX);
		break;
	default:
		break;
	}
}

struct buffer *message_encode(const struct message *message)
{
	struct wire wire = wire_writer();
	struct message same = *message;

	wire_message(&wire, &same);
	return wire_finish(&wire);
}

bool message_decode(struct slice bytes, struct message *message)
{
	struct wire wire = wire_reader(bytes);

	memset(message, 0, sizeof(*message));
	wire_message(&wire, message);
	return wire_done(&wire);
}

/* Messages that must keep their order with records, or with requests, share their lane. */
enum lane message_lane(enum message_kind kind)
{
	switch (kind) {
	case MESSAGE_ADD:
	case MESSAGE_PLACE:
	case MESSAGE_DROP_CHILD:
	case MESSAGE_RECORD:
	case MESSAGE_GAP:
	case MESSAGE_PULLED:
	case MESSAGE_REQUEST:
	case MESSAGE_WITHDRAW:
		return LANE_DATA;
	default:
		return kind >= MESSAGE_GET_OFFER ? LANE_BULK : LANE_CONTROL;
	}
}
