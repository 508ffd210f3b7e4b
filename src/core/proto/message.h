/* All that peers say to each other. Slices of a decoded message point into its bytes. */
#ifndef COPSE_CORE_PROTO_MESSAGE_H
#define COPSE_CORE_PROTO_MESSAGE_H

#include "copse/core/platform/world.h"
#include "core/model/command.h"
#include "core/replica/record.h"

enum message_kind {
	/* In these two, `at` is the number of levels above the first that the sender knows. */
	MESSAGE_HEARTBEAT, /* `number`: the same for its view. `flag` if it knows one and has a session. */
	MESSAGE_RELAYED,   /* A message on a detour, which `number` names. */

	MESSAGE_GET_VIEW,
	MESSAGE_VIEW, /* `bytes` */
	MESSAGE_RAFT, /* `number` is the receiver's id in libraft. */
	MESSAGE_PROPOSAL,

	/* In a tree, `number` is chosen by the child each time that it looks for a parent. */
	MESSAGE_ADD,        /* The paper's Add and ReAdd. `at` is what the newcomer has received. */
	MESSAGE_PLACE,      /* To a child: you are adopted, or your place has changed. */
	MESSAGE_DROP_CHILD, /* To a child. */
	MESSAGE_DETACH,     /* To a parent; `flag` if the child is too deep, as the parent may be. */
	MESSAGE_REPARENT,   /* From a root that needs a shadow, or a node that takes over from the parent
			     `number`. */
	MESSAGE_DEMOTE,     /* To a child: step down. */
	MESSAGE_PROMOTE,    /* To a child. */
	MESSAGE_RECORD,
	MESSAGE_ACK,    /* To a parent. `at` is what the child has received. */
	MESSAGE_GAP,    /* To a child: my log does not go on from `at`. */
	MESSAGE_FLUSH,  /* To a shadow: make `at` durable. */
	MESSAGE_SYNC,   /* To a root: make `at` stable, and say so. */
	MESSAGE_STABLE, /* `at` is durable on all keepers. */
	MESSAGE_PULL,   /* To any replica: send what follows `at`; with `flag`, no hollow writes. */
	MESSAGE_PULLED, /* That is all for now; `flag` if my log does not go on from there. */
	MESSAGE_FOLLOW, /* To a parent: `bytes` has files, and how many follow each in my subtree. */
	MESSAGE_GET_CONFIRMATION, /* To a root. */
	MESSAGE_CONFIRMATION,     /* The keepers have the files that arrived by the positions in `bytes`. */
	MESSAGE_FETCH,            /* With `flag`, get it if you lack it. */

	/* From an edge to its host, in the stay that `number` names; see hosting.h. */
	MESSAGE_QUERY,
	MESSAGE_UPDATES_ACK, /* For `at` bytes of bulletins, which have brought it to the stamps in `bytes`.
			      */
	MESSAGE_UNSUBSCRIBE, /* Also from the host, with `flag` if the edge holds too much for it. */

	/* `number` names the request. */
	MESSAGE_REQUEST,
	MESSAGE_WITHDRAW,
	MESSAGE_REFUSAL, /* `flag` if only flow control held it up. */

	MESSAGE_GET_HEAD, /* `number` names the question. With `flag`: do all peers have `at`? */
	MESSAGE_HEAD,     /* The root had accepted up to `at`. With `flag`: they do. */
	MESSAGE_GET_REPORT,
	MESSAGE_REPORT,

	/* A catch-up, which `number` names; see transfer.h. */
	MESSAGE_GET_OFFER,
	MESSAGE_OFFER,      /* `bytes`; `flag` if more of it follows. */
	MESSAGE_DIVERGED,   /* `bytes` */
	MESSAGE_GET_PIECES, /* `bytes` */
	MESSAGE_PIECE,      /* `bytes`; `flag` on the last. */
	MESSAGE_PIECE_ACK,
	MESSAGE_CANCEL,    /* To the supplier. */
	MESSAGE_DECLINE,   /* From it; `flag` if its history stands in the way. */
	MESSAGE_FETCHED,   /* `stream` and `at` stamp the file's last edit at the sender. */
	MESSAGE_SUBSCRIBE, /* From an edge, with its histories in `bytes`. */
	MESSAGE_INVENTORY, /* `bytes`; `flag` on the last. */
	MESSAGE_UPDATES,   /* A piece of one in `bytes`, after `at` holdings; `flag` on its last. */
	MESSAGE_KINDS,
};

/* Says which of two views is the later. */
struct view_version {
	uint32_t generation;
	uint64_t index;
};

/* How closely one peer wants to keep in touch with another; see neighbours.c. */
enum heartbeat_rate { RATE_SLOW, RATE_FAST, RATE_NEIGHBOUR };

