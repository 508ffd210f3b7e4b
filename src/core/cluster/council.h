/* This peer's dealings with the council: it proposes decrees, takes part if it has a seat, and learns
 * each new view. A view is acted on only once it is durable here, so a restart never goes back on one. */
#ifndef COPSE_CORE_CLUSTER_COUNCIL_H
#define COPSE_CORE_CLUSTER_COUNCIL_H

#include "core/cluster/routes.h"
#include "core/cluster/session.h"

/* When a proposal was last made. Zero it for a new one. */
struct retry {
	usec due;
	uint32_t changes;
};

struct council;

/* Each takes the view over, and puts it in force. */
struct council_hooks {
	void (*adopt)(struct council *council, struct view *view);
	/* On an edge, for a recovered view that lacks members or streams of the present one. */
	void (*start_over)(struct council *council, struct view *view);
};

struct council {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct contacts *contacts;
	struct routes *routes;

	const struct council_hooks *hooks;
	struct consensus *consensus; /* NULL while this peer must not vote. */
	struct view *syncing;        /* On its way to the disk. */
	uint64_t sync_ticket;
	struct view *next; /* Newer still. */
	bool was_leader;
	uint32_t changes; /* Rises with each new view or leader, which make a proposal worth repeating. */
	usec view_request_due;
};

/* `known` is the newest level that this peer knows. */
void council_store_view(const struct cells *cells, const struct view *view, uint32_t known);
/* -EPROTONOSUPPORT: the store needs a level above `known`. -EUCLEAN: the view is missing or malformed. */
int council_load_view(const struct cells *cells, uint32_t known, struct view **view);

/* The latest that is known, which may not be in force yet. */
const struct view *council_newest_view(const struct council *council);

void council_close(struct council *council);
void council_tick(struct council *council);
void council_run(struct council *council);
int council_receive(struct council *council, peer_id from, const struct message *message);
void council_send_view(struct council *council, peer_id to);
/* Ask for the view of a peer whose heartbeat shows a later one. */
void council_compare(struct council *council, peer_id other);

/* Whether it is time to propose again; if so, this counts as doing it. */
bool council_retry_due(struct council *council, struct retry *retry);
void council_propose(struct council *council, const struct command *command);
/* A read-only member may speak only of itself, and bring in those whom others have invited. */
bool council_permits(const struct env *env, peer_id proposer, const struct command *command);
/* Forget the council's log, and stay out of it until session_may_vote(). */
void council_quit(struct council *council);
/* Start a council of one with this view, which it takes over. */
void council_bootstrap(struct council *council, struct view *view);

/* Put a view in force that has become durable here. Returns whether there was one. */
bool council_publish(struct council *council);
/* There is a new view or a new leader, so proposals are worth repeating at once. */
void council_note_change(struct council *council);

#endif
