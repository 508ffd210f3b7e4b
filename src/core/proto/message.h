/* The messages that peers send each other. The slices of a decoded message point into the bytes that it was
 * decoded from. */
#ifndef COPSE_CORE_PROTO_MESSAGE_H
#define COPSE_CORE_PROTO_MESSAGE_H

#include "copse/core/platform/world.h"
#include "core/model/command.h"
#include "core/replica/record.h"

#define CHUNK (256 * KIB) /* Content is fetched in aligned parts of this size. */

/* No amount of space counts for more than this, 1 PiB, so that a sum over all members cannot overflow. */
#define SPACE_MAX ((uint64_t)1 << 50)

/* The numbers are on the wire, so a new kind goes at the end. Each names the fields of struct message that it
 * uses. */
enum message_kind {
	MESSAGE_HEARTBEAT, /* heartbeat, extra_levels */
	MESSAGE_RELAYED,   /* relayed, extra_levels: a message that goes through a third peer. */

	MESSAGE_GET_VIEW,
	MESSAGE_VIEW,     /* view */
	MESSAGE_RAFT,     /* raft */
	MESSAGE_PROPOSAL, /* proposal */

	/* These concern the tree of `stream`. Those between a parent and its child carry the `join_id`. */
	MESSAGE_ADD,   /* add: the paper's Add and ReAdd. */
	MESSAGE_PLACE, /* place: a parent has adopted the receiver, or the receiver's place has changed. */
	MESSAGE_DROP_CHILD, /* The receiver is no longer a child of the sender. */
	MESSAGE_DETACH,     /* too_deep: the sender is no longer a child of the receiver. */
	MESSAGE_REPARENT,   /* former_parent: the receiver is to become a child of the sender. */
	MESSAGE_DEMOTE,     /* A parent asks its child to move to the bottom of the tree. */
	MESSAGE_PROMOTE,    /* promotion */
	MESSAGE_RECORD,     /* record */
	MESSAGE_ACK,        /* ack */
	MESSAGE_GAP,        /* gap_after: the parent's log lacks the records after that position. */
	MESSAGE_FLUSH,      /* up_to: a root asks a shadow to make that durable. */
	MESSAGE_SYNC,       /* up_to: a peer asks the root to make that stable, and to say when it is. */
	MESSAGE_STABLE,     /* up_to: that is durable on all keepers. */
	MESSAGE_PULL,       /* pull: asks any replica for records. */
	MESSAGE_PULLED,     /* pull: follows the records that answer it. */
	MESSAGE_FOLLOW,     /* follow_counts, from a child to its parent. */
	MESSAGE_GET_CONFIRMATION, /* Asks a root which moved files its keepers have. */
	MESSAGE_CONFIRMATION,     /* confirmed_moves */
	MESSAGE_FETCH,            /* fetch */

	/* These go from an edge to its host, and carry the `subscription_id`. */
	MESSAGE_QUERY,       /* query */
	MESSAGE_UPDATES_ACK, /* updates_ack */
	MESSAGE_UNSUBSCRIBE, /* too_large. A host sends it too. */

	/* These carry the `call_id`, except for MESSAGE_WITHDRAW. */
	MESSAGE_REQUEST,    /* request */
	MESSAGE_WITHDRAW,   /* refusal.slot: the sender gives up its request in that slot. */
	MESSAGE_REFUSAL,    /* refusal */
	MESSAGE_GET_HEAD,   /* head */
	MESSAGE_HEAD,       /* head */
	MESSAGE_GET_REPORT, /* report.file */
	MESSAGE_REPORT,     /* report */

	/* These carry the `catchup_id` and `catchup`. catchup.h shows the exchange. */
	MESSAGE_GET_OFFER,
	MESSAGE_OFFER,
	MESSAGE_DIVERGED,
	MESSAGE_GET_PIECES,
	MESSAGE_PIECE,
	MESSAGE_PIECE_ACK,
	MESSAGE_CANCEL,  /* The taker gives up. */
	MESSAGE_DECLINE, /* The supplier gives up. */

	MESSAGE_FETCHED, /* fetch */

