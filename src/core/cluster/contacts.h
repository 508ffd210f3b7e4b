/* What this peer knows of each other member from its heartbeats: whether it is alive, and how far it has got
 * in each stream. This is the failure detector: a member that misses its heartbeats is suspected. */
#ifndef COPSE_CORE_CLUSTER_CONTACTS_H
#define COPSE_CORE_CLUSTER_CONTACTS_H

#include "core/cluster/gossip.h"
#include "core/proto/message.h"
#include "core/runtime/env.h"

#define FAST_HEARTBEAT_INTERVAL MILLISECONDS(200)
#define SLOW_HEARTBEAT_INTERVAL SECONDS(2)
#define LARGE_MESSAGE (4 * KIB)   /* Messages of this size can make a queue on a link. */
#define ROUND_TRIP_MAX SECONDS(3) /* A longer sample counts as this. */
/* Heartbeats may be late by this much more while other traffic shows that their sender is alive. */
#define CONGESTION_MAX SECONDS(4)

/* What is known of one other member, called "it" below. This peer's own entry has its `room`, `store` and
 * `unlinked`. Times are by this peer's clock, except `their_sent`. */
struct contact {
	bool has_route;  /* There is a route to it, direct or relayed. */
	usec their_sent; /* When it sent its latest heartbeat; 0 if none has come on this route. */
	usec arrived;    /* When that heartbeat arrived. */
	usec echoed;     /* When this peer sent the latest heartbeat that it has echoed. */
	usec heard_at;   /* When `echoed` last advanced; 0 if it has not on this route. */
	/* Its silence is counted from here. This is like `heard_at`, but outlasts a route, and allows time
	 * for a new session to connect. */
	usec silent_from;
	usec last_traffic; /* When any bytes last came from it. */
	usec round_trip;   /* A moving average. */
	usec last_round_trip;
	usec least_round_trip; /* The recent minimum, which leaves out queueing. */

	/* No large message has gone either way since then, unless it is 0. The other is the least round trip
	 * meanwhile. */
	usec quiet_since, quiet_round_trip;

	bool fast;            /* The two exchange heartbeats at the fast interval. */
	bool asked_for_fast;  /* This peer's last heartbeat to it asked for fast ones. */
	uint32_t wanted_rate; /* The enum heartbeat_rate that it wants from this peer. */
	usec fast_since;      /* When `fast` was last set. */
	usec fast_until;      /* This peer wants fast heartbeats at least until then. */
	usec heartbeat_due;   /* The next heartbeat to it goes out by then, even at the slow rate. */

	session_id session;           /* Its session in the view that was last put in force. */
	bool present;                 /* It is up or leaving in that view. */
	bool suspected;               /* It is present, and this peer misses its heartbeats. */
	usec majority_suspects_since; /* When the leader first saw a majority suspect it, or 0. */

	session_id lease_session; /* The session of this peer to which it has granted a lease. */
	usec lease_until;         /* When that lease ends. */
	usec granted_until;       /* When the lease that this peer has granted it has surely ended. */

	/* It has reported these in its heartbeats. */
	struct view_version view; /* The view in force there. */
	uint32_t level;           /* The newest feature level that it knows; 0 until it says on this route. */
	bool grants_ended;        /* Its leases to members that are down in its view have ended. */
	bool root_ready;          /* It has a lease, and is handing no stream over. */
	bool leads;               /* It is the council's leader. */
	bool votes;               /* It passes session_may_vote(), whether or not it is a voter. */
	bool in_session;          /* It has a session. Release 0.1.0 never says so. */
	uint64_t room;            /* Bytes free on its disk, counting what its cache would give up. */
	struct store_report store; /* All zero below level 2. */

	usec passed_over_until; /* It has failed as a shadow or a learner, and is not chosen until then. */
	usec parted_since;
	peer_id parted_from; /* A member that it has no link with, though both are up and heard; or 0. */
	bool undialable;     /* Its advertised addresses do not lead to it from here. */

