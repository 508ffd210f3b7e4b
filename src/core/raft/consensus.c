/* Implements the council's Raft server: its state machine, its batches of commands and its outbox. */
#include "core/raft/consensus.h"

#include "core/raft/raft_filter.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#define ELECTION_MAX_MS 20000
#define BATCH_MAX 256   /* Commands; proposers repeat what is dropped. */
#define OUTBOX_MAX 1024 /* Messages; libraft repeats what is dropped. */

/* A message that may leave once the disk has synced up to `ticket`. */
struct outgoing {
	STAILQ_ENTRY(outgoing) link;
	uint64_t ticket;
	peer_id to;
	struct buffer *message;
};

struct consensus {
	struct raft_host host;
	struct raft_adapter *raft;
	uint32_t generation;
	struct view *state;

	/* When the running sync began, or 0; how long syncs have lately taken. */
	usec syncing_since, sync_time;
	STAILQ_HEAD(, outgoing) outbox;
	size_t outbox_count;
	size_t batch_count;
	struct buffer *batch[BATCH_MAX]; /* Encoded commands that wait to be submitted. */
};

static struct consensus *consensus_of(struct raft_host *host)
{
	return CONTAINER_OF(host, struct consensus, host);
}

static usec now(const struct consensus *consensus)
{
	return consensus->host.world->now(consensus->host.world);
}

static struct buffer *encode(const struct consensus *consensus, struct raft_message message)
{
	struct wire wire = wire_writer();
	raft_id to = message.server_id;

	message.server_id = consensus->host.self;
	wire_raft_message(&wire, &message);
	struct buffer *payload = wire_finish(&wire);
	struct buffer *encoded = message_encode(&(struct message){
		.kind = MESSAGE_RAFT, .raft = {to, consensus->generation, buffer_slice(payload)}});

	buffer_unref(payload);
	return encoded;
}

static void queue_message(struct raft_host *host, const struct raft_message *message)
{
	struct consensus *consensus = consensus_of(host);

	if (consensus->outbox_count == OUTBOX_MAX)
		return;
	struct outgoing *outgoing = allocate(sizeof(*outgoing));

	outgoing->ticket = host->disk.ticket;
	outgoing->to = raft_peer_of(message->server_id);
	outgoing->message = encode(consensus, *message);
	STAILQ_INSERT_TAIL(&consensus->outbox, outgoing, link);
	consensus->outbox_count++;
}

static bool decode_command(struct slice bytes, struct command *command)
{
	struct wire wire = wire_reader(bytes);

	*command = (struct command){0};
	wire_command(&wire, command);
	return wire_done(&wire);
}

static void apply_command(struct raft_host *host, struct slice entry)
{
	struct view *state = consensus_of(host)->state;
	struct command command;

	if (decode_command(entry, &command) && state)
		command_apply(state, &command);
}

static struct buffer *save_view(struct raft_host *host)
{
	const struct view *state = consensus_of(host)->state;

	return state ? view_encode(state) : NULL;
}

static void restore_view(struct raft_host *host, struct slice state)
{
	struct consensus *consensus = consensus_of(host);

	view_free(consensus->state);
	consensus->state = view_decode(state);
}

struct consensus *consensus_open(struct world *world, struct disk *disk, peer_id self,
				 const struct view *view)
{
	struct consensus *consensus = allocate(sizeof(*consensus));

	consensus->host = (struct raft_host){.self = raft_id_of(view, self),
					     .world = world,
					     .send = queue_message,
					     .apply = apply_command,
					     .save = save_view,
					     .restore = restore_view};
	consensus->generation = view->generation;
	STAILQ_INIT(&consensus->outbox);
	raft_disk_open(&consensus->host.disk, disk);
	consensus->raft = raft_adapter_open(&consensus->host);
	return consensus;
}

static void drop_outgoing(struct consensus *consensus)
{
	struct outgoing *first = STAILQ_FIRST(&consensus->outbox);

	STAILQ_REMOVE_HEAD(&consensus->outbox, link);
	consensus->outbox_count--;
	buffer_unref(first->message);
	free(first);
}

void consensus_close(struct consensus *consensus)
{
	if (!consensus)
		return;
	raft_adapter_close(consensus->raft);
	while (!STAILQ_EMPTY(&consensus->outbox))
		drop_outgoing(consensus);
	for (size_t i = 0; i < consensus->batch_count; i++)
		buffer_unref(consensus->batch[i]);
	view_free(consensus->state);
	free(consensus);
}

int consensus_receive(struct consensus *consensus, peer_id from, const struct message *envelope)
{
	char address[RAFT_ADDRESS_SIZE];
	struct wire wire = wire_reader(envelope->raft.bytes);
	struct raft_message message;

	if (envelope->raft.generation != consensus->generation ||
	    envelope->raft.receiver != consensus->host.self)
		return 0;
	memset(&message, 0, sizeof(message));
	wire_raft_message(&wire, &message);
	wire_require(&wire, raft_peer_of(message.server_id) == from);
	raft_address_of(message.server_id, address);
	message.server_address = address;
	if (wire_done(&wire) && raft_filter_admit(consensus->raft, &consensus->host, &message))
		raft_adapter_receive(consensus->raft, &message);
	else
		raft_message_free(&message);
	return wire_done(&wire) ? 0 : -EPROTO;
}

