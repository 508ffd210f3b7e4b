/* How stale a replica is. A root gossips the head of its stream whenever that has moved. For a while after
 * that, and below level 2 always, it also gossips a keepalive with each round of heartbeats, which says that
 * its heads were no further at that time. Its own heartbeats say the same, and pulses pass that on; see
 * pulse.h. All of these carry an upper bound on their age, so this needs no clocks that agree. */
#ifndef COPSE_CORE_STREAM_FRESHNESS_H
#define COPSE_CORE_STREAM_FRESHNESS_H

#include "copse/core/model/change.h"

struct stream;
struct streams;

struct contact;

/* The root had no more than `head` at the time `asked`. */
struct head_report {
	usec asked;
	position head;
};

struct freshness {
	usec at; /* When this replica last had all that the root had; 0 if never. */
	/* `oldest` is kept until this replica reaches it, so that `at` advances even if the replica never
	 * reaches the newest. */
	struct head_report oldest, newest;
	struct buffer *head_versions; /* The gossiped head, with the versions of lately changed files. */
};

/* Gossip the heads that have moved, of the streams whose root this peer is, and a keepalive. */
void freshness_publish(struct streams *streams);
/* Take in the heads that gossip has brought from `origin`. */
void freshness_learn(struct streams *streams, peer_id origin);
/* Take in the heads of the streams whose root has just sent a heartbeat, at `sent` or later. */
void freshness_hear_root(struct streams *streams, const struct contact *root, usec sent);
void freshness_learn_head(struct stream *stream, position head, usec asked);
/* Keep a gossiped head for its list of versions, unless a later one is here. */
void freshness_learn_versions(struct stream *stream, struct buffer *value);
/* The position of that head, or 0. */
position freshness_listed_head(const struct stream *stream);
/* On a member: ask more peers for pulses if what is known of some root is getting old. */
void freshness_tick(struct streams *streams);
/* Advance `at` as far as the applied records allow. */
void freshness_update(struct stream *stream);
/* Set `*version` to the file's version in the root's gossip, or to 0 if this replica is not behind or the
 * file is not listed. Returns false if the list may leave out changes that this replica lacks. */
bool freshness_newest_version(const struct stream *stream, file_id file, uint64_t *version);

#endif