	/* It has reported these too. The lists may be NULL; see contact_list_contains(). */
	struct buffer *suspects; /* The sessions of the members that it suspects. */
	struct buffer *unlinked; /* The members that it does not hear over a link of its own. */
	struct buffer
		*undialables; /* The members whose advertised addresses do not lead to them from there. */
	struct buffer *open_orphans; /* The files with no name that are open there. */
	struct vector applied;       /* How far it has applied each stream. */
	struct vector stable;        /* How far it knows each stream to be stable. */

	struct vector told_applied, told_stable; /* What this peer has reported to it on this route. */
	struct vector unusable;                  /* See contact_mark_unusable(). */
};

struct peer_list {
	uint32_t count;
	peer_id *ids;
};

/* NOLINTBEGIN(bugprone-macro-parentheses): `each` is a name to declare. */
#define EACH_PEER_IN(list, each)                                                                             \
	for (peer_id each##_at = 0, each; each##_at < (list).count && (each = (list).ids[each##_at]);        \
	     each##_at++)
/* NOLINTEND(bugprone-macro-parentheses) */

struct contacts {
	struct env *env;
	struct gossip *gossip;

	uint32_t count;
	struct contact *all; /* Peer n is at n - 1. */
	/* These two lists are made once for each view, so that an edge's work does not grow with the number
	 * of edges. */
	struct peer_list voters;   /* This peer is included if it is a voter. */
	struct peer_list linkable; /* The other members to which this peer can have a link. */
	usec next_round;           /* When heartbeats next go to all fast contacts. */
	bool heartbeats_due;       /* Some contact needs a heartbeat before that round. */
	bool announcing;           /* The next round goes to the slow contacts too. */
};

/* Make room for new members, and start a round of heartbeats, which tells the fast contacts of the view. */
void contacts_on_view(struct contacts *contacts);
/* Decide anew which members are suspected. */
void contacts_tick(struct contacts *contacts);
/* Look for members that have no link with each other. Call with each round of heartbeats. */
void contacts_review_links(struct contacts *contacts);
/* Forget all contacts. contacts_on_view() may be called again afterwards. */
void contacts_close(struct contacts *contacts);

/* Send a heartbeat to every contact now, rather than when it is due. */
void contacts_announce(struct contacts *contacts);
/* This peer did not run for the time `stall`, which must not count as silence of the others. */
void contacts_allow_for_stall(struct contacts *contacts, usec stall);
void contacts_note_traffic(struct contacts *contacts, peer_id from);
/* Forget what was said over the route to `other`, which has ended. */
void contacts_lose_route(struct contacts *contacts, peer_id other);
/* The records that the contact has of the stream are of no use here, so a new root does not ask it again
 * until its position changes. */
void contact_mark_unusable(struct contact *contact, stream_id stream);

/* NULL if `other` is not in the view. */
struct contact *contact_of(const struct contacts *contacts, peer_id other);
/* Whether heartbeats have lately passed both ways, by any route. A peer always hears itself. */
bool contacts_hear(const struct contacts *contacts, peer_id other);
/* Whether the member is not heard only because it has withdrawn; see disk_monitor.h. */
bool contacts_report_hung(const struct contacts *contacts, peer_id other);
/* Whether `third` says that it hears `other` over a link. */
bool contact_has_link_to(const struct contacts *contacts, peer_id third, peer_id other);
/* A member that `member` has long had no link with, though both are up and this peer hears both; or 0. */
peer_id contacts_parted_from(const struct contacts *contacts, peer_id member);
/* A member that cannot reach `member` at its advertised addresses, or 0. */
peer_id contacts_undialable_from(const struct contacts *contacts, peer_id member);
/* Whether a list of numbers from a heartbeat, which may be NULL, contains `wanted`. */
bool contact_list_contains(const struct buffer *list, uint64_t wanted);
/* Whether every linkable member that is up and holds files has applied the record. */
bool contacts_all_have(const struct contacts *contacts, struct stamp stamp);
/* The content that the fit members in reach have yet to fetch. One that has found no good copy of something
 * is left out, since it may never be done. */
uint64_t contacts_to_fetch(const struct contacts *contacts);
/* Whether another present member has the file open, though the file has no name. */
bool contacts_have_open(const struct contacts *contacts, file_id file);
/* The longest round trip to a voter. */
usec contacts_voter_round_trip(const struct contacts *contacts);

#endif
