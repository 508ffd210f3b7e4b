/* The view: what the council has decided. It lists the members and, for each stream, the epoch, the
 * root and the shadows. Every peer keeps the newest view that it has seen.
 *
 * From level 2 on an edge is no member. It is in the roster, and has a session only while it writes. An idle
 * edge takes only the views that change something for it. */
#ifndef COPSE_CORE_MODEL_VIEW_H
#define COPSE_CORE_MODEL_VIEW_H

#include "copse/core/model/role.h"
#include "copse/core/model/roster.h"

/* Once the table is full, a newcomer takes the number of a removed member. Edges have the numbers above. */
#define MEMBERS_MAX 4096
#define EDGE_SESSIONS_MAX 4096 /* At once. */
#define REVOCATIONS_MAX 256
#define MESH_MAX_DEFAULT 16 /* See view_is_large(). */
#define STREAMS_MAX 8192
#define INVITATIONS_MAX 256 /* Open at once. */
#define SHADOWS_MAX 7
#define MIN_COPIES_MAX 4 /* The largest council survives the loss of one fewer. */
#define DEGREE_MAX 64
#define WINDOW_MAX 10000
#define DEPTH_MAX 64      /* The depth of a tree. */
#define ADDRESSES_MAX 512 /* Bytes of a member's addresses. */
#define DIGEST_SIZE 32    /* SHA-256 of an invitation's secret. */
#define VOLUME_ID_SIZE 16

#define POLICY_AUTO 0 /* As a degree or a window: the root chooses it. */

/* Feature levels. Nothing that a level brings is sent or stored until the view has that level, and from then
 * on builds that do not know it are refused. */
enum level {
	LEVEL_1 = 1, /* Release 0.1.0. */
	LEVEL_2,     /* Release 0.2.0. */
	LEVEL_NEWEST = LEVEL_2,
};

/* The shape of a stream's tree: children to a node, shadows, and the window in versions. */
struct policy {
	uint32_t degree; /* Or POLICY_AUTO. */
	uint32_t shadows;
	uint32_t window; /* Or POLICY_AUTO. */
};

/* Whether a member that is up can do its share. One that cannot gives up its roots and its place as a shadow.
 * The member itself decides this; see peer/condition.h. Below level 2 every member counts as well. */
enum condition {
	CONDITION_WELL,
	CONDITION_FULL,   /* Its disk has no room for more content. */
	CONDITION_BEHIND, /* It cannot keep up with the records, or is fetching the content that it missed. */
	CONDITION_SLOW_DISK, /* Its disk takes far longer to flush than those of the others. */
	CONDITIONS,
};

/* What a peer says of itself. */
struct profile {
	char name[PEER_NAME_MAX + 1];
	char addresses[ADDRESSES_MAX + 1]; /* HOST:PORT or [IPV6]:PORT, with commas between. */
	uint8_t key[KEY_SIZE];
	uint32_t role; /* enum role */
};

/* The rows of a view begin with `changed_at`, the index of the view that last changed them. It is 0 below
 * level 2. */
struct member {
	uint64_t changed_at;
	struct profile profile;
	uint32_t state; /* enum member_state */
	bool read_only;
	bool voter;
	/* Its store is old or a copy, so it must leave the council before it votes again. */
	bool stale_store;
	bool retiring;          /* It is to be removed, once it has left the council. */
	uint32_t incarnation;   /* How often a stale store has made it enter the council anew. */
	session_id session;     /* Its latest session, or 0 if it has never started. */
	uint64_t session_nonce; /* The peer chose it for this session. It also announces a level. */
	/* The peer draws a new one at each start, so an earlier copy of its store does not know it. */
	uint64_t store_nonce;
	uint32_t condition; /* enum condition */
	bool draining;      /* It is to be removed once other peers have taken over all that it keeps. */
};

