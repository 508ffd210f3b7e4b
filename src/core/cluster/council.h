/* This peer's side of the council: it proposes commands, runs Raft if it is a voter, and learns each new
 * view. A view is put in force only once it is durable here, so a restart never returns to an older one. */
#ifndef COPSE_CORE_CLUSTER_COUNCIL_H
#define COPSE_CORE_CLUSTER_COUNCIL_H

#include "core/cluster/disk_monitor.h"
#include "core/cluster/leases.h"
#include "core/cluster/routes.h"
#include "core/cluster/session.h"

/* Paces the repeats of one proposal; see council_retry_due(). Zero it for a new proposal. */
struct retry {
	usec due;
	uint32_t changes; /* The council's `changes` at the last attempt. */
};

struct council;

/* Each hook takes ownership of the view, and puts it in force. */
struct council_hooks {
	void (*adopt)(struct council *council, struct view *view);
	/* Called instead on an edge, for a recovered view that lacks members or streams of the present
	 * one. */
	void (*start_over)(struct council *council, struct view *view);
};

struct council {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct contacts *contacts;
	struct neighbours *neighbours;
	struct leases *leases;
	struct routes *routes;
	struct disk_monitor *disk_monitor;

	const struct council_hooks *hooks;
	struct consensus *consensus; /* NULL while this peer must not vote. */
	struct view *syncing;        /* A new view that waits for the disk to sync, or NULL. */
	uint64_t sync_ticket;
	struct view *next; /* A view that is newer still, for the next sync, or NULL. */
	bool was_leader;   /* At the last run. */
	uint32_t changes;  /* Rises with each new view or leader, which make a proposal worth repeating. */
	usec view_request_due; /* No peer is asked for its view before then. */
};

void council_tick(struct council *council);
/* Run Raft, and start a disk sync if there is a new view. */
void council_run(struct council *council);
/* Handle a view, a delta, a request for either, a proposal or a Raft message. */
int council_receive(struct council *council, peer_id from, const struct message *message);
void council_close(struct council *council);

/* The newest view that this peer knows, which may not be in force yet. */
const struct view *council_newest_view(const struct council *council);
/* Put a view in force that has become durable here. Returns whether there was one. */
bool council_adopt_synced_view(struct council *council);
/* Send `to` the view, or what it lacks of that by its last heartbeat. */
void council_send_view(struct council *council, peer_id to);
/* For the next moments, an edge has links to the voters and takes every view. */
void council_attend(struct council *council);
/* Whether a majority of the voters are heard, and none has a later view than this peer. */
bool council_view_is_latest(const struct council *council);
/* Ask `other` for its view, if its heartbeat shows a newer one. */
void council_request_newer_view(struct council *council, peer_id other);

/* Send a command towards the leader. It may be lost, so the caller repeats it until the view shows it. */
void council_propose(struct council *council, const struct command *command);
/* Add an edge to a COMMAND_EDGE_STATES for `member`, of which the caller sets `state` and `shares`. What the
 * command has so far is proposed first if it is full, or for another member. */
void council_add_edge(struct council *council, struct command *command, peer_id member, peer_id edge);
/* Propose that command, if it has any edges. */
void council_propose_edges(struct council *council, struct command *command);
/* Whether it is time to propose again. If so, the next attempt is scheduled. */
bool council_retry_due(struct council *council, struct retry *retry);
/* There is a new view or a new leader, so proposals are worth repeating at once. */
void council_note_change(struct council *council);
/* Whether `proposer` may propose the command. A read-only member may only report on itself, admit those whom
 * others have invited, and expire invitations. */
bool council_permits(const struct env *env, peer_id proposer, const struct command *command);

/* Erase the Raft log, and stay out of Raft until session_may_vote() is true. */
void council_quit(struct council *council);
/* Start a new council with this peer as its only voter. Takes ownership of the view. */
void council_bootstrap(struct council *council, struct view *view);

#endif