void consensus_tick(struct consensus *consensus, usec round_trip)
{
	usec syncing = consensus->syncing_since ? now(consensus) - consensus->syncing_since : 0;
	usec vote_time = 2 * (round_trip + GREATER(consensus->sync_time, syncing));

	consensus->sync_time -= consensus->sync_time / 64;
	raft_adapter_tick(consensus->raft,
			  (unsigned)LESSER(ELECTION_MS + vote_time / MILLISECONDS(1), ELECTION_MAX_MS));
}

static bool all_applied(const struct consensus *consensus)
{
	return raft_adapter_status(consensus->raft).applied == consensus->host.disk.last_index;
}

/* Whether the view's voters are those of Raft's configuration, and no change of them is under way. */
static bool voters_recorded(const struct consensus *consensus)
{
	for (peer_id id = 1; id <= consensus->state->member_count; id++)
		if (view_member(consensus->state, id)->voter !=
		    (consensus_role(consensus, id) == RAFT_ROLE_VOTER))
			return false;
	return !raft_adapter_status(consensus->raft).changing;
}

/* A member that stops uses the view in which it has left to judge whether the council can do without it. So
 * that view must show the voters as they really are. */
static bool leaves_too_early(const struct consensus *consensus, const struct command *command)
{
	return command->kind == COMMAND_MEMBER_STATE && command->state == MEMBER_LEFT &&
	       view_member(consensus->state, command->peer) &&
	       consensus_role(consensus, command->peer) != RAFT_ROLE_NONE && !voters_recorded(consensus);
}

/* Commands are submitted in batches, each after the one before is decided. */
static void submit_batch(struct consensus *consensus)
{
	struct slice commands[BATCH_MAX];
	unsigned count = 0;

	for (size_t i = 0; i < consensus->batch_count; i++) {
		struct slice bytes = buffer_slice(consensus->batch[i]);
		struct command command;

		if (consensus_leads(consensus) && decode_command(bytes, &command) &&
		    !leaves_too_early(consensus, &command) && command_try(consensus->state, &command) > 0)
			commands[count++] = bytes;
	}
	if (count)
		raft_adapter_submit(consensus->raft, commands, count);
	while (consensus->batch_count)
		buffer_unref(consensus->batch[--consensus->batch_count]);
}

/* Measure how long syncs take. A vote waits for one, so the election timeout must allow for it. */
static void time_sync(struct consensus *consensus, bool done)
{
	if (!done && !consensus->syncing_since) {
		consensus->syncing_since = now(consensus);
	} else if (done && consensus->syncing_since) {
		consensus->sync_time =
			GREATER(consensus->sync_time, now(consensus) - consensus->syncing_since);
		consensus->syncing_since = 0;
	}
}

void consensus_flush(struct consensus *consensus,
		     void (*send)(void *context, peer_id to, struct buffer *message), void *context)
{
	const struct raft_disk *disk = &consensus->host.disk;
	uint64_t synced = disk->cells.disk->synced(disk->cells.disk);
	const struct outgoing *first;

	if (consensus->batch_count && all_applied(consensus))
		submit_batch(consensus);
	time_sync(consensus, synced >= disk->ticket);
	while ((first = STAILQ_FIRST(&consensus->outbox)) && first->ticket <= synced) {
		send(context, first->to, first->message);
		drop_outgoing(consensus);
	}
}

const struct view *consensus_state(const struct consensus *consensus)
{
	return consensus->state;
}

bool consensus_leads(const struct consensus *consensus)
{
	return consensus && consensus->state && raft_adapter_status(consensus->raft).ready;
}

void consensus_submit(struct consensus *consensus, const struct command *command)
{
	struct wire wire = wire_writer();
	struct command copy = *command;
	bool wanted = consensus->batch_count < BATCH_MAX;

	wire_command(&wire, &copy);
	struct buffer *encoded = wire_finish(&wire);

	for (size_t i = 0; i < consensus->batch_count; i++)
		wanted &= !slice_equal(buffer_slice(consensus->batch[i]), buffer_slice(encoded));
	if (wanted)
		consensus->batch[consensus->batch_count++] = encoded;
	else
		buffer_unref(encoded);
}

enum raft_role consensus_role(const struct consensus *consensus, peer_id peer)
{
	const struct raft_server *server = raft_server_of(raft_adapter_status(consensus->raft).configuration,
							  raft_id_of(consensus->state, peer));

	if (!server)
		return RAFT_ROLE_NONE;
	return server->role == RAFT_VOTER ? RAFT_ROLE_VOTER : RAFT_ROLE_SPARE;
}

bool consensus_busy(const struct consensus *consensus)
{
	return raft_adapter_status(consensus->raft).changing || !all_applied(consensus);
}

void consensus_promote(struct consensus *consensus, peer_id peer)
{
	raft_id id = raft_id_of(consensus->state, peer);

	if (consensus_role(consensus, peer) == RAFT_ROLE_NONE)
		raft_adapter_add_spare(consensus->raft, id);
	else
		raft_adapter_promote(consensus->raft, id);
}

void consensus_remove(struct consensus *consensus, peer_id peer)
{
	assert(peer != raft_peer_of(consensus->host.self));
	raft_adapter_remove(consensus->raft, raft_id_of(consensus->state, peer));
}

void consensus_transfer(struct consensus *consensus, peer_id successor)
{
	raft_adapter_transfer(consensus->raft, raft_id_of(consensus->state, successor));
}