/* The row of an edge that was a member below level 2. view_member() gives one like it for any other edge. */
#define VACANT_MEMBER ((struct member){.profile.role = ROLE_EDGE, .state = MEMBER_LEFT})

struct edge_session {
	uint64_t changed_at;
	session_id id;
	uint64_t nonce;     /* The edge chose it. */
	file_id first_file; /* The ids of the files that it makes begin here. */
	peer_id edge;
	bool down; /* The session has ended, and its leases may still run. */
};

/* An edge that was removed. It is listed while its certificate would be valid. */
struct revocation {
	uint64_t changed_at;
	uint64_t index; /* Of the view that removed it. */
	peer_id edge;
	uint8_t key[KEY_SIZE];
};

/* A certificate bears the index of its issuer's view; see cluster/certificates.h. */
struct certificate_ages {
	uint64_t valid_from, fresh_from; /* One that is valid and not fresh is renewed. */
	/* An edge that has been forgotten may have a certificate that is fresh, or one that is valid. */
	bool outlived, lapsing;
};

/* Which peers order and keep a stream. The root and the shadows are its keepers: each has every record for
 * which an fsync has returned. */
struct stream_config {
	uint64_t changed_at;
	peer_id home; /* This peer is the root whenever it can be. */
	struct policy policy;
	uint32_t epoch;
	uint32_t revision; /* Rises with every change to this config. */
	peer_id root;
	session_id root_session; /* The session in which the root was given the stream, or 0. */
	uint32_t shadow_count;
	peer_id shadows[SHADOWS_MAX];
	/* Partial peers that hold the stream's content though they are not keepers. They are about to become
	 * shadows, or were shadows and stay while the stream has too few. */
	uint32_t learner_count;
	peer_id learners[SHADOWS_MAX];

	/* The rest is 0 below level 2. */
	uint32_t group; /* Tells apart the streams of one home and policy, which differ in their shadows. */
	/* It has no files, so it has no keepers and no tree until it is needed again. */
	bool retired;
	/* The position at which it was last retired. Later roots go on from there. */
	uint64_t last_retired_at;
};

struct invitation {
	uint64_t changed_at;
	uint8_t digest[DIGEST_SIZE];
	peer_id issuer;
	uint32_t uses; /* How many more peers it admits. */
	bool expired, read_only;
	bool ephemeral; /* It admits only edges, which are forgotten when they leave. */
	uint64_t lifetime_ms;
	struct walltime issued;
};

/* What the issuer of an invitation chooses. */
struct invitation_terms {
	usec lifetime;
	uint32_t uses;
	bool read_only, ephemeral;
};

/* What is fixed when a volume is founded. */
struct volume {
	uint8_t id[VOLUME_ID_SIZE];
	struct policy policy;
	uint32_t max_lag;        /* Versions. An automatic window times the tree's height stays within it. */
	uint32_t min_copies;     /* The founder's default for that of the view. 0 stands for 1. */
	uint32_t mesh_max;       /* See view_is_large(). 0 stands for the default; only tests set another. */
	uint32_t uid, gid, mode; /* What the top directory starts with. */
	struct walltime founded;
};

/* The figures of df(1). */
struct volume_space {
	uint64_t files, bytes; /* What the volume holds, counting each file once. */
	uint64_t free;         /* The bytes that it can still take, with all their copies. */
};

struct view {
	uint32_t level;      /* enum level. It never falls. */
	uint32_t generation; /* Rises with each `copse recover`. */
	uint64_t index;      /* Rises with each command that changes the view. */
	struct volume volume;
	session_id last_session; /* The highest session that any member has been given. */
	uint32_t min_copies;     /* As set since the founding, or 0. See view_min_copies(). */
	uint32_t member_count, stream_count, invitation_count;
	struct member *members;        /* Peer n is at n - 1. */
	struct stream_config *streams; /* Stream n is at n - 1. */
	struct invitation *invitations;

