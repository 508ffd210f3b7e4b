/* What a peer can tell of a file's replicas, of other peers, and of its own health. */
#ifndef COPSE_CORE_PEER_STATUS_H
#define COPSE_CORE_PEER_STATUS_H

#include "copse/core/peer/peer.h"

enum file_state { STATE_CURRENT, STATE_BEHIND, STATE_CUT_OFF, STATE_ABSENT };

/* The status attributes of the same names. */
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

int status_of_file(struct peer *peer, file_id file, struct file_status *status);

/* The value in force of the policy `name` (such as "degree"), as text; -ENODATA for an unknown name. */
int status_of_policy(struct peer *peer, file_id file, struct slice name, char text[POLICY_TEXT_MAX]);

/* One replica's own account of a file. */
struct replica_report {
	peer_id peer, parent;
	bool held; /* False if the file has not reached it, or is absent there. */
	uint64_t version;
};

struct survey {
	struct call call;
	uint32_t count;
	struct replica_report *reports; /* Result, this peer's included; the caller frees it. */
};

/* Ask every peer in reach that holds files. Those that do not answer within two seconds are left out. */
void status_survey(struct peer *peer, file_id file, struct survey *survey);

struct member_status {
	bool heard;
	int64_t lag;           /* Records that this peer has and that one lacks, or UNKNOWN. */
	usec round_trip;       /* Or UNKNOWN. */
	int64_t level;         /* The newest that its release knows; UNKNOWN if it has never started. */
	bool holds_level_back; /* From the newest that this peer knows. */
};

void status_of_member(struct peer *peer, peer_id other, struct member_status *status);

enum availability {
	AVAILABILITY_WRITABLE,
	AVAILABILITY_WAITING,    /* For a majority, or for some root: see status_waits_for(). */
	AVAILABILITY_COPIED,     /* The store is a copy or old, and waits for the others to take it back. */
	AVAILABILITY_SUPERSEDED, /* Another daemon has started from a copy of this store. */
	AVAILABILITY_REMOVED,
};

struct health {
	enum availability availability;
	bool catching_up;
	uint64_t caught_up_files, caught_up_bytes; /* So far, in the present catch-up. */
	uint32_t streams, streams_short;           /* Short: with fewer shadows than the members allow. */
	uint64_t cached_bytes, cache_size;         /* On a partial peer or an edge. */
	uint64_t pinned_files, pinned_bytes;       /* Fetched for pins since the start. */
	uint64_t repairs;                          /* Of damaged content, since the start. */
};

void status_of_peer(struct peer *peer, struct health *health);
/* Whether some writes wait because this member is out of reach. */
bool status_waits_for(struct peer *peer, peer_id other);
/* Whether files rooted at this member would lose synced writes if `copse recover` were run now. */
bool status_at_risk(struct peer *peer, peer_id root);

#endif
