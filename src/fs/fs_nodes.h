/* The inodes that the kernel knows, and what it may have cached of each. */
#ifndef COPSE_FS_FS_NODES_H
#define COPSE_FS_FS_NODES_H

#include "copse/core/util/base.h"
#include "fs/overwrites.h"
#include "fs/possible_sizes.h"

#include <uthash.h>

/* The recent reads of a file for the kernel's pages. */
struct fills {
	struct span span;       /* Holds them all. */
	pid_t thread;           /* That of the latest. */
	usec latest, by_others; /* Its time, and that of the latest by any other thread. */
};

struct node {
	file_id id;
	file_id stands_for;      /* The directory, if this is only a stand-in for it. */
	uint64_t lookups;        /* Replies that named it, less those that the kernel has forgotten. */
	uint32_t opens, readers; /* Handles, and those of them that can use cached pages. */
	uint32_t writers;        /* Those that can write. */
	uint32_t mappers;        /* Those that can dirty pages through a map. */
	uint32_t appenders;      /* Those that only append, and so need no size. */
	uint32_t unconfirmed;    /* Those whose opens set the kernel's size, and may not have finished. */
	uint32_t writebacks;     /* Requests that write its dirty pages, and are not answered yet. */
	uint32_t uid;            /* As the kernel was last told. */
	uint32_t edition;        /* Rises when its cached pages or listing go stale and are left there. */
	uint32_t purged;         /* The latest edition that an open is known to have cleared out. */
	bool directory : 1, regular : 1;
	bool attributes_cached : 1; /* The kernel may use them without asking. */
	bool named : 1;             /* The same for some name of it. */
	bool misnamed : 1;          /* It lost a name elsewhere and has not been looked up since. */
	bool newborn : 1;           /* The kernel may still be taking in the reply that created it. */
	bool paged : 1;             /* The kernel may have cached pages, or their writebacks. */
	uint64_t zeros_read;        /* Bytes of those pages that held only zeros, and so may be in holes. */
	uint64_t blanked;       /* The first ticket that can drop a page which a write left blank; or 0. */
	uint64_t size;          /* The largest that the kernel may believe. */
	bool shrunk;            /* The file has been found shorter than that. */
	uint64_t reach;         /* The smallest that it is likely to believe. */
	struct sizes sizes;     /* All that it can believe. */
	uint64_t true_size;     /* As last read from the replica. */
	usec truncated;         /* When that was last found to have fallen. */
	usec forced;            /* When a reply last made the kernel take a size. */
	uint64_t unnamed;       /* The ticket of the last invalidation of a name that it lost, or 0. */
	uint32_t moves, placed; /* A directory's moves elsewhere, and those that the kernel has followed. */
	pid_t mover;            /* The thread whose lookup last should have made the kernel follow. */
	usec looked_up;
	usec disturbed; /* When another peer last changed it; for a directory, its entries. */
	struct absences *absences;
	struct fills fills;
	struct request *cached_write; /* The one under way through its pages. The kernel allows no more. */
	struct overwrites overwrites;
	struct chores *chores; /* The cache's. */
	struct growth *growth;
	UT_hash_handle hh;
};

static inline file_id node_file(const struct node *node)
{
	return node->stands_for ? node->stands_for : node->id;
}

/* Whether the kernel may have this directory under a name that it has lost. */
static inline bool node_displaced(const struct node *node)
{
	return node->moves != node->placed;
}

/* Zeroed, it is empty. */
struct nodes {
	struct node *table;
};

struct node *nodes_find(const struct nodes *nodes, file_id file);
/* Find or add one. */
struct node *nodes_get(struct nodes *nodes, file_id file, uint32_t mode);
/* Free it if nothing refers to it. */
void nodes_tidy(struct nodes *nodes, struct node *node);
void nodes_clear(struct nodes *nodes);

/* Note that the kernel may remember `name` as missing from this directory. False if too many are noted. */
bool node_add_absence(struct node *directory, struct slice name);
/* Returns whether it was noted. */
bool node_remove_absence(struct node *directory, struct slice name);

#endif