	/* The rest is 0 below level 2. */
	uint64_t edge_index; /* The index of the last view that changed something for idle edges. */
	uint32_t edges_admitted;
	uint64_t edge_sessions_begun;
	file_id next_edge_file; /* For the next of those. */
	struct certificate_ages certificates;
	uint32_t edge_session_count, revocation_count;
	struct edge_session *edge_sessions;
	struct revocation *revocations;
	struct roster roster;
};

/* The state of a member or of an edge's session, and that session. An edge with none counts as having
 * left. */
struct presence {
	uint32_t state; /* enum member_state */
	session_id session;
};

/* Tells which of two views is the later. */
struct view_version {
	uint32_t generation;
	uint64_t index;
};

bool policy_equal(const struct policy *a, const struct policy *b);
bool peers_include(const peer_id *peers, uint32_t count, peer_id peer);

void wire_profile(struct wire *wire, struct profile *profile);
void wire_policy(struct wire *wire, struct policy *policy);
void wire_invitation(struct wire *wire, struct invitation *invitation);

struct buffer *view_encode(const struct view *view);
/* Whether the peer gets only its own entry of the roster: it is an edge, or was one before it was removed. */
bool view_takes_excerpt(const struct view *view, peer_id peer);
/* Encode the view for that peer. */
struct buffer *view_encode_for(const struct view *view, peer_id receiver);
struct view *view_decode(struct slice bytes); /* NULL if malformed, or of a level that is too new. */
uint32_t view_level_of(struct slice bytes);   /* Works for a view of any level. */
struct view *view_copy(const struct view *view);
void view_free(struct view *view);

struct view_version view_version_of(const struct view *view);
/* The earliest version that has all of this view that matters to an idle edge. */
struct view_version view_version_for_edges(const struct view *view);
/* Whether `version` is the same as `other`, or later. */
bool view_version_reaches(struct view_version version, struct view_version other);
/* Whether `later` can have come from `earlier` by decisions of the same volume's council. */
bool view_descends_from(const struct view *later, const struct view *earlier);
/* How many streams, counting from the first, have the same home and policy in both. */
uint32_t view_count_shared_streams(const struct view *a, const struct view *b);
/* Whether a recovery can have made `later`, either from `earlier` or from a view before it that already had
 * `member`. */
bool view_recovers(const struct view *later, const struct view *earlier, peer_id member);

/* These return NULL, or 0, for what does not exist. */
struct member *view_member(const struct view *view, peer_id peer); /* See also VACANT_MEMBER. */
struct edge_session *view_edge_session(const struct view *view, peer_id edge);
const struct edge_session *view_find_edge_session(const struct view *view, session_id session);
struct stream_config *view_stream_config(const struct view *view, stream_id stream);
/* These three cover the roster too. */
peer_id view_find_key(const struct view *view, const uint8_t key[KEY_SIZE]);
peer_id view_find_name(const struct view *view, const char *name); /* Not among the removed. */
const char *view_name(const struct view *view, peer_id peer);      /* "" for nobody. */
stream_id view_find_stream(const struct view *view, peer_id home, const struct policy *policy,
			   uint32_t group);

/* Whether the number is that of an edge outside the table of members, which need not be in the roster. */
bool view_is_edge(const struct view *view, peer_id peer);
/* These are for members and edges alike, and for any number. */
struct presence view_presence(const struct view *view, peer_id peer);
bool view_is_read_only(const struct view *view, peer_id peer);
bool view_is_revoked(const struct view *view, peer_id peer);
/* The name, role and key of a peer that the view lists, and a member's addresses. */
struct profile view_profile(const struct view *view, peer_id peer);
/* On a member: whether the edge was admitted, and has since been removed or forgotten. */
bool view_edge_is_gone(const struct view *view, peer_id edge);
/* The newest session of any edge. Those of edges are numbered above all those of members. */
session_id view_last_edge_session(const struct view *view);
/* Whether the session is not newer than the view. */
bool view_knows_session(const struct view *view, session_id session);
void view_expire_invitations_of(struct view *view, peer_id issuer);

