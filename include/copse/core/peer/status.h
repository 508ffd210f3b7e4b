/* Reports on a file's replicas, on other members, and on this peer's own health. */
#ifndef COPSE_CORE_PEER_STATUS_H
#define COPSE_CORE_PEER_STATUS_H

#include "copse/core/peer/peer.h"

enum file_state { STATE_CURRENT, STATE_BEHIND, STATE_CUT_OFF, STATE_ABSENT };

/* Each field has the meaning of the file's status attribute of the same name. */
struct file_status {
	uint64_t version, epoch;
	int64_t lag; /* Or UNKNOWN. */
	uint64_t lag_bound;
	int64_t staleness_ms; /* UNKNOWN until the root has been heard since this peer started. */
	enum file_state state;
	peer_id root, parent;
	uint32_t shadow_count, child_count, depth;
	peer_id shadows[SHADOWS_MAX], children[DEGREE_MAX], ancestors[DEPTH_MAX];
	uint32_t replicas, window;
};

/* -ESTALE: this replica has no such file. */
int status_of_file(struct peer *peer, file_id file, struct file_status *status);

/* The value in force of the policy `name` (such as "degree"), as text. -ENODATA: the name is unknown, or it
 * is "root" and none is set. */
int status_of_policy(struct peer *peer, file_id file, struct slice name, char text[POLICY_TEXT_MAX]);

/* What one replica reports of a file. */
struct replica_report {
	peer_id peer, parent;
	bool held; /* False if the file has not reached it, or is absent there and has no children. */
	uint64_t version;
	char name[PEER_NAME_MAX + 1];
};

/* The call that status_survey() takes. */
struct survey {
	struct call call;
	uint32_t count;
	struct replica_report *reports; /* The result, with this peer's own. The caller frees it. */
};

/* Ask every peer in reach that has files for its report. Those that do not answer within two seconds are left
 * out, and so are edges of the roster that do not hold the file. */
void status_survey(struct peer *peer, file_id file, struct survey *survey);

/* The call that status_list_edges() takes. */
struct edge_list {
	struct call call;
	uint32_t most;        /* An edge asks for no more entries once it has so many. */
	struct roster roster; /* The result, or after an error a part of it. The caller clears it. */
};

/* Get the roster, which an edge must ask a member for. -EHOSTUNREACH: it has no host. */
void status_list_edges(struct peer *peer, struct edge_list *list);

struct member_status {
	bool heard;            /* See peer_hears(). */
	int64_t lag;           /* Records that this peer has and that one lacks, or UNKNOWN. */
	usec round_trip;       /* Or UNKNOWN. */
	int64_t level;         /* The newest that its release knows, or UNKNOWN if it has never started. */
	bool holds_level_back; /* It keeps the volume below the newest level that this peer knows. */
	/* The rest is as the member has reported it, and is 0 or false if it is not heard. */
	bool hung;           /* It is not heard, and says that this is because its disk takes no writes. */
	bool full;           /* It has no room for more content. */
	int64_t spare;       /* Its room for new content, in bytes; or UNKNOWN. */
	uint64_t to_fetch;   /* Bytes of content that it is to hold, and lacks. */
	uint64_t kept;       /* Bytes of the files that it is a keeper of, by this replica's count. */
	uint32_t lost_files; /* Files of which it has found no good copy. */
	/* A member with which it has long had no link though both are up, and one that cannot reach it at its
	 * advertised addresses. Each is 0 if there is none. */
	peer_id parted_from, undialable_from;
};

void status_of_member(struct peer *peer, peer_id other, struct member_status *status);
void status_of_edge(struct peer *peer, const struct roster_entry *edge, struct member_status *status);

/* `free` is for the policy of that file, or with 0 for the founder's. */
struct volume_space status_of_space(struct peer *peer, file_id file);

enum availability {
	AVAILABILITY_WRITABLE,
	AVAILABILITY_WAITING,    /* Writes wait for a majority or a root: see status_waits_for(). */
	AVAILABILITY_COPIED,     /* The store is a copy or old, and waits for the others to accept it. */
	AVAILABILITY_SUPERSEDED, /* Another daemon has started from a copy of this store. */
	AVAILABILITY_REMOVED,
};

struct health {
	enum availability availability;
	bool catching_up;
	uint64_t caught_up_files, caught_up_bytes; /* So far, in the present catch-up. */
	/* A short stream has fewer shadows than its policy asks for and the members could provide. */
	uint32_t streams, streams_short;
	uint32_t streams_below_min; /* Those whose keepers that are up are fewer than view_min_copies(). */
	uint64_t to_rebalance;      /* Bytes that partial peers are moving to others; 0 if none does. */
	uint64_t cached_bytes, cache_size;   /* On a partial peer or an edge. */
	uint64_t pinned_files, pinned_bytes; /* Fetched for pins since the start. */
	uint64_t repairs;                    /* How often damaged content was fetched anew since the start. */
	uint64_t served_bytes; /* Content that other peers have fetched from this one since the start. */
};

void status_of_peer(struct peer *peer, struct health *health);
/* Whether some writes wait because this member is out of reach. */
bool status_waits_for(struct peer *peer, peer_id other);
/* Whether files rooted at this member would lose synced writes if `copse recover` were run now. */
bool status_at_risk(struct peer *peer, peer_id root);

struct fleet_status {
	uint32_t size, neighbours;          /* `size` is by the last census. */
	uint64_t ring_lookups, walks_found; /* Since the start. */
	uint32_t maintained_replicas;
};

/* Returns whether this peer is a sharing edge. */
bool status_of_fleet(struct peer *peer, struct fleet_status *status);

#endif
