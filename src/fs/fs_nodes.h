/* The inodes that the kernel knows, and what it may have cached of each. */
#ifndef COPSE_FS_FS_NODES_H
#define COPSE_FS_FS_NODES_H

#include "copse/core/util/base.h"
#include "fs/overwrites.h"
#include "fs/possible_sizes.h"

#include <uthash.h>

/* The recent reads of a file for the kernel's pages. */
struct page_reads {
	struct span span;       /* Holds them all. */
	pid_t thread;           /* That of the latest. */
	usec latest, by_others; /* Its time, and that of the latest by any other thread. */
};

struct fs_node {
	file_id id;
	file_id proxy_for;          /* The directory, if this is only a stand-in for it. */
	uint64_t lookups;           /* Replies that named it, less those that the kernel has forgotten. */
	uint32_t opens, readers;    /* Handles, and those of them that can use cached pages. */
	uint32_t writers;           /* Those that can write. */
	uint32_t mappers;           /* Those that can dirty pages through a map. */
	uint32_t appenders;         /* Those that only append, and so need no size. */
	uint32_t unconfirmed_opens; /* Those whose opens set the kernel's size, and may not have finished. */
	uint32_t writebacks;        /* Requests that write its dirty pages, and are not answered yet. */
	uint32_t uid;               /* As the kernel was last told. */
	uint32_t cache_generation;  /* Rises when its cached pages or listing go stale and are left there. */
	uint32_t purged_generation; /* The latest edition that an open is known to have cleared out. */
	bool directory : 1, regular : 1;
	bool attributes_cached : 1; /* The kernel may use them without asking. */
	bool name_cached : 1;       /* The same for some name of it. */
	bool lost_name : 1;         /* It lost a name elsewhere and has not been looked up since. */
	bool just_created : 1;      /* The kernel may still be taking in the reply that created it. */
	bool pages_cached : 1;      /* The kernel may have cached pages, or their writebacks. */
	uint64_t zeros_read;        /* Bytes of those pages that held only zeros, and so may be in holes. */
	uint64_t
		blank_page_ticket; /* The first ticket that can drop a page which a write left blank; or 0. */
	uint64_t kernel_size_max;  /* The largest that the kernel may believe. */
	bool shrunk;               /* The file has been found shorter than that. */
	uint64_t kernel_size_min;  /* The smallest that it is likely to believe. */
	struct possible_sizes sizes; /* All that it can believe. */
	uint64_t true_size;          /* As last read from the replica. */
	usec truncated_at;           /* When that was last found to have fallen. */
	usec size_forced_at;         /* When a reply last made the kernel take a size. */
	uint64_t lost_name_ticket;   /* The ticket of the last invalidation of a name that it lost, or 0. */
	uint32_t moves,
		moves_followed; /* A directory's moves elsewhere, and those that the kernel has followed. */
	pid_t moving_thread;    /* The thread whose lookup last should have made the kernel follow. */
	usec looked_up_at;
	usec remote_change_at; /* When another peer last changed it; for a directory, its entries. */
	struct negative_entries *negative_entries;
	struct page_reads page_reads;
	struct fs_request *cached_write; /* The one under way through its pages. The kernel allows no more. */
	struct overwrites overwrites;
	struct invalidations *invalidations; /* The cache's. */
	struct growth *growth;
	UT_hash_handle hh;
};

static inline file_id fs_node_file(const struct fs_node *node)
{
	return node->proxy_for ? node->proxy_for : node->id;
}

/* Whether the kernel may have this directory under a name that it has lost. */
static inline bool fs_node_move_pending(const struct fs_node *node)
{
	return node->moves != node->moves_followed;
}

/* Zeroed, it is empty. */
struct fs_nodes {
	struct fs_node *table;
};

struct fs_node *fs_nodes_find(const struct fs_nodes *nodes, file_id file);
/* Find or add one. */
struct fs_node *fs_nodes_get(struct fs_nodes *nodes, file_id file, uint32_t mode);
/* Free it if nothing refers to it. */
void fs_nodes_free_if_unused(struct fs_nodes *nodes, struct fs_node *node);
void fs_nodes_clear(struct fs_nodes *nodes);

/* Note that the kernel may remember `name` as missing from this directory. False if too many are noted. */
bool fs_node_add_negative_entry(struct fs_node *directory, struct slice name);
/* Returns whether it was noted. */
bool fs_node_remove_negative_entry(struct fs_node *directory, struct slice name);

#endif
