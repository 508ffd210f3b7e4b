/* One peer's protocol, with no I/O. Its owner feeds it events, calls peer_run() after each batch of them,
 * and lends it a world and a disk. All calls come from one thread. Errors are negative errnos. */
#ifndef COPSE_CORE_PEER_PEER_H
#define COPSE_CORE_PEER_PEER_H

#include "copse/core/cache/scrub_call.h"
#include "copse/core/platform/disk.h"
#include "copse/core/platform/world.h"
#include "copse/core/replica/replica.h"

struct peer;

/* Write a new peer's first cells on an empty disk. They count once the disk has synced. */
void peer_format_founder(struct disk *disk, const struct volume *volume, const struct profile *profile);
/* The same as an earlier release would, for tests. */
void peer_format_founder_at(struct disk *disk, const struct volume *volume, const struct profile *profile,
			    uint32_t level);
/* `view` is the encoded view of a member that has admitted `key`. -EPROTO if it is not. */
int peer_format_joiner(struct disk *disk, struct slice view, const uint8_t key[KEY_SIZE]);

/* Read who a disk belongs to, changing nothing. The caller frees the view. -ENOENT: not formatted.
 * -EPROTONOSUPPORT: a later release has raised its level. */
int peer_inspect(struct disk *disk, peer_id *self, struct view **view);

struct peer_options {
	const char *addresses; /* Where others reach this peer now. */
	usec write_timeout;
	size_t memory; /* What the buffers for records share, the same on all peers; 0 for the default. */
	uint64_t cache_size; /* Bytes of content that a partial peer or an edge keeps for reading; 0 for the
				default. */
	uint32_t level;      /* For tests: act as a release that knows no later level. 0 for the newest. */
	bool copied; /* The store is not where it was last run: a copy or a backup. The peer records it. */
};

int peer_open(struct peer **opened, struct world *world, struct disk *disk,
	      const struct peer_options *options);
/* Calls that still wait complete with -EIO. */
void peer_close(struct peer *peer);
void peer_observe(struct peer *peer, struct observer *observer); /* NULL for none. */
/* Have the view show these addresses, as soon as the council can decide. Below level 2 only a new session can
 * bring them, so they wait while this session has taken a lock or has a file of lifetime `mount`. */
void peer_set_addresses(struct peer *peer, const char *addresses);

/* There is at most one link to a member. The old one goes down before a new one comes up. The owner
 * makes none to a peer that does not know the level of peer_view(). */
void peer_link_up(struct peer *peer, peer_id other);
void peer_link_down(struct peer *peer, peer_id other);
/* Bytes have come over the link, though perhaps no whole message. */
void peer_link_active(struct peer *peer, peer_id other);
/* A member has refused a link because this peer is removed. If that member is one that may vote, every
 * change, lock and fsync fails here from now on, also after a restart. */
void peer_hear_removed(struct peer *peer, peer_id from);
/* Takes a reference of its own if it keeps the bytes. After -EPROTO, or -ECONNRESET for a link that
 * the core has given up, the owner closes the link. */
int peer_receive(struct peer *peer, peer_id from, struct buffer *bytes);
/* Do all that is due, also after the disk or a link has woken the owner. Returns when to run again at
 * the latest, which is now if work is left. */
usec peer_run(struct peer *peer);

peer_id peer_self(const struct peer *peer);
const struct capabilities *peer_capabilities(const struct peer *peer); /* Of its role. */
const struct view *peer_view(const struct peer *peer);                 /* Valid until the next peer_run(). */
struct replica *peer_replica(struct peer *peer);
/* False for the moments in which a catch-up is switched in. The replica must not be shown then. */
bool peer_readable(const struct peer *peer);
/* Whether messages have lately passed both ways: by any way, or over the link to that peer. */
bool peer_hears(const struct peer *peer, peer_id other);
bool peer_hears_directly(const struct peer *peer, peer_id other);
/* This peer's session, or 0 between two. */
session_id peer_session(const struct peer *peer);
/* Rises each time that the volume turns out to have lost changes which this peer had completed. */
uint32_t peer_losses(const struct peer *peer);

