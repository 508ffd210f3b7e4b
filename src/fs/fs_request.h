/* Runs a request from the kernel as a chain of steps on the event loop. Each step ends by replying, or by
 * handing the request to exactly one of the functions here that take a next step. No step runs within the
 * core, and none while the replica must not be shown. */
#ifndef COPSE_FS_FS_REQUEST_H
#define COPSE_FS_FS_REQUEST_H

#include "copse/core/peer/peer.h"
#include "fs/kernel_cache.h"

#include <fuse_lowlevel.h>

struct fs_request;
typedef void request_step(struct fs_request *request);

enum fs_request_state {
	FS_REQUEST_RUNNING,
	FS_REQUEST_CALLING,  /* Waits for the core. */
	FS_REQUEST_PARKED,   /* Its step is tried at each turn of the loop. */
	FS_REQUEST_DEFERRED, /* As parked, but it waits for the notifier. */
};

struct fs_request {
	struct mount *mount;
	fuse_req_t fuse_req; /* NULL once answered, and for work that the kernel did not ask for. */
	struct fuse_ctx caller;
	usec started;

	/* The operation's arguments. `change.file` is the file of `node`, and `from_node` is a rename's old
	 * directory. */
	struct fs_node *node, *from_node;
	struct handle *handle;
	struct lock_holder *holder;
	struct change change;
	struct lock lock;
	struct slice payload; /* The kernel's bytes, valid until the first call into the core. */
	uint64_t offset, ticket;
	uint64_t size_at_ticket;    /* For a getattr, the file's size when `ticket` was taken. */
	uint64_t directory_changes; /* For an fsync, how many had ended when it began. */
	uint32_t losses;            /* For a change, peer_losses() when it began. */
	size_t size;
	struct span span, unchecked;
	struct overwrite *overwrite;
	int flags, whence;
	unsigned attempts;

	request_step *undo;    /* Frees what the request has taken, if it fails. */
	usec reply_by;         /* If set, reply with success by then, even if the call goes on. */
	usec let_through_at;   /* If set, the request is deferred no longer than this. */
	bool ignores_replica;  /* Its steps show nothing of the replica, and so can always run. */
	bool locks_pages;      /* The kernel may have locked pages of its file for it. */
	bool writeback;        /* It writes back a page of a map. */
	bool bypasses_cache;   /* It is a write that bypasses the page cache. */
	bool retrieving;       /* It has asked the kernel for the pages of `unchecked`. */
	bool pages_stale;      /* Some of its pages lack what it wrote. */
	bool interruptible;    /* Any signal ends it at once. Other requests end by one only while stalled. */
	bool uninterruptible;  /* Only a fatal signal ends it. */
	bool read_ahead;       /* It is a read-ahead. */
	bool fills_pages;      /* It is a read for the page cache. */
	bool after_stale_walk; /* Its thread just entered a directory with possibly stale names. */
	bool committed;        /* It has had its effect, so it is too late to fail it. */
	bool let_through;      /* It must not be deferred any longer. */
	bool interrupted;      /* A signal has come. */
	struct call call;
	int result; /* The result of `call`. */

	/* The rest is private. */
	struct fs_requests *requests;
	TAILQ_ENTRY(fs_request) link, polled_link;
	enum fs_request_state state;
	request_step *next, *after_fetch, *after_change, *after_fsync;
	unsigned fetches;
	usec waiting_since;
	usec signal_check_at; /* When to check next for a fatal signal. */
	bool interrupt_watched, polled, dying, cancelled;
	void *payload_copy;
	char names[2][FILE_NAME_MAX + 1];
};

struct fs_requests {
	struct peer *peer;
	struct kernel_cache *cache;
	struct notifier *notifier;
	/* Oldest first. The kernel sends at most one for each thread, and a few more. */
	TAILQ_HEAD(, fs_request) all;
	TAILQ_HEAD(, fs_request) polled; /* The requests that wait for more than the end of a call. */
	bool unread_change; /* Another peer has changed the replica since a request last used it. */
	bool called;        /* The core was given work during or since the last fs_requests_run(). */
	bool ended;         /* A request has ended in that time, and a parked one may have waited for it. */
};

/* `fuse_req` may be NULL. */
struct fs_request *fs_request_new(struct fs_requests *requests, fuse_req_t fuse_req);
/* Copy a name into slot 0 or 1, where it lasts as long as the request. The result is empty if the name is too
 * long. */
struct slice fs_request_keep_name(struct fs_request *request, int slot, const char *name);

/* Make the payload last as long as the request. */
void fs_request_keep_payload(struct fs_request *request);

/* Run `next` now, or as soon as the replica may be shown. */
void fs_request_then(struct fs_request *request, request_step *next);
/* Try `again` at the next turn. After too long the request fails with EIO. */
void fs_request_park(struct fs_request *request, request_step *again);
/* If `ready` is true or the request has been let through, return false. Otherwise try `again` at the next
 * turn and return true. */
bool fs_request_defer_unless(struct fs_request *request, bool ready, request_step *again);

/* These call the core, and then run `next` with the outcome in `result`. */
void fs_request_change(struct fs_request *request, request_step *next);
void fs_request_fsync(struct fs_request *request, request_step *next);
void fs_request_set_min_copies(struct fs_request *request, uint32_t copies, request_step *next);
void fs_request_catch_up(struct fs_request *request, file_id file, request_step *next);
/* These fetch what the replica lacks and then run `again`, or else reply with EIO. */
void fs_request_fetch_content(struct fs_request *request, file_id file, bool damaged, request_step *again);
void fs_request_fetch_name(struct fs_request *request, request_step *again);
void fs_request_fetch_xattr(struct fs_request *request, request_step *again);
void fs_request_fetch_holes(struct fs_request *request, request_step *again);
void fs_request_fetch_entries(struct fs_request *request, uint64_t after, request_step *again);

/* Reply with 0 or a negative errno, and free the request. */
void fs_request_reply(struct fs_request *request, int result);
/* A step that replies with the request's `result`. */
void fs_request_reply_result(struct fs_request *request);
/* Free a request that a fuse_reply function has answered. */
void fs_request_end(struct fs_request *request);

/* Advance every request that can advance. Returns when to call this again at the latest. */
usec fs_requests_run(struct fs_requests *requests);
/* Cancel and fail all requests, running none of their steps. */
void fs_requests_abort(struct fs_requests *requests);

#endif
