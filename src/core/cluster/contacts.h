/* What this peer knows of each other member from its heartbeats: whether it is heard, and how far it has got.
 */
#ifndef COPSE_CORE_CLUSTER_CONTACTS_H
#define COPSE_CORE_CLUSTER_CONTACTS_H

#include "core/cluster/gossip.h"
#include "core/runtime/env.h"

#define CONGESTION_MAX SECONDS(4) /* How much longer heartbeats may take while a link shows other life. */

/* What is known of one other member. */
struct contact {

	bool linked;              /* One way or the other. */
	usec their_sent, arrived; /* Of its latest heartbeat, by its clock and by ours. */
	usec echoed;              /* The latest of our heartbeats that it has confirmed. */
	usec heard;               /* When that last advanced; 0 if not yet on this link. */
	usec silent_from;         /* Like `heard`, but allows for a start, and outlasts a link. */
	usec last_traffic;        /* When any traffic last came from it. */
	usec round_trip, least_round_trip;
	bool fast;
	bool asked_for_fast;  /* The last heartbeat asked it to stay close. */
	uint32_t wanted_rate; /* Its for this peer. */
	usec fast_since, fast_until, heartbeat_due;
	session_id session; /* For which `silent_from` counts. */
	bool present;       /* In the view that was last followed. */
	bool suspected;
	usec majority_suspects_since; /* By a majority, as the leader has counted; or 0. */

	session_id lease_session; /* Its promise to us. */
	usec lease_until;
	usec granted_until; /* Our promise to it. */

	struct view_version view;
	uint32_t level; /* The newest that it knows; 0 before its first heartbeat on this link. */
	bool fenced, root_ready, leads, votes, in_session;
	uint64_t room; /* Bytes free on its disk. */
	usec low_space_until;
	struct buffer *suspects, *unlinked, *open_orphans;
	struct vector has, stable;
	struct vector told_applied, told_stable;
	struct vector unusable; /* Positions of its that a takeover found it could not use. */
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
	struct contact *all;
	/* From the view, so that an edge's work does not grow with the number of edges. */
	struct peer_list voters;   /* Perhaps with this peer. */
	struct peer_list linkable; /* The others that it can have a link to. */
	usec next_round;
	bool heartbeats_due, announcing;
};

#define FAST_HEARTBEAT_INTERVAL MILLISECONDS(200)
#define SLOW_HEARTBEAT_INTERVAL SECONDS(2)
#define ROUND_TRIP_MAX SECONDS(3)

/* Make room for new members, and tell the close ones of the new view. */
void contacts_follow_view(struct contacts *contacts);
void contacts_close(struct contacts *contacts);
void contacts_tick(struct contacts *contacts);
/* Send heartbeats now rather than when they are due. */
void contacts_announce(struct contacts *contacts);
/* This peer was not running for a while, which is no sign that others were silent. */
void contacts_allow_for_stall(struct contacts *contacts, usec stall);

struct contact *contact_of(const struct contacts *contacts, peer_id other); /* NULL for a stranger. */
/* Whether `third` says that it hears `other` over a link. */
bool contact_has_link_to(const struct contacts *contacts, peer_id third, peer_id other);
void contact_link_down(struct contacts *contacts, peer_id other);
/* Whether a list of numbers from a heartbeat, which may be NULL, holds this one. */
bool contact_list_contains(const struct buffer *list, uint64_t wanted);

/* Whether every other peer that is up and holds files has applied it, of those that this one can meet. */
bool contacts_all_have(const struct contacts *contacts, struct stamp stamp);
bool contacts_have_open(const struct contacts *contacts, file_id file);
usec contacts_voter_round_trip(const struct contacts *contacts);

bool contacts_hear(const struct contacts *contacts, peer_id other);
/* What this contact has of the stream now is of no use, so it is not asked again until it has more. */
void contact_mark_unusable(struct contact *contact, stream_id stream);
void contacts_note_traffic(struct contacts *contacts, peer_id from);

#endif
