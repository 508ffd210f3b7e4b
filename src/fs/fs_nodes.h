/* Tracks the inodes that the kernel knows, and what it may have cached of each. */
#ifndef COPSE_FS_FS_NODES_H
#define COPSE_FS_FS_NODES_H

#include "copse/core/util/base.h"
#include "fs/overwrites.h"
#include "fs/possible_sizes.h"

#include <uthash.h>

/* The recent reads that filled a file's pages in the kernel. */
struct page_reads {
	struct span span;       /* Covers all of them. */
	pid_t thread;           /* The thread of the latest read. */
	usec latest, by_others; /* The times of the latest read, and of the latest by any other thread. */
};

struct fs_node {
	file_id id;
	file_id proxy_for;       /* The real directory, if this is a proxy inode; or 0. */
	uint64_t lookups;        /* Replies that named the inode, less those that the kernel has forgotten. */
	uint32_t opens, readers; /* Handles, and those of them that can use cached pages. */
	uint32_t writers;        /* Handles that can write. */
	uint32_t mappers;        /* Handles that can dirty pages through a map. */
	uint32_t appenders;      /* Handles that only append, and so need no size. */
	uint32_t unconfirmed_opens; /* Opens that set the kernel's size, and that it may not have finished. */
	uint32_t writebacks;        /* Requests that write its dirty pages, and are not answered yet. */
	uint32_t uid;               /* The owner that the kernel was last told. */
	uint32_t cache_generation;  /* Rises when cached pages or a listing go stale and are not dropped. */
	uint32_t purged_generation; /* The latest generation that an open is known to have dropped. */
	bool directory : 1, regular : 1;
	bool attributes_cached : 1; /* The kernel may use the attributes without asking. */
	bool name_cached : 1;       /* The kernel may use some name of the file without asking. */
	bool lost_name : 1;         /* Another peer removed a name of it since its last lookup. */
	bool just_created : 1;      /* The kernel may still be processing the reply that created it. */
	bool pages_cached : 1;      /* The kernel may have cached pages, or writebacks of them. */
	uint64_t zeros_read;        /* Bytes of cached pages that were all zeros, and so may be in holes. */
	/* A partial write may have left a page blank: in the kernel's cache, but not read. This is the first
	 * ticket whose invalidation can drop that page; or 0. */
	uint64_t blank_page_ticket;
	uint64_t kernel_size_max;    /* The largest size that the kernel may have. */
	bool shrunk;                 /* The file has been found shorter than `kernel_size_max`. */
	uint64_t kernel_size_min;    /* The smallest size that the kernel is likely to have. */
	struct possible_sizes sizes; /* All sizes that the kernel can have. */
	uint64_t true_size;          /* As last read from the replica. */
	usec truncated_at;           /* When `true_size` was last found to have fallen. */
	usec size_forced_at;         /* When a reply last made the kernel take a size. */
	uint64_t lost_name_ticket;   /* The ticket that invalidates the name that it lost last; or 0. */
	/* How often other peers have moved this directory, and how many of those moves the kernel has
	 * followed. */
	uint32_t moves, moves_followed;
	pid_t moving_thread; /* The thread whose lookup should last have made the kernel follow a move. */
	usec looked_up_at;
	usec remote_change_at; /* When another peer last changed it; for a directory, its entries. */
	struct negative_entries *negative_entries;
	struct page_reads page_reads;
	/* The write under way through its pages. The kernel allows only one. */
	struct fs_request *cached_write;
	struct overwrites overwrites;
	struct invalidations *invalidations; /* Those that are pending, or NULL. Belongs to kernel_cache.c. */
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
/* Find the file's node, or add one. */
struct fs_node *fs_nodes_get(struct fs_nodes *nodes, file_id file, uint32_t mode);
/* Free the node if nothing refers to it. */
void fs_nodes_free_if_unused(struct fs_nodes *nodes, struct fs_node *node);
void fs_nodes_clear(struct fs_nodes *nodes);

/* Note that the kernel may remember `name` as missing from this directory. Returns false if the directory has
 * too many such entries. */
bool fs_node_add_negative_entry(struct fs_node *directory, struct slice name);
/* Returns whether the name was noted as missing. */
bool fs_node_remove_negative_entry(struct fs_node *directory, struct slice name);

#endif
