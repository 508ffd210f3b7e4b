/* What this peer knows of each other member from its heartbeats: whether it is alive, and how far it has got
 * in each stream. This is the failure detector: a member that misses its heartbeats is suspected.
 *
 * The members of a small volume all have links to each other. Other links are made on demand, and are put to
 * rest when neither end has a use for them. A contact at rest is taken to be alive unless the view says
 * otherwise. An edge of the roster has a contact only while there are dealings with it. */
#ifndef COPSE_CORE_CLUSTER_CONTACTS_H
#define COPSE_CORE_CLUSTER_CONTACTS_H

#include <uthash.h>

#include "core/cluster/gossip.h"
#include "core/cluster/route_state.h"
#include "core/proto/message.h"
#include "core/runtime/env.h"

#define FAST_HEARTBEAT_INTERVAL MILLISECONDS(200)
#define SLOW_HEARTBEAT_INTERVAL SECONDS(2)
#define LARGE_MESSAGE (4 * KIB)   /* Messages of this size can make a queue on a link. */
#define ROUND_TRIP_MAX SECONDS(3) /* A longer sample counts as this. */
/* Heartbeats may be late by this much more while other traffic shows that their sender is alive. */
#define CONGESTION_MAX SECONDS(4)

#define ORPHAN_BYTES_MAX (128 * KIB) /* Of a list that gathers the open orphans of several peers. */
#define LINGER_TIME SECONDS(10) /* A link that is made on demand stays for this long after its last use. */

enum reach {
	REACH_RESTING, /* There is no route, and none has failed. */
	REACH_OPENING, /* A route is being made after a rest. Messages wait for it. */
	REACH_TRIED,   /* There is a route or there should be, and heartbeats tell whether it works. */
};

/* What is known of one other peer, called "it" below. This peer's own entry has its `room`, `store` and
 * `unlinked`. Times are by this peer's clock, except `their_sent`. */
/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): the fields are grouped by meaning. */
struct contact {
	peer_id id;
	UT_hash_handle hh; /* For an edge. */
	struct route route;
	enum reach reach;
	bool active;        /* It is in the list `active`. */
	bool standing;      /* This peer is to have a link to it whether or not that is used. */
	usec wanted_until;  /* It is to have one until then in any case. */
	usec opening_until; /* Until then a new route counts as working, though nothing is heard yet. */
	usec idle_since;    /* When it last left the list `active`. */
	bool resumed; /* Its route was put to rest with nothing lost, and the next goes on from there. */
	session_id rested_in; /* Its session at that time. */
	bool may_rest;        /* It has said that it has no use for the link. */
	/* Messages on this route, heartbeats aside: to it, those of them that it has got, and from it. */
	uint64_t messages_sent, messages_confirmed, messages_received;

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
	bool has_duties;              /* It keeps a stream or is the home of one, and so needs a lease. */
	bool suspected;               /* It is present, and this peer misses its heartbeats. */
	usec majority_suspects_since; /* When the leader first saw a majority suspect it, or 0. */

	session_id lease_session; /* The session of this peer to which it has granted a lease. */
	usec lease_until;         /* When that lease ends. */
	usec granted_until;       /* When the lease that this peer has granted it has surely ended. */

	/* It has reported these in its heartbeats. */
	struct view_version view; /* The view in force there. */
	uint32_t view_level;      /* The feature level of that view; 0 until it says on this route. */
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

	/* The rest is used from level 2 on; see struct heartbeat, summary.h and stream/pulse.h. */
	uint64_t edge_index;
	bool in_touch, wants_pulse, attends, has_edges;
	struct vector below, told_below;
	struct vector heads, told_heads;
	bool speaks_for_all; /* It has sent `everywhere` and `all_open_orphans`. */
	struct vector everywhere, told_everywhere;
	struct buffer *all_open_orphans;
	uint64_t told_serial;
	/* Its report as summaries pass it on: the number of the last change, when that was, and the
	 * report. */
	uint64_t report_serial;
	usec summed_at;
	uint64_t summed_room;
	struct store_report summed_store;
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
	struct contact *all;   /* Member n is at n - 1. */
	struct contact *edges; /* A hash table of those with higher numbers. */
	/* These are worked out once for each view. */
	bool is_edge;             /* This peer is an edge of the roster. */
	bool large;               /* See view_is_large(). */
	bool edges_adrift;        /* Some edge counts as up, and its host is gone. */
	struct peer_list voters;  /* This peer is included if it is a voter. */
	struct peer_list members; /* The others that are not removed, and to which it can have a link. */

