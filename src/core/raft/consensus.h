/* libraft, run on the core's world and disk, with the view as its state machine.
 *
 * To libraft the disk is instant. In return, no message leaves until all that was written before it is
 * durable, which to the other peers looks like a slow network. */
#ifndef COPSE_CORE_RAFT_CONSENSUS_H
#define COPSE_CORE_RAFT_CONSENSUS_H

#include "copse/core/platform/disk.h"
#include "copse/core/platform/world.h"
#include "core/proto/message.h"

struct consensus;

struct consensus *consensus_open(struct world *world, struct disk *disk, peer_id self,
				 const struct view *view);
void consensus_close(struct consensus *consensus);

int consensus_receive(struct consensus *consensus, peer_id from, const struct message *envelope);
/* Call every tick, with the longest round trip to a voter. */
void consensus_tick(struct consensus *consensus, usec round_trip);
/* Put the submitted decrees to the vote, and send what has become safe to send. */
void consensus_flush(struct consensus *consensus,
		     void (*send)(void *context, peer_id to, struct buffer *message), void *context);

/* The view as far as this peer has enacted it, or NULL. It may be older than one that others sent, and
 * it counts only once the disk has synced. */
const struct view *consensus_state(const struct consensus *consensus);

/* Whether this peer leads and has enacted all that earlier leaders decided. What follows needs that. */
bool consensus_leads(const struct consensus *consensus);
/* Best effort. A decree that would have no effect is dropped. */
void consensus_submit(struct consensus *consensus, const struct command *command);

enum raft_role { RAFT_ROLE_NONE, RAFT_ROLE_SPARE, RAFT_ROLE_VOTER };

enum raft_role consensus_role(const struct consensus *consensus, peer_id peer);
/* Whether a decree or a change of seats is under way. The calls below need that none is. */
bool consensus_busy(const struct consensus *consensus);
/* One step from no seat to a spare one, or from that to a vote. */
void consensus_promote(struct consensus *consensus, peer_id peer);
void consensus_remove(struct consensus *consensus, peer_id peer);
void consensus_transfer(struct consensus *consensus, peer_id successor);

#endif
