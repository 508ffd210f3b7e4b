/* How stale a replica is. A root gossips the head of its stream whenever that has moved. Every peer but an
 * edge also gossips a keepalive with each round of heartbeats, which says that its heads were no further at
 * that time. Gossip carries an upper bound on each update's age, so this needs no clocks that agree. */
#ifndef COPSE_CORE_STREAM_FRESHNESS_H
#define COPSE_CORE_STREAM_FRESHNESS_H

#include "copse/core/model/change.h"

struct stream;
struct streams;

struct freshness {
	usec at; /* When this replica last had all that the root had; 0 if never. */
	/* Each says that the root had no more than `head` at the time `asked`. `newest` is the latest such
	 * report. `oldest` is an earlier one, kept until this replica reaches it, so that `at` advances even
	 * if the replica never reaches the newest. */
	struct {
		usec asked;
		position head;
	} oldest, newest;
	struct buffer *head_versions; /* The gossiped head, with the versions of lately changed files. */
};

/* Gossip the heads that have moved, of the streams whose root this peer is, and a keepalive. */
void freshness_publish(struct streams *streams);
/* Take in the heads that gossip has brought from `origin`. */
void freshness_learn(struct streams *streams, peer_id origin);
/* Advance `at` as far as the applied records allow. */
void freshness_update(struct stream *stream);
/* Set `*version` to the file's version in the root's gossip, or to 0 if this replica is not behind or the
 * file is not listed. Returns false if the list may leave out changes that this replica lacks. */
bool freshness_newest_version(const struct stream *stream, file_id file, uint64_t *version);

#endif
