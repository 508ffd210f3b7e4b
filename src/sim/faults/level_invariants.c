/* Implements the checks of the feature level by working out which level each message, record and view
 * needs. */
#include "sim/faults/level_invariants.h"

#include "core/model/level.h"
#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"
#include "core/raft/raft_message.h"

#include <string.h>

/* What release 0.1.0 reads. These numbers never change. */
#define FIRST_MESSAGE_KINDS 47
#define FIRST_COMMAND_KINDS 12
#define FIRST_CHANGE_KINDS 12
#define FIRST_CHANGE_FLAGS 0x7ffff

static uint32_t level_of_change(const struct change *change)
{
	bool known = change->kind < FIRST_CHANGE_KINDS && change->flags <= FIRST_CHANGE_FLAGS &&
		     !walltime_set(change->time);

	return known ? LEVEL_1 : LEVEL_2;
}

static uint32_t level_of_command(const struct command *command)
{
	return command->kind < FIRST_COMMAND_KINDS ? LEVEL_1 : LEVEL_2;
}

/* The first release skips a Raft entry that it cannot read. That is right for a command to raise the level
 * which has no effect, and level_invariants_check_node() finds one that has an effect. */
static uint32_t level_of_entry(const struct raft_entry *entry)
{
	struct wire wire = wire_reader(slice_of(entry->buf.base, entry->buf.len));
	struct command command = {0};

	if (entry->type == RAFT_COMMAND)
		wire_command(&wire, &command);
	return command.kind == COMMAND_LEVEL ? LEVEL_1 : level_of_command(&command);
}

static uint32_t level_of_raft_message(struct slice bytes)
{
	struct wire wire = wire_reader(bytes);
	struct raft_message message;
	uint32_t level = LEVEL_1;

	memset(&message, 0, sizeof(message));
	wire_raft_message(&wire, &message);
	if (message.type == RAFT_INSTALL_SNAPSHOT)
		level = view_level_of(
			slice_of(message.install_snapshot.data.base, message.install_snapshot.data.len));
	for (unsigned i = 0; message.type == RAFT_APPEND_ENTRIES && i < message.append_entries.n_entries; i++)
		level = GREATER(level, level_of_entry(&message.append_entries.entries[i]));
	raft_message_free(&message);
	return level;
}

static uint32_t level_of_message(const struct message *message)
{
	switch (message->kind) {
	case MESSAGE_VIEW:
		return view_level_of(message->view);
	case MESSAGE_RAFT:
		return level_of_raft_message(message->raft.bytes);
	case MESSAGE_PROPOSAL:
		return level_of_command(&message->proposal.command);
	case MESSAGE_RECORD:
		return level_of_change(&message->record.change);
	case MESSAGE_HEARTBEAT:
		return message->heartbeat.store.margin ? LEVEL_2 : LEVEL_1;
	case MESSAGE_ACK:
		return message->ack.lags_elsewhere ? LEVEL_2 : LEVEL_1;
	case MESSAGE_REQUEST:
		return level_of_change(&message->request.change);
	default:
		return message->kind < FIRST_MESSAGE_KINDS ? LEVEL_1 : LEVEL_2;
	}
}

/* The level that a release must know to open what the node has written so far. */
static uint32_t level_of_store(const struct node *node)
{
	return level_committed(council_newest_view(&node->peer->council), node->level);
}

void level_invariants_check_message(struct node *to, struct slice bytes)
{
	struct fault_run *run = to->cluster->user;
	struct message message;

	if (peer_view(to->peer)->level == LEVEL_NEWEST || !message_decode(bytes, &message))
		return;
	bool relayed = message.kind == MESSAGE_RELAYED && message.relayed.to != to->id;

	if (message.kind == MESSAGE_RELAYED && (relayed || !message_decode(message.relayed.bytes, &message)))
		return;
	uint32_t level = level_of_message(&message);

	if (level > run->level || level > to->level)
		fault_run_fail(run, "%s gets a message of kind %u and level %u, which %s", to->profile.name,
			       message.kind, level,
			       level > to->level ? "it does not know" : "the volume does not have");
	/* Nothing of a heartbeat is stored. */
	if (message.kind != MESSAGE_VIEW && message.kind != MESSAGE_HEARTBEAT && level > level_of_store(to))
		fault_run_fail(run, "%s gets a message of kind %u and level %u, and could still go back",
			       to->profile.name, message.kind, level);
}

void level_invariants_check_record(struct node *root, const struct record *record)
{
	if (level_of_change(&record->change) > peer_view(root->peer)->level)
		fault_run_fail(root->cluster->user, "%s orders a record that the level does not allow",
			       root->profile.name);
}

void level_invariants_check_node(struct node *node)
{
	struct fault_run *run = node->cluster->user;
	const struct consensus *consensus = node->peer->council.consensus;
	const struct view *enacted = consensus ? consensus_state(consensus) : NULL;
	uint32_t level =
		GREATER(council_newest_view(&node->peer->council)->level, enacted ? enacted->level : LEVEL_1);

	if (level > node->level)
		fault_run_fail(run, "%s has a view of level %u, which it does not know", node->profile.name,
			       level);
	run->coverage->level_rises += level > run->level;
	run->level = GREATER(run->level, level);
}