	/* The contacts that have a route or should have one. Only these cost any work. */
	struct peer_list active;
	uint64_t links_wanted; /* Rises when one more should have a link. */
	peer_id upstream;      /* The host of an edge, or the voter whose pulses a member takes; or 0. */
	usec sweep_due;
	usec next_round;     /* When heartbeats next go to all fast contacts. */
	bool heartbeats_due; /* Some contact needs a heartbeat before that round. */
	bool announcing;     /* The next round goes to the slow contacts too. */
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
/* The same for one contact. */
void contacts_hasten(struct contacts *contacts, peer_id other);
/* This peer did not run for the time `stall`, which must not count as silence of the others. */
void contacts_allow_for_stall(struct contacts *contacts, usec stall);
void contacts_note_traffic(struct contacts *contacts, peer_id from);
/* Drop the messages that wait for the contact's route to open. */
void contact_drop_held(struct contact *contact);
/* Forget what was said over the route to `other`, which has ended. */
void contacts_lose_route(struct contacts *contacts, peer_id other);
/* The records that the contact has of the stream are of no use here, so a new root does not ask it again
 * until its position changes. */
void contact_mark_unusable(struct contact *contact, stream_id stream);

/* NULL if `other` is no member and cannot be an edge. An edge's contact is made if need be, and lasts at
 * least until the next tick. */
struct contact *contact_of(const struct contacts *contacts, peer_id other);
/* The same, but NULL for an edge that has none. */
struct contact *contacts_find(const struct contacts *contacts, peer_id other);
/* Have a link to `other` for at least this long. */
void contacts_want(struct contacts *contacts, peer_id other, usec time);
/* The same for all members that are present, for when each one must be heard. */
void contacts_want_members(struct contacts *contacts, usec time);
/* For this folder alone: the contact is to have a route, or has got one. */
void contacts_activate(struct contacts *contacts, struct contact *contact);
/* Whether this peer has a use for a link to the contact. */
bool contact_wanted(const struct contacts *contacts, const struct contact *contact);
/* Whether a message to `other` should arrive: it is heard, or it is at rest and not known to be away. */
bool contacts_reach(const struct contacts *contacts, peer_id other);
/* Whether its route is being opened, and has not had its time yet. */
bool contacts_opening(const struct contacts *contacts, peer_id other);
/* Whether heartbeats have lately passed both ways, by any route. A peer always hears itself. */
bool contacts_hear(const struct contacts *contacts, peer_id other);
/* Whether the member is not heard only because it has withdrawn; see disk_monitor.h. */
bool contacts_report_hung(const struct contacts *contacts, peer_id other);
/* The same, leaving out what summaries say. */
bool contacts_hung_by_own_word(const struct contacts *contacts, const struct contact *contact);
/* Whether `third` says that it hears `other` over a link. */
bool contact_has_link_to(const struct contacts *contacts, peer_id third, peer_id other);
/* A member that `member` has long had no link with, though both are up and this peer hears both; or 0. */
peer_id contacts_parted_from(const struct contacts *contacts, peer_id member);
/* A member that cannot reach `member` at its advertised addresses, or 0. */
peer_id contacts_undialable_from(const struct contacts *contacts, peer_id member);
/* Whether a list of numbers from a heartbeat, which may be NULL, contains `wanted`. */
bool contact_list_contains(const struct buffer *list, uint64_t wanted);
void contact_store_list(struct buffer **kept, struct slice list);

/* How far the contact and the edges below it have got. */
position contact_progress(const struct contact *contact, stream_id stream);
/* Lower each position of `vector` to that. */
void contact_lower_to_progress(const struct contact *contact, struct vector *vector);
/* Whether every other member that is up and holds files has applied the record, and so have its edges. On an
 * edge of the roster, this covers only the edges below it. */
bool contacts_all_have(const struct contacts *contacts, struct stamp stamp);
/* The content that the fit members in reach have yet to fetch. One that has found no good copy of something
 * is left out, since it may never be done. */
uint64_t contacts_to_fetch(const struct contacts *contacts);
/* Whether a present member or an edge has the file open, though the file has no name. */
bool contacts_have_open(const struct contacts *contacts, file_id file);
/* Add the files with no name that the edges below this peer have open. */
void contacts_list_orphans_below(const struct contacts *contacts, struct wire *list);
/* The longest round trip to a voter. */
usec contacts_voter_round_trip(const struct contacts *contacts);

#endif