	/* These carry the `subscription_id`. edge_update.h shows the exchange. */
	MESSAGE_SUBSCRIBE, /* subscribe */
	MESSAGE_INVENTORY, /* inventory */
	MESSAGE_UPDATES,   /* updates */
	/* From level 2 on. */
	MESSAGE_PREPARE_MOVE, /* move: a file is about to move to `stream`, whose keepers are to fetch it. */
	MESSAGE_MOVE_READY,   /* move: how far the sender has got with that. */
	MESSAGE_GET_DIGESTS,  /* `call_id` and digests: asks for digests of parts of files, for a scrub. */
	MESSAGE_DIGESTS,      /* `call_id` and digests */
	MESSAGE_GET_DELTA,    /* since: asks for what has changed after that view. */
	MESSAGE_DELTA,        /* view */
	MESSAGE_GET_ROSTER, /* `call_id` and roster.after: an edge asks a member for entries of the roster. */
	MESSAGE_ROSTER,     /* `call_id` and roster */
	MESSAGE_FLEET,      /* fleet: see fleet/fleet_message.h. */
	MESSAGE_GET_BLOCK,  /* block */
	MESSAGE_BLOCK,      /* block */
	/* block: the file's content is not that. With no `file`: the sender is still fetching. */
	MESSAGE_NO_BLOCK,
	MESSAGE_HOSTED,    /* `subscription_id` and hosted */
	MESSAGE_TREE_SIZE, /* `join_id` and place, of which only `replicas` and `partials` count. */
	MESSAGE_KINDS,
};

/* How often one peer wants heartbeats from another; see cluster/neighbours.h. */
enum heartbeat_rate {
	RATE_SLOW,
	RATE_FAST,
	RATE_NEIGHBOUR, /* Fast, and with gossip. */
	RATES,
};

/* What a peer tells the others of its store, from level 2 on. Sizes are in bytes. */
struct store_report {
	/* The disk has long left a sync unfinished. This is no heartbeat then, and only says why none
	 * comes. */
	bool hung;
	usec sync_wait;       /* For how long the disk has made no progress with a sync, or 0. */
	usec flush_time;      /* The least that any of its last syncs took. */
	usec lateness;        /* For a mirror, its recent mean delay in getting what a majority has. */
	uint64_t margin;      /* As in struct disk. It is 0 only where there is no report. */
	uint64_t capacity;    /* The content that it could keep in all; 0 if that is not known. */
	uint64_t reclaimable; /* The space that compaction and eviction are about to free. */
	uint64_t volume_bytes, volume_files; /* Of all files, wherever their content is. */
	uint64_t to_fetch;                   /* Content that it is to hold, and lacks. */
	bool rebalancing;                    /* It is moving files to peers with more room. */
	uint32_t lost_files; /* The files of which it has found no good copy of some content. */
};

struct heartbeat {
	usec sent;  /* By the sender's clock. */
	usec echo;  /* The latest `sent` that came from the receiver, or 0. */
	usec delay; /* How long ago that came. */
	struct view_version view;
	uint64_t view_extra_levels; /* How far the level of that view is above the first. */
	bool in_session;            /* The sender has a session. Release 0.1.0 never says so. */
	/* A lease: the sender will not help to replace the receiver as a root, in the receiver's session
	 * `granted`, until the time `lease` has passed since `echo`. */
	session_id granted;
	usec lease;
	/* Every lease that it has granted to a peer that is down in its view has run out. */
	bool grants_ended;
	bool root_ready;           /* It has a lease, and is handing no stream over. */
	bool leads, votes;         /* It leads the council; it may vote. */
	uint32_t room_mib;         /* Free on its disk. */
	uint32_t rate;             /* enum heartbeat_rate */
	struct slice suspects;     /* The sessions of the members that it no longer hears. */
	struct slice unlinked;     /* The members that it does not hear over a link of its own. */
	struct slice open_orphans; /* Files with no name that are open there. */
	/* The sender's applied and stable positions, as stamps. Only those are listed that have changed since
	 * the last heartbeat on this link. */
	struct slice applied, stable;
	struct slice gossip;