/* End a call that is not done: with -EINTR if it has had no effect and will have none, else -EIO.
 * A change that is on its way to a root ends within half a second instead, and may yet succeed;
 * cancelling it again ends it at once. */
void peer_cancel(struct peer *peer, struct call *call);

/* Have a change made. It is done when this replica shows it and all that its root had before; a
 * refusal also waits for the state that caused it. A timeout gives -EROFS, or -EIO if the outcome is
 * unknown. The change and its slices need not outlive this function. Changes to one file's content and
 * attributes are made in the order of the calls, and so are one holder's changes of locks. */
void peer_change(struct peer *peer, const struct change *change, struct call *call);
/* Make durable the file, its path and every change that this peer has completed. Timeout: -EIO. */
void peer_fsync(struct peer *peer, file_id file, struct call *call);
/* A lock in this replica that stands in the way of `wanted`, whose peer and session are ignored. */
bool peer_lock_conflict(struct peer *peer, file_id file, const struct lock *wanted, struct lock *found);
enum lock_status peer_lock_status(const struct peer *peer, file_id file, uint32_t space, uint64_t owner);

enum wait_scope {
	WAIT_FILE,       /* This replica has all that the file's root had accepted. */
	WAIT_BELOW,      /* The same for all below it, if it is a directory. */
	WAIT_EVERYWHERE, /* All live replicas have that. */
	WAIT_SETTLED,    /* For a start: up in the view, caught up, in the trees and root of its own files. */
};

/* Timeout: -ETIMEDOUT. */
void peer_wait(struct peer *peer, file_id file, enum wait_scope scope, struct call *call);

/* These get what a read of the replica has found missing. They never complete before they return, and what
 * they bring may be evicted again. -EHOSTUNREACH: no peer that may have it is in reach. -ENODATA: none has
 * it. */

/* With `damaged`, what cannot be read is fetched anew. */
void peer_fetch(struct peer *peer, file_id file, uint64_t offset, size_t size, bool damaged,
		struct call *call);
void peer_fetch_name(struct peer *peer, file_id directory, struct slice name, struct call *call);
void peer_fetch_xattr(struct peer *peer, file_id file, struct slice name, struct call *call);
void peer_fetch_holes(struct peer *peer, file_id file, struct call *call);
/* Until the entry that follows the cookie `after` is held, or there is known to be none. */
void peer_fetch_entries(struct peer *peer, file_id directory, uint64_t after, struct call *call);

/* Keep a file here, or all that is below a directory now or later; done when it is all on the disk. With
 * `undo`, -EALREADY: it has no pin; -EBUSY: that of a directory above it remains. -EREMOTE on a witness. */
void peer_pin(struct peer *peer, file_id file, bool undo, struct call *call);

/* Read all content that this peer is to hold, and fetch anew what is damaged. */
void peer_scrub(struct peer *peer, struct scrub *scrub);

/* The calls below are decisions of the council. Without a majority they end in -ETIMEDOUT.
 * A read-only member gets -EROFS for inviting and removing. */

/* -ENOSPC: too many are open. */
void peer_invite(struct peer *peer, const uint8_t digest[DIGEST_SIZE], usec lifetime, uint32_t uses,
		 bool read_only, struct call *call);
/* Admit a newcomer; when done, peer_view() holds it. Repeating it with the same key is harmless.
 * -ENOKEY: unknown invitation. -EKEYEXPIRED. -EKEYREJECTED: used up. -EEXIST: the name is taken.
 * -EKEYREVOKED: the key was removed. -ENOSPC: too many members. */
void peer_admit(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct profile *profile,
		struct call *call);
/* -ENOENT: no such member. -EBUSY: it is the only keeper of some files, or the last mirror. */
void peer_remove(struct peer *peer, peer_id other, struct call *call);
/* Hand over roots and vote, for a clean stop. The peer is only fit to be closed afterwards. */
void peer_leave(struct peer *peer, struct call *call);
/* Found a new council here and remove every member that may vote and that this peer does not hear.
 * -EALREADY: a majority is in reach, and a keeper of every stream. -ENODATA: no peer is that can be a root.
 * -EPERM: this peer is an edge or read-only. */
void peer_recover(struct peer *peer, struct call *call);

#endif
