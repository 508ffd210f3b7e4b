/* Records, and applying them to a replica. A record is a change as its root ordered it. Applying one has the
 * same effect on every replica, and touches only files that are rooted in its stream, apart from the counting
 * of names. */
#ifndef COPSE_CORE_REPLICA_RECORD_H
#define COPSE_CORE_REPLICA_RECORD_H

#include "core/replica/replica_state.h"

#define SLOTS 256 /* Requests that one peer may have on their way. */
#define BLOBS_MAX (WRITE_MAX / DISK_BLOB_MAX)

/* Identifies a request that was sent to a root. The replica keeps the last number that each slot brought to
 * each stream, so that a request takes effect once however often it is sent. */
struct request_id {
	peer_id peer; /* 0 for a change that was never sent. */
	uint32_t slot;
	uint64_t number;
};

struct record {
	struct stamp stamp;
	position previous; /* Of the record before it in the stream. */
	struct walltime time;
	uint64_t rank; /* For a change of names; see struct naming. */
	struct request_id request;
	/* Stamps in other streams that must be applied first, beyond those that earlier records needed. */
	struct slice needs;
	struct change change;
};

/* What a stream's log keeps of a record's effect. */
struct effect {
	uint64_t version, other_version; /* The new versions of `file`, and of `from` in a rename. */
	uint32_t blob_count;
	struct blob blobs[BLOBS_MAX]; /* Where the data of a write went. */
};

void wire_record(struct wire *wire, struct record *record);
/* Make a write metadata-only. */
void record_strip_data(struct record *record);
/* Apply a record. One for a file that this replica lacks does nothing: the file was reclaimed, or it was made
 * by a record that was lost with its root. */
void record_apply(struct replica *replica, const struct record *record, struct effect *effect);

void wire_request_id(struct wire *wire, struct request_id *id);
/* Whether this request is the last that came to the stream through its slot. */
bool request_id_used(struct replica *replica, stream_id stream, const struct request_id *id);
/* Note that the request has taken effect in the stream. */
void request_id_record(struct replica *replica, stream_id stream, const struct request_id *id);
/* Advance `id` to the first used slot of its peer, from its own slot on, and fill in that slot's last number.
 * False if there is none. */
bool request_id_next_used(struct replica *replica, stream_id stream, struct request_id *id);

#endif
