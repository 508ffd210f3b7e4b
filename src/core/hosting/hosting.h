/* A host's subscribers: the edges that it keeps up to date, which files each has been served, and the updates
 * that are queued for each. edge_update.h shows the exchange. */
#ifndef COPSE_CORE_HOSTING_HOSTING_H
#define COPSE_CORE_HOSTING_HOSTING_H

#include "core/cluster/address_book.h"
#include "core/hosting/checksums.h"
#include "core/hosting/hosted_edges.h"
#include "core/proto/edge_update.h"
#include "core/stream/history.h"

#include <bsd/sys/queue.h>

/* A part of a batch of updates that waits to be sent. */
struct queued_part {
	STAILQ_ENTRY(queued_part) link;
	struct buffer *message;
	size_t size; /* Of the updates in it. */
	usec queued_at;
};

#define SUBSCRIBERS_MAX 4096

/* What a subscriber has of a file. */
enum served_flag {
	SERVED_INODE = 1,     /* It has the inode, and is told of changes to it. */
	SERVED_FOLLOWED = 2,  /* It wants the data of the file's writes. */
	SERVED_LISTED = 4,    /* It has listed the directory, and is sent each new entry. */
	SERVED_NEEDS_PATH = 8 /* Its path may have changed, and is sent at the end of the inventory. */
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): the fields are grouped by meaning. */
struct subscriber {
	const struct env *env;
	uint64_t subscription_id;
	peer_id peer;
	UT_hash_handle hh;
	bool shares;              /* It is one of the fleet. */
	bool in_fleet, movable;   /* See struct hosted_report. */
	usec adopted_at;          /* When it was handed over to this peer, until it is heard from; else 0. */
	struct id_map below;      /* The edges that it hosts, and theirs. */
	struct id_map pathless;   /* Directories whose paths it is sent at the end of the relayed batch. */
	bool counted;             /* It is among the hosted edges. */
	bool active;              /* All of its inventory has come. */
	uint64_t inventory_parts; /* How many messages of its inventory have come. */
	struct comparison comparison; /* Of its histories with this peer's, when it subscribed. */
	struct id_map served;         /* By file: enum served_flag. */
	bool answering;               /* The updates that are being written answer a query. */
	struct wire open_part;        /* The updates that are in no queued part yet. */
	bool mid_batch;               /* The last part that was queued did not end its batch. */
	STAILQ_HEAD(, queued_part) parts;
	size_t queued; /* Bytes in `parts`. */
	/* The most that its own inventory and queries have brought `queued` to. */
	size_t queued_on_request;
	/* It needs more than this peer can give. Updates are dropped, so no further batch may end. */
	bool overrun;
	uint64_t sent, acked; /* Bytes of updates. */
	/* When it last acknowledged or had nothing outstanding, and when a batch of only positions may next
	 * go. */
	usec progressed_at, positions_due;
	/* The positions, and the `place_changes` of struct streams, that it was last sent. */
	struct vector sent_positions;
	uint64_t sent_place_changes;
	/* The round trip of updates is timed, one batch after the other. */
	uint64_t timed_to;   /* The `acked` that ends the present timing. */
	usec timed_since;    /* When that began, or 0 if none is under way. */
	uint64_t timed_from; /* `acked` when it began. */
	uint64_t allowance;  /* Bytes that may be on their way, and still be followed by data. */
};

struct hosting;
struct deferred_query;

/* How a host gets what a subscriber has asked for, if it lacks that itself. */
struct hosting_hooks {
	/* On an edge: whether it has a host. */
	bool (*is_hosted)(const struct hosting *hosting);
	/* On a member: fetch a chunk. Returns false if that has failed. */
	bool (*fetch)(struct hosting *hosting, file_id file, uint64_t chunk, bool damaged);
};

struct hosting {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct contacts *contacts;
	struct neighbours *neighbours;
	struct routes *routes;
	struct streams *streams;
	struct hosted_edges *hosted;
	struct address_book *book;
	struct checksums *checksums;
	const struct hosting_hooks *hooks;
	uint32_t degree; /* See `host_degree` of struct peer_options. */

	uint32_t count;
	struct subscriber **subscribers;
	struct subscriber *by_peer; /* A hash table of the same. */
	struct id_map too_large;    /* By peer: the edges that were dropped for having too many files. */
	file_id displaced;          /* The file whose name the current record replaces or removes, or 0. */
	/* The checksums of the current record's data, chunk by chunk, once a subscriber has needed them. */
	bool record_summed;
	uint64_t record_checksums[WRITE_MAX / CHUNK + 1];
	struct subscriber *adopting; /* That of the last UPDATE_ADOPT in the batch that is being relayed. */
	uint32_t deferred_count;
	struct deferred_query *deferred;
	uint64_t deferred_progress; /* `progress` of struct env when those were last tried. */
	usec deferred_due;
	/* No updates go out until then, or until this peer has passed its records on; or 0. */
	usec held_until;
};

/* NULL if that peer is no subscriber. */
struct subscriber *hosting_find(const struct hosting *hosting, peer_id other);
bool hosting_has(const struct hosting *hosting, peer_id other);

/* Add a subscriber that has been served nothing, and is not active. */
struct subscriber *hosting_add(struct hosting *hosting, peer_id other, uint64_t subscription_id, bool shares);
/* Count it among the hosted edges. One from below level 2 is counted when the level rises. */
void hosting_count(struct hosting *hosting, struct subscriber *subscriber);
/* Note that an edge is or is not below a subscriber. */
void hosting_set_below(struct hosting *hosting, struct subscriber *subscriber, peer_id edge, bool below);
/* Start or stop sending a subscriber the data of a file's writes. This does nothing if `other` is no
 * subscriber, or has not been served the file. */
void hosting_follow(struct hosting *hosting, peer_id other, file_id file, bool on);
/* Count the file's followers anew, so that this peer's parent learns of a change. */
void hosting_review_follows(struct hosting *hosting, file_id file);
/* How many subscribers are kept up to date with the file's content or entries. The first `room` of them go to
 * `out`. */
uint32_t hosting_followers(const struct hosting *hosting, file_id file, peer_id *out, uint32_t room);

/* Lower `below` to how far the edges of the roster that are below this peer have got. Returns whether there
 * are any. */
bool hosting_lower_to_edges(const struct hosting *hosting, struct vector *below);

/* Add an update to the subscriber's present batch. If the batch is too large, this sets `overrun` instead. */
void subscriber_send(struct subscriber *subscriber, struct edge_update update);
/* Queue the updates so far as one message. With `last`, that ends the batch. */
void subscriber_end_part(struct subscriber *subscriber, bool last);
/* The bytes of all updates in this subscription, sent or not. */
uint64_t subscriber_bytes_written(const struct subscriber *subscriber);
/* Whether the subscriber keeps up well enough to be sent the data of writes. One that does not is only told
 * which content is void. */
bool subscriber_takes_data(const struct subscriber *subscriber);
/* Whether so much waits for the subscriber that it should be sent no more than it must know. */
bool subscriber_backed_up(const struct subscriber *subscriber);

#endif
