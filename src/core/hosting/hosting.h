/* A host's subscribers: the edges that it keeps up to date, which files each has been served, and the updates
 * that are queued for each. edge_update.h shows the exchange. */
#ifndef COPSE_CORE_HOSTING_HOSTING_H
#define COPSE_CORE_HOSTING_HOSTING_H

#include "core/proto/edge_update.h"
#include "core/stream/history.h"

#include <bsd/sys/queue.h>

struct queued_part {
	STAILQ_ENTRY(queued_part) link;
	struct buffer *message;
	size_t size; /* Of its tidings. */
};

#define SUBSCRIBERS_MAX 256

enum served_flag {
	SERVED_INODE = 1,
	SERVED_FOLLOWED = 2,
	SERVED_LISTED = 4,
	SERVED_NEEDS_PATH = 8 /* Its path is owed. */
};

struct subscriber {
	const struct env *env;
	uint64_t subscription_id;
	peer_id peer;
	bool active;              /* All of its holdings have come. */
	uint64_t inventory_parts; /* Messages of them. */
	struct comparison comparison;
	struct id_map served; /* enum served_flag */
	bool answering;       /* For the tidings that are being written. */
	struct wire open_part;
	bool mid_batch; /* A piece has been sealed that is not a bulletin's last. */
	STAILQ_HEAD(, queued_part) parts;
	size_t queued;
	size_t queued_on_request; /* The most that its own holdings and inquiries have brought `queued` to. */
	bool overrun;             /* A tiding was dropped for lack of room, so no further bulletin may end. */
	uint64_t sent, acked;     /* Bytes. */
	usec progressed_at, positions_due;
	struct vector sent_positions;
	uint64_t sent_place_changes;
	/* The window waits from `released` on, while that is before the last record that it is `owed`. */
	struct vector must_ack, released;
};

struct hosting {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct contacts *contacts;
	struct neighbours *neighbours;
	struct routes *routes;
	struct streams *streams;

	uint32_t count;
	struct subscriber *subscribers[SUBSCRIBERS_MAX];
	struct id_map too_large; /* By peer: the edges that were sent away for holding too many files. */
	file_id displaced;       /* The file that had the name of the record which is being applied. */
};

bool hosting_has(const struct hosting *hosting, peer_id other);
void hosting_follow(struct hosting *hosting, peer_id other, file_id file, bool on);
/* How many guests are kept up with the file's content or entries. The first `room` of them go to `out`. */
uint32_t hosting_followers(const struct hosting *hosting, file_id file, peer_id *out, uint32_t room);
void subscriber_send(struct subscriber *subscriber, struct edge_update update);
/* The bytes of all tidings in this stay, sent or not. */
uint64_t subscriber_bytes_written(const struct subscriber *subscriber);
/* Whether so much waits for the guest that it should be told no more than it must know. */
bool subscriber_backed_up(const struct subscriber *subscriber);

struct subscriber *hosting_find(const struct hosting *hosting, peer_id other);
void subscriber_end_part(struct subscriber *subscriber, bool last);
void hosting_review_follows(struct hosting *hosting, file_id file);

#endif