	/* From level 2 on. */
	struct store_report store;
	struct slice undialable; /* The members whose advertised addresses do not lead to them from there. */
	uint64_t edge_index;     /* Of its view. */
	bool in_touch;           /* See leases_in_touch(). */
	bool wants_pulse;        /* The receiver is to send it a `pulse` and a `summary`. */
	bool attends;            /* It is an edge that deals with the council, and takes every view. */
	bool may_rest;           /* It has no use for this link. */
	bool resumed;            /* This route goes on from one that was at rest. */
	uint64_t messages;       /* How many it has received on this route, heartbeats aside. */
	bool has_edges;          /* It hosts edges, and `below` is how far all of them have got. */
	struct slice below;      /* Stamps, as `applied`. */
	struct slice pulse, summary;
	/* Whole messages that were not worth sending by themselves; see stream/riders.h. */
	struct slice riders;
};

/* A message that a third peer passes on between two that have no link. */
struct relayed {
	uint64_t relay_id;
	peer_id from, to;
	uint32_t lane;     /* enum lane */
	uint32_t sequence; /* How many were sent before it in the lane. */
	struct slice bytes;
};

struct raft_envelope {
	uint64_t receiver;   /* The receiver's id in libraft. */
	uint32_t generation; /* The generation of the council, as in struct view. */
	struct slice bytes;
};

struct proposal {
	struct command command;
	bool forwarded; /* It is for the leader alone, and is not passed on again. */
};

/* Asks for a place in a tree for `newcomer` and its subtree. */
struct tree_add {
	uint32_t epoch;
	peer_id newcomer;
	uint32_t size; /* The replicas in its subtree, itself included. */
	uint32_t hops;
	peer_id replaces; /* A child of the receiver that has stepped down for it, or 0. */
	bool weak, whole; /* These are as in struct tree_ack. */
	/* Earlier attempts have failed, perhaps since the chosen parents cannot reach the newcomer. */
	bool retried;
	position received, applied;
};

/* What a parent tells its child of the tree, and of the child's place in it. */
struct tree_place {
	bool bounded; /* Every node from the root down keeps the next within its window. */
	uint32_t replicas, degree;
	uint32_t partials; /* The replicas that do not hold all of the stream's content. */
	/* A change of the window spreads in numbered rounds. No node lets more than `limit` versions through
	 * in this round, and none let more than `window` through in the rounds before. */
	uint32_t window, limit, round;
	uint32_t depth;
	peer_id ancestors[DEPTH_MAX]; /* Nearest first. */
};

/* A slow node steps down, and gives its place or some of its children to the receiver. */
struct promotion {
	peer_id parent; /* The parent that the receiver is to move to, or 0 to stay. */
	uint32_t count;
	peer_id children[DEGREE_MAX]; /* The sender's children that the receiver is to adopt. */
};

/* What a node has measured lately, or 0 if unknown. All but `sending` are the worst in its subtree. */
struct load {
	usec sending; /* The transit time to its nearest child. */
	usec service; /* The service time for one record. */
	usec round_trip;
	uint64_t uplink; /* Bytes a second. */
};

/* As `filled` in struct tree_ack: the child holds the stream whole under any revision. */
#define FILLED_PERMANENTLY UINT32_MAX

/* What a child tells its parent. */
struct tree_ack {
	position received, applied, durable;
	position intact; /* The position that was durable at a time when the child lacked no content. */
	bool whole;      /* The child wants the data of every write. */
	/* If not 0, the child lacks no content, and will evict none while the stream's config has this
	 * revision. */
	uint32_t filled;
	uint32_t partials;
	/* The paper's ready acknowledgement: up to here the child's own children are within the window.
	 * While this trails `applied` the child is alive but not ready. */
	position released;
	uint32_t size, height; /* Of the child's subtree. */
	uint32_t adds;         /* How many of the Adds that the parent passed down `size` includes. */
	bool rewind;           /* The parent is to go on from `received`, whatever it has sent. */
	bool weak;             /* The child has lately had to step down, and makes a poor parent. */
	uint32_t round;        /* The latest round of the window that is in force in all its subtree. */
	usec delay;            /* How long ago the record `received` came. */
	struct load load;
	/* From level 2 on: the child is late with this stream because it lags in another. */
	bool lags_elsewhere;
};

