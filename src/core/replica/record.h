/* A record is a change as its root ordered it. Applying one has the same effect on every replica, and
 * touches only files that are rooted in its stream, apart from the counting of names. */
#ifndef COPSE_CORE_REPLICA_RECORD_H
#define COPSE_CORE_REPLICA_RECORD_H

#include "core/replica/replica_state.h"

#define SLOTS 256 /* Requests that one peer may have on their way. */
#define BLOBS_MAX (WRITE_MAX / DISK_BLOB_MAX)

/* Names a forwarded request. The replica keeps the last number that each slot brought to each stream,
 * so that a request takes effect once however often it is sent. */
struct request_id {
	peer_id peer; /* 0 for a change that was never sent. */
	uint32_t slot;
	uint64_t number;
};

struct record {
	struct stamp stamp;
	position previous;
	struct walltime time;
	uint64_t rank; /* Of its naming. */
	struct request_id request;
	struct slice needs; /* Stamps in other streams that come first, beyond those of earlier records. */
	struct change change;
};

/* What a log keeps of a record's effect. */
struct effect {
	uint64_t version, other_version; /* Of `file`, and of `from` in a rename. */
	uint32_t blob_count;
	struct blob blobs[BLOBS_MAX]; /* Hold the data of a write. */
};

void wire_request_id(struct wire *wire, struct request_id *id);
void wire_record(struct wire *wire, struct record *record);
/* Take the data out of a write. */
void record_strip_data(struct record *record);

/* A record for a file that this replica lacks does nothing: the file was reclaimed, or it was made by
 * a record that was lost with its root. */
void record_apply(struct replica *replica, const struct record *record, struct effect *effect);

bool request_id_used(struct replica *replica, stream_id stream, const struct request_id *id);
void request_id_record(struct replica *replica, stream_id stream, const struct request_id *id);
/* Move on to the first of its peer's slots that has been used, from its own on. */
bool request_id_next_used(struct replica *replica, stream_id stream, struct request_id *id);

#endif