struct heartbeat {
	usec sent;  /* By the sender's clock. */
	usec echo;  /* The latest `sent` that came from the receiver, or 0. */
	usec delay; /* How long ago that came. */
	struct view_version view;
	/* The sender will not help to replace the receiver as a root, in this session, until `lease`
	 * after `echo`. */
	session_id granted;
	usec lease;
	bool fenced;     /* It has no such promise running to a peer that is down in its view. */
	bool root_ready; /* It has a lease, and is handing no stream over. */
	bool leads, votes;
	uint32_t room_mib;         /* Free on its disk. */
	uint32_t rate;             /* enum heartbeat_rate */
	struct slice suspects;     /* The sessions of members that it has lost touch with. */
	struct slice unlinked;     /* The members that it does not hear over a link of its own. */
	struct slice open_orphans; /* Files with no name that are open there. */
	/* Stamps, for streams in which these have changed since the last heartbeat on this link. */
	struct slice applied, stable;
	struct slice gossip;
};

struct parcel {
	peer_id from, to;
	uint32_t lane;  /* enum lane */
	uint32_t count; /* Of those sent before it in the lane. */
	struct slice bytes;
};

struct tree_add {
	uint32_t epoch;
	peer_id newcomer;
	uint32_t size; /* Its subtree, itself included. */
	uint32_t hops;
	peer_id replaces; /* A child of the receiver that has stepped down for it, or 0. */
	bool weak, whole;
	position applied;
};

struct tree_place {
	bool bounded; /* Every edge from the root to the child keeps to the window. */
	uint32_t replicas, degree;
	uint32_t partials; /* The replicas that do not hold all of the stream's content. */
	/* No node lets more than `limit` versions through, and none more than `window` in the rounds before.
	 */
	uint32_t window, limit, round;
	uint32_t depth;
	peer_id ancestors[DEPTH_MAX]; /* Nearest first. */
};

struct promotion {
	peer_id parent; /* To move to, or 0 to stay. */
	uint32_t count;
	peer_id children[DEGREE_MAX]; /* Children of the sender to adopt. */
};

/* What a node has measured lately, or 0. All but the first are the worst in its subtree. */
struct load {
	usec sending; /* The transit to its nearest child. */
	usec service; /* For one record. */
	usec round_trip;
	uint64_t uplink; /* Bytes a second. */
};

struct tree_ack {
	position applied, durable;
	position intact; /* Durable, at a time when it lacked no content. */
	bool whole;      /* It takes no hollow writes. */
	/* It lacks no content, and will evict none while the charter has this revision. 0 if that is not so.
	 */
	uint32_t filled;
	uint32_t partials;
	/* The paper's ready acknowledgement: up to here the child's own children are within the window.
	 * While this trails `applied` the child is alive but not ready. */
	position released;
	uint32_t size, height;
	uint32_t adds;  /* Those that the parent passed down, which `size` takes into account. */
	bool rewind;    /* Go on from `at`, whatever was sent. */
	bool weak;      /* It has lately had to step down, and makes a poor parent. */
	uint32_t round; /* The latest of the window's that is in force in all its subtree. */
	usec delay;     /* Since `at` came. */
	struct load load;
};

#define FILLED_FOR_GOOD UINT32_MAX

struct fetch {
	file_id file;
	uint64_t chunk;
	uint32_t miss; /* enum fetch_miss */
	struct slice runs;
};

enum edge_query_kind { QUERY_NAME, QUERY_LISTING, QUERY_HOLES, QUERY_UNFOLLOW, QUERY_XATTR };

struct edge_query {
	uint32_t kind; /* enum edge_query_kind */
	file_id file;
	uint64_t cookie; /* Or the offset, to list from. */
	struct slice name;
};

struct change_request {
	uint32_t epoch, slot, attempt;
	usec patience;
	struct slice needs; /* Stamps that the sender has seen. */
	struct change change;
};

struct refusal {
	uint32_t slot, attempt;
	uint32_t error;     /* Or 0: look up the root and ask again. */
	struct slice needs; /* Stamps that the root had seen. */
};

struct message {
	uint32_t kind; /* enum message_kind */
	stream_id stream;
	uint64_t number;
	position at;
	bool flag;
	union {
		struct slice bytes;
		struct heartbeat heartbeat;
		struct parcel parcel;
		struct {
			uint32_t generation;
			struct slice bytes;
		} ballot;
		struct command command; /* `flag` if it has been passed on. */
		struct tree_add add;
		struct tree_place place;
		struct promotion promotion;
		struct record record;
		struct tree_ack ack;
		struct change_request request;
		struct fetch fetch;
		struct edge_query query;
		struct refusal refusal; /* Of a withdrawal, only the slot. */
		struct {
			file_id file;
			peer_id parent;
			uint64_t version; /* 0 if it is not held. */
		} sighting;
	};
};

/* The newest level that the sender of a heartbeat or a parcel knows. */
static inline uint32_t message_sender_level(const struct message *message)
{
	return (uint32_t)LESSER(message->at, UINT32_MAX - LEVEL_1) + LEVEL_1;
}

void wire_tree_place(struct wire *wire, struct tree_place *place);

struct buffer *message_encode(const struct message *message);
bool message_decode(struct slice bytes, struct message *message);
enum lane message_lane(enum message_kind kind);

#endif