struct pull_range {
	position after;
	bool needs_data; /* MESSAGE_PULL: a write without its data is of no use. */
	bool gap;        /* MESSAGE_PULLED: the sender's log lacks the records after `after`. */
};

/* How a search for a chunk has failed. */
enum fetch_miss {
	MISS_NONE,
	MISS_LOST,        /* Every peer that might have it has said no, or is read-only and away. */
	MISS_DOWN,        /* A peer that might have it is down or has left. */
	MISS_UNREACHABLE, /* Such a peer is out of reach, and may be back at any moment. */
	MISS_TRY_AGAIN,   /* Such a peer was busy, or has a later state of the file. */
	MISSES
};

/* A request for a chunk of content (MESSAGE_FETCH), or its answer (MESSAGE_FETCHED). */
struct fetch {
	file_id file;
	uint64_t chunk;
	/* From level 2 on, an offset in the chunk plus one: in a request, where to start, and in an answer
	 * that ends early, where to go on. Otherwise 0. */
	uint64_t part;
	bool recursive; /* In a request: a receiver that lacks the chunk is to fetch it first. */
	/* In an answer: the sender's last edit of the file, as a position in the message's stream. */
	position edited;
	uint32_t miss;     /* enum fetch_miss */
	struct slice runs; /* In an answer: the content, as cache/fetch.c encodes it. */
};

/* A range of a file within one chunk, named by the checksum that a member has found for it. */
struct block_name {
	file_id file;
	uint64_t from, to, checksum;
};

struct block_message {
	struct block_name name;
	bool from_child; /* In a request: the sender takes the receiver for its parent in the file's tree. */
	bool from_sibling; /* In a request: the receiver must get it from their parent. */
	struct slice bytes;
};

/* A sharing edge tells its host how it may be served, and which edges are below it. */
struct hosted_report {
	bool in_fleet;      /* It fetches the data of writes from other edges. */
	bool movable;       /* It may be handed over to another edge. */
	bool whole;         /* `edges` are all that there are, and not only the changes. */
	struct slice card;  /* Its own, for when it or another is handed over. */
	struct slice edges; /* Pairs of a number and whether that edge is below it. */
};

enum edge_query_kind {
	QUERY_NAME,
	QUERY_LISTING,
	QUERY_HOLES,
	QUERY_UNFOLLOW,
	QUERY_XATTR,
	QUERY_INODE,     /* Asks for a file by its id. */
	QUERY_CHECKSUMS, /* Of `count` chunks, from the chunk `cookie` on. */
	QUERY_KINDS
};

#define QUERY_CHUNKS_MAX 32

/* An edge asks its host for something that it lacks, or stops following a file. */
struct edge_query {
	uint32_t kind; /* enum edge_query_kind */
	file_id file;
	uint64_t cookie; /* Where to start: a cookie for a listing, and an offset for holes. */
	struct slice name;
	uint32_t count;
};

/* Asks a stream's root to order a change. */
struct change_request {
	uint32_t epoch, slot, attempt;
	usec timeout;       /* How much longer the sender will wait. */
	struct slice needs; /* Stamps that the sender has seen, and the root must apply first. */
	struct change change;
};

/* A root's answer to a request that it has not ordered. One that it has ordered is answered by its record. */
struct refusal {
	uint32_t slot, attempt;
	uint32_t error;     /* A positive errno, or 0: look up the root and ask again. */
	bool slowed;        /* Only flow control has delayed the request. */
	struct slice needs; /* Stamps that the root had seen, and the sender must apply first. */
};

/* Asks a root for its latest position, which the answer has in `at`. With `everywhere`, it asks instead
 * whether all peers have reached `at`, and the root answers only if they have. */
struct stream_head {
	position at;
	bool everywhere;
};

