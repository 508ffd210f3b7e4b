/* The roles of peers, and what each can do. Code asks for a capability, and does not compare roles. */
#ifndef COPSE_CORE_MODEL_ROLE_H
#define COPSE_CORE_MODEL_ROLE_H

#include <stdbool.h>
#include <stdint.h>

/* The numbers are on the wire and on the disk. */
enum role { ROLE_MIRROR, ROLE_WITNESS, ROLE_PARTIAL, ROLE_EDGE, ROLES };

struct capabilities {
	const char *name;
	bool has_files;        /* It has a replica, and its mount shows files. */
	bool in_trees;         /* It applies every record, so it can be a root, a shadow or a host. */
	bool holds_everything; /* It holds the content of every file. */
	bool has_cache;        /* It holds some content only while there is room. */
	bool needs_host;       /* It has only the names and inodes that a host sends it. */
	bool learns_streams;   /* It must first fetch a stream's content to become a shadow of it. */
	bool may_vote;
	bool listens; /* It has an address, so other peers can connect to it and relay through it. */
	bool gossips; /* It publishes gossip and passes it on. One that does not still receives it. */
};

/* `role` must be a valid enum role. */
const struct capabilities *role_capabilities(uint32_t role);

#endif
