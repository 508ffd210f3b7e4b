/* A request of the kernel's, as a chain of steps on the event loop. Each step ends by answering the
 * request, or by handing it to exactly one of the functions here that take a next step. No step runs
 * within the core, and none while the replica must not be shown. */
#ifndef COPSE_FS_FS_REQUEST_H
#define COPSE_FS_FS_REQUEST_H

#include "copse/core/peer/peer.h"
#include "fs/kernel_cache.h"

#include <fuse_lowlevel.h>

struct request;
typedef void step(struct request *request);

enum request_state {
	REQUEST_RUNNING,
	REQUEST_CALLING, /* Waits for the core. */
	REQUEST_PARKED,  /* Its step is tried at each turn of the loop. */
	REQUEST_HELD,    /* The same, while it waits for the notifier. */
};

struct request {
	struct mount *mount;
	fuse_req_t kernel; /* NULL once answered, and for work that the kernel did not ask for. */
	struct fuse_ctx caller;
	usec started;

	/* The operation's arguments. `change.file` is the file of `node`. */
	struct node *node, *other;
	struct handle *handle;
	struct holder *holder;
	struct change change;
	struct lock lock;
	struct slice payload; /* The kernel's bytes. They last until the first call into the core. */
	uint64_t offset, ticket;
	uint64_t size_at_ticket; /* Of the file whose attributes it asks for. */
	size_t size;
	struct span span, unchecked;
	struct overwrite *overwrite;
	int flags, whence;
	unsigned attempts;

	step *undo;           /* Frees what the request has taken, if it fails. */
	usec answer_by;       /* If set, it succeeds then at the latest, though its call goes on. */
	usec release_at;      /* If set, it is held no longer than that. */
	bool blind;           /* Its steps show nothing of the replica. */
	bool paging;          /* The kernel may have locked pages of its file for it. */
	bool mapped;          /* It writes back a page of a map. */
	bool direct;          /* It is a write that bypasses the page cache. */
	bool retrieving;      /* It has asked the kernel for the pages of `unchecked`. */
	bool stale;           /* Some of its pages lack what it wrote. */
	bool interruptible;   /* Any signal ends it at once. Other requests end by one only while stalled. */
	bool uninterruptible; /* Only a fatal signal ends it. */
	bool ahead;           /* It is a read-ahead. */
	bool fills_pages;     /* It is a read for the page cache. */
	bool escaped;         /* Its thread was last let into a directory that may have had stale names. */
	bool committed;       /* It has had its effect, so it is too late to fail it. */
	bool released;        /* It is to be held no longer. */
	bool interrupted;     /* A signal has come. */
	struct call call;
	int result; /* The call's. */

	/* The rest is private. */
	struct requests *requests;
	TAILQ_ENTRY(request) link, polled_link;
	enum request_state state;
	step *next, *after_fetch, *after_change;
	unsigned fetches;
	usec parked;
	usec signals_due; /* To look for a fatal one. */
	bool watched, polled, dying, cancelled;
	void *kept;
	char names[2][FILE_NAME_MAX + 1];
};

struct requests {
	struct peer *peer;
	struct cache *cache;
	struct notifier *notifier;
	TAILQ_HEAD(, request) all; /* Oldest first. The kernel has at most one to a thread, and a few more. */
	TAILQ_HEAD(, request) polled; /* Those that wait for more than the end of a call. */
	bool called;                  /* The core was given work since requests_run() last returned. */
	bool ended; /* The same for a request that ended, which a parked one may have waited for. */
};

/* `kernel` may be NULL. */
struct request *request_new(struct requests *requests, fuse_req_t kernel);
/* A copy that lasts as long as the request, in slot 0 or 1. Empty if the name is too long. */
struct slice request_keep_name(struct request *request, int slot, const char *name);

/* Make the payload last as long as the request. */
void request_keep_payload(struct request *request);

/* Run `next` now, or as soon as the replica may be shown. */
void request_then(struct request *request, step *next);
/* Try `again` at the next turn. After too long the request fails with EIO. */
void request_park(struct request *request, step *again);
/* Unless `clean` or released, try `again` at the next turn and return true. */
bool request_hold(struct request *request, bool clean, step *again);

/* These run `next` with the outcome in `result`. */
void request_change(struct request *request, step *next);
void request_fsync(struct request *request, step *next);
void request_catch_up(struct request *request, file_id file, step *next);
/* These get what the replica lacks and then run `again`, or else answer with EIO. */
void request_fetch_content(struct request *request, file_id file, bool damaged, step *again);
void request_fetch_name(struct request *request, step *again);
void request_fetch_xattr(struct request *request, step *again);
void request_fetch_holes(struct request *request, step *again);
void request_fetch_entries(struct request *request, uint64_t after, step *again);

/* Answer with 0 or a negative errno, and free the request. */
void request_answer(struct request *request, int result);
/* The step that answers with `result`. */
void request_answer_result(struct request *request);
/* Free a request that a fuse_reply function has answered. */
void request_end(struct request *request);

/* Move on all that can. Returns when to do so again at the latest. */
usec requests_run(struct requests *requests);
/* Cancel and fail them all, running none of their steps. */
void requests_abort(struct requests *requests);

#endif