/* Whether there are more members than `mesh_max`. They then link only on demand, only those that need a lease
 * have one, and a member has a stream only while it has files. */
bool view_is_large(const struct view *view);

bool member_vacant(const struct member *member);
bool member_present(const struct member *member);  /* Up or leaving. */
bool member_gone(const struct member *member);     /* Down or removed. */
bool member_in_trees(const struct member *member); /* A mirror or a partial peer: it gets every record. */
bool member_may_keep(const struct member *member); /* It can be a root or a shadow. */
bool member_may_vote(const struct member *member);
/* It may vote, and is up or down: it is not stopping, stopped or removed. */
bool member_staying(const struct member *member);
/* Whether a recovery removes the member if it is out of reach. One that can neither vote nor be a keeper
 * cannot go on as a second volume, so it stays unless it was already being removed. */
bool member_removed_if_lost(const struct member *member);

/* What the role of a member can do. The member must exist. */
const struct capabilities *view_role(const struct view *view, peer_id member);
/* Whether two members can have a link. Edges that are members have no address, so two of them cannot. */
bool view_may_link(const struct view *view, peer_id a, peer_id b);
/* Whether the peer is up, and can be a root or a shadow. */
bool view_may_keep(const struct view *view, peer_id peer);
/* Whether it is also well and is not being drained, so that it may be given more to keep. */
bool view_is_fit(const struct view *view, peer_id peer);
/* Whether the peer is present, and in this session. */
bool view_session_current(const struct view *view, peer_id peer, session_id session);
/* A session that is newer than the view is neither current nor ended. */
bool view_session_ended(const struct view *view, peer_id peer, session_id session);

bool config_has_shadow(const struct stream_config *config, peer_id peer);
bool config_has_learner(const struct stream_config *config, peer_id peer);
/* Whether the peer is the root or a shadow. A retired stream has neither. */
bool config_has_keeper(const struct stream_config *config, peer_id peer);
bool config_kept_only_by(const struct stream_config *config, peer_id peer);
/* Whether the peer is to hold all of the stream's content. */
bool view_holds_whole(const struct view *view, const struct stream_config *config, peer_id peer);
/* Whether the peer is sent the data of the stream's writes. One that is behind holds the stream whole, but
 * fetches its content as fast as it can. */
bool view_takes_data(const struct view *view, const struct stream_config *config, peer_id peer);
/* Whether the stream's window does not wait for the peer, since that is unwell. */
bool view_cut_off(const struct view *view, const struct stream_config *config, peer_id peer);
/* The number of shadows that the stream is to have, if there are enough members. */
uint32_t view_shadows_asked(const struct view *view, const struct policy *policy);
/* No fsync succeeds with fewer keepers than this. */
uint32_t view_min_copies(const struct view *view);
bool view_has_min_copies(const struct view *view, const struct stream_config *config);
/* Whether the stream's root is present, in the session that it was given the stream in. */
bool view_root_present(const struct view *view, const struct stream_config *config);

uint32_t view_count_possible_keepers(const struct view *view);
/* The members that can be keepers whenever they are up, and are not being removed. */
uint32_t view_count_keeping_members(const struct view *view);
/* Whether the peer is a keeper or a learner of any stream. */
bool view_has_duties(const struct view *view, peer_id peer);
uint32_t view_count_voters(const struct view *view);
/* The most voters that the volume's policy calls for, however many members there are. */
uint32_t view_voters_max(const struct view *view);
/* The number of voters that clean stops must leave, so that any peers which make up view_min_copies() can
 * have a majority again. */
uint32_t view_voters_min(const struct view *view);
/* The largest odd number of voters, up to view_voters_max(), that the staying members can provide. */
uint32_t view_voters_wanted(const struct view *view);

#endif