/* What one replica reports of a file, for status_survey(). */
struct file_report {
	file_id file;
	peer_id parent;
	uint64_t version;   /* 0 if the file is not there. */
	uint64_t time;      /* In a request: the microseconds within which to answer. */
	struct slice edges; /* From level 2 on: the reports of the edges at and below the sender. */
};

struct move_status {
	file_id file;
	/* The sender's last edit of the file. In an answer it is zero until all of the file is durable
	 * there. */
	struct stamp edited;
	uint64_t missing; /* In an answer: the bytes that it still lacks. */
	bool no_room;     /* In an answer: the file does not fit. */
};

/* The questions of a scrub, or their answers. */
struct digest_list {
	position round;     /* The asker's count of its requests, which the answer repeats. */
	bool with_bytes;    /* In a request: the answer is to bring the one part itself too. */
	struct slice items; /* As scrub/digests.h encodes them. */
};

struct roster_part {
	uint64_t after;       /* The entries are those with the next ids above this. */
	struct slice entries; /* Empty at the end. */
};

struct catchup_part {
	struct slice bytes;
	bool more;            /* MESSAGE_OFFER: more of the offer follows. */
	bool last;            /* MESSAGE_PIECE */
	bool history_differs; /* MESSAGE_DECLINE: the supplier's own lost records are the cause. */
};

struct subscribe {
	struct slice histories;
	bool shares; /* From level 2 on: the edge is one of the fleet. */
};

struct inventory_part {
	struct slice items;
	bool last;
};

/* A part of a batch of updates. */
struct updates_part {
	struct slice bytes;
	uint64_t inventory_parts; /* How many parts of the inventory the host had received. */
	bool last;
};

struct updates_ack {
	uint64_t bytes; /* Bytes of updates received in this subscription. */
	/* Below level 2: the stamps that those have brought the edge to, which 0.1.0 waits for. */
	struct slice applied;
};

struct message {
	uint32_t kind;    /* enum message_kind */
	stream_id stream; /* The stream that the message concerns, or 0. */
	uint64_t join_id; /* A child chooses a new one each time that it looks for a parent. */
	uint64_t call_id, catchup_id, subscription_id;
	uint64_t extra_levels; /* How many feature levels above the first the sender knows. */
	union {
		struct heartbeat heartbeat;
		struct relayed relayed;
		struct slice view;
		struct view_version since;
		struct roster_part roster;
		struct raft_envelope raft;
		struct proposal proposal;
		struct tree_add add;
		struct tree_place place;
		/* The child leaves because it lies too deep, so its parent may lie too deep as well. */
		bool too_deep;
		uint64_t former_parent; /* The node whose place the sender takes. A root sends 0. */
		struct promotion promotion;
		struct record record;
		struct tree_ack ack;
		position gap_after, up_to;
		struct pull_range pull;
		/* Files, and how many peers follow each in the sender's subtree. */
		struct slice follow_counts;
		/* An encoded vector. The keepers have the files that were moved by records up to it. */
		struct slice confirmed_moves;
		struct fetch fetch;
		struct edge_query query;
		struct updates_ack updates_ack;
		bool too_large; /* The edge has more files than the host can keep up to date. */
		struct change_request request;
		struct refusal refusal;
		struct stream_head head;
		struct file_report report;
		struct catchup_part catchup;
		struct subscribe subscribe;
		struct inventory_part inventory;
		struct updates_part updates;
		struct move_status move;
		struct digest_list digests;
		struct slice fleet;
		struct block_message block;
		struct hosted_report hosted;
	};
};

/* The newest level that the sender of a heartbeat or of a relayed message knows. */
static inline uint32_t message_sender_level(const struct message *message)
{
	return (uint32_t)LESSER(message->extra_levels, UINT32_MAX - LEVEL_1) + LEVEL_1;
}

void wire_store_report(struct wire *wire, struct store_report *report);
void wire_tree_place(struct wire *wire, struct tree_place *place);

struct buffer *message_encode(const struct message *message);
/* False if the bytes are malformed. */
bool message_decode(struct slice bytes, struct message *message);
enum lane message_lane(enum message_kind kind);

#endif
