/* The council's Raft server: libraft, run on the core's world and disk, with the view as its state machine.
 *
 * To libraft, a write to the disk is done at once. In return, no message leaves until all that was written
 * before it is durable, which to the other peers looks like a slow network. */
#ifndef COPSE_CORE_RAFT_CONSENSUS_H
#define COPSE_CORE_RAFT_CONSENSUS_H

#include "copse/core/platform/disk.h"
#include "copse/core/platform/world.h"
#include "core/proto/message.h"

struct consensus;

struct consensus *consensus_open(struct world *world, struct disk *disk, peer_id self,
				 const struct view *view);
void consensus_close(struct consensus *consensus);

/* Handle a MESSAGE_RAFT. -EPROTO: it is malformed. */
int consensus_receive(struct consensus *consensus, peer_id from, const struct message *envelope);
/* Call every tick, with the longest round trip to a voter. */
void consensus_tick(struct consensus *consensus, usec round_trip);
/* Append the submitted commands to the log, and send the messages that have become safe to send. */
void consensus_flush(struct consensus *consensus,
		     void (*send)(void *context, peer_id to, struct buffer *message), void *context);

/* The view after the commands that this peer has applied, or NULL. It may be older than one that others sent,
 * and it counts only once the disk has synced. */
const struct view *consensus_state(const struct consensus *consensus);

/* Whether this peer leads and has applied all that earlier leaders decided. False for NULL. The functions
 * below may be called only while it is true. */
bool consensus_leads(const struct consensus *consensus);
/* Queue a command for the next batch. It may be lost, and is dropped if it would have no effect. */
void consensus_submit(struct consensus *consensus, const struct command *command);

/* A peer's place in Raft's configuration. A spare is in it, but has no vote. */
enum raft_role { RAFT_ROLE_NONE, RAFT_ROLE_SPARE, RAFT_ROLE_VOTER };

enum raft_role consensus_role(const struct consensus *consensus, peer_id peer);
/* Whether a command or a change of the configuration is under way. The functions below may be called only
 * while none is. */
bool consensus_busy(const struct consensus *consensus);
/* Raise a peer by one step: add it as a spare, or make a spare a voter. */
void consensus_promote(struct consensus *consensus, peer_id peer);
/* Remove another peer from the configuration. */
void consensus_remove(struct consensus *consensus, peer_id peer);
/* Hand the leadership to another voter. */
void consensus_transfer(struct consensus *consensus, peer_id successor);

#endif
