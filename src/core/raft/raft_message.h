/* libraft's messages and configurations in the wire encoding. Decoding checks all that libraft takes on
 * trust, and allocates what libraft will free. */
#ifndef COPSE_CORE_RAFT_RAFT_MESSAGE_H
#define COPSE_CORE_RAFT_RAFT_MESSAGE_H

#include "copse/core/model/view.h"
#include "core/raft/libraft.h"

/* A peer's id in libraft, which includes its incarnation. A member that has forgotten its log enters the
 * council again under another id. Under the old one it would take the log's early configurations for the
 * present, and might find itself their only voter. */
raft_id raft_id_of(const struct view *view, peer_id peer);
peer_id raft_peer_of(raft_id id);

/* libraft wants a distinct address for each server, so it is given the id as text. */
#define RAFT_ADDRESS_SIZE 24

void raft_address_of(raft_id id, char address[RAFT_ADDRESS_SIZE]);

struct raft_server *raft_server_of(const struct raft_configuration *configuration, raft_id id); /* Or NULL. */

/* The caller frees what was read, even after a failure. */
void wire_raft_entry(struct wire *wire, struct raft_entry *entry);
void wire_raft_snapshot(struct wire *wire, struct raft_install_snapshot *snapshot);
/* On the wire, `server_id` is the sender. */
void wire_raft_message(struct wire *wire, struct raft_message *message);

void raft_snapshot_free(struct raft_install_snapshot *snapshot);
void raft_message_free(struct raft_message *message);

#endif
