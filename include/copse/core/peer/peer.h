/* The interface of the protocol core: one peer, with no I/O of its own. Its owner gives it a world and a
 * disk, feeds it events, and calls peer_run() after each batch of them. All calls must come from one thread.
 * Errors are negative errnos. A function that takes a struct call reports its result through that. */
#ifndef COPSE_CORE_PEER_PEER_H
#define COPSE_CORE_PEER_PEER_H

#include "copse/core/platform/disk.h"
#include "copse/core/platform/link_need.h"
#include "copse/core/platform/world.h"
#include "copse/core/replica/replica.h"
#include "copse/core/scrub/scrub_call.h"
#include "copse/core/util/eviction_policy.h"

#define CREDENTIALS_MAX 256 /* Bytes. */

struct peer;

/* Write the first cells of a new volume's first peer on an empty disk. They count once the disk has
 * synced. */
void peer_format_founder(struct disk *disk, const struct volume *volume, const struct profile *profile);
/* For tests: the same, as a release that knows only `level` would do it. */
void peer_format_founder_at(struct disk *disk, const struct volume *volume, const struct profile *profile,
			    uint32_t level);
/* The same for a peer that joins. `view` is the encoded view of a member that has admitted `key`. -EPROTO:
 * the view is malformed, or lacks that key. */
int peer_format_joiner(struct disk *disk, struct slice view, const uint8_t key[KEY_SIZE]);

/* Read which peer a disk belongs to, and change nothing. The caller frees the view. -ENOENT: the disk is not
 * formatted. -EPROTONOSUPPORT: a later release has raised its level. -EUCLEAN: its view is damaged. */
int peer_inspect(struct disk *disk, peer_id *self, struct view **view);
/* Whether that peer was an ephemeral edge, and knows that the volume has forgotten it. */
bool peer_forgotten(struct disk *disk, peer_id self, const struct view *view);

struct peer_options {
	const char *addresses; /* Where others reach this peer now. NULL keeps those in the view. */
	usec write_timeout;    /* For calls that have no timeout of their own. */
	/* Bytes that the buffers for records share, the same on all peers; 0 for the default. */
	size_t memory;
	/* Bytes of content that a partial peer or an edge caches for reading; 0 for the default. */
	uint64_t cache_size;
	const struct eviction_policies *eviction; /* NULL for the defaults. */
	bool shares;                              /* An edge is to be one of the fleet, at `addresses`. */
	uint32_t paths; /* The size of its path cache, in files; 0 for the default. */
	/* For tests: keep at most so many sharing edges as their host. 0 for the default. */
	uint32_t host_degree;
	/* For tests: act as a release that knows no later level than this. 0 for the newest. */
	uint32_t level;
	/* The store is not where it last ran, so it is a copy or a backup. The peer remembers this. */
	bool copied;
};

/* Errors are as for peer_inspect(). The world and the disk must outlive the peer. */
int peer_open(struct peer **opened, struct world *world, struct disk *disk,
	      const struct peer_options *options);
/* Calls that still wait complete with -EIO. */
void peer_close(struct peer *peer);
void peer_observe(struct peer *peer, struct observer *observer); /* NULL for none. */
/* Publish this peer's addresses in the view, as soon as the council can decide. Below level 2 that takes a
 * new session, so it is put off while this session has taken a lock or has a file of lifetime `mount`. */
void peer_set_addresses(struct peer *peer, const char *addresses);

/* The peers that this one has a link to or may need one to, until the next call into the core. Returns how
 * many there are. peer_links_wanted() rises when another is added. */
uint32_t peer_links(const struct peer *peer, const peer_id **others);
uint64_t peer_links_wanted(const struct peer *peer);
enum link_need peer_link_need(const struct peer *peer, peer_id other);
/* These are "" if they are not known. */
const char *peer_addresses_of(const struct peer *peer, peer_id other);
const char *peer_name_of(const struct peer *peer, peer_id other);
/* What this peer shows besides its key when it links; empty on a member. The caller releases it. */
struct buffer *peer_credentials(const struct peer *peer);
/* Find which other peer has proved this key and shown these credentials. -ENOKEY: none that is known.
 * -EKEYREVOKED: one that is removed or forgotten. */
int peer_identify(struct peer *peer, const uint8_t key[KEY_SIZE], struct slice credentials, peer_id *other);

/* There is at most one link to a peer, so the old one must go down before a new one comes up. The owner
 * must not link to a peer that does not know the level of peer_view(). */
void peer_link_up(struct peer *peer, peer_id other);
void peer_link_down(struct peer *peer, peer_id other);
/* Bytes have come over the link, though perhaps no whole message. */
void peer_link_active(struct peer *peer, peer_id other);
/* Whether the member's advertised addresses fail to lead to it from here. Only the status shows this. */
void peer_set_undialable(struct peer *peer, peer_id other, bool undialable);
/* A member has refused a link because this peer is removed. If that member is one that may vote, every change
 * and fsync fails here from now on, also after a restart. Only unlocking still succeeds. */
void peer_hear_removed(struct peer *peer, peer_id from);
/* Handle a message. The core takes a reference of its own if it keeps the bytes. The owner must close the
 * link after -EPROTO (a malformed message) or -ECONNRESET (the core has given the link up). */
int peer_receive(struct peer *peer, peer_id from, struct buffer *bytes);
/* Do all the work that is due. Call it also when the disk or a link has woken the owner. Returns the latest
 * time at which to run again, which is now if work is left. */
usec peer_run(struct peer *peer);

peer_id peer_self(const struct peer *peer);
const struct capabilities *peer_capabilities(const struct peer *peer);
const struct view *peer_view(const struct peer *peer); /* Valid until the next peer_run(). */
struct replica *peer_replica(struct peer *peer);
/* False while a catch-up is being switched in. The replica must not be shown to programs then. */
bool peer_readable(const struct peer *peer);
/* Whether messages have lately passed both ways between the two peers. The first also counts those that a
 * third peer has relayed, and takes a member that is up for heard while their link is at rest. */
bool peer_hears(const struct peer *peer, peer_id other);
bool peer_hears_directly(const struct peer *peer, peer_id other);
/* This peer's session, or 0 between two sessions. */
session_id peer_session(const struct peer *peer);
/* Rises each time that the volume turns out to have lost changes which this peer had completed. */
uint32_t peer_losses(const struct peer *peer);

/* End a call that is not done. It fails with -EINTR if it has had no effect and will have none, and else with
 * -EIO. A change that is on its way to a root ends within half a second instead, and may yet succeed;
 * cancelling it again ends it at once. */
void peer_cancel(struct peer *peer, struct call *call);

/* Ask the file's root to make a change. The call is done when this replica shows the change and all that the
 * root had applied before it. A refusal likewise waits until this replica shows the state that caused it. A
 * timeout gives -EROFS, or -EIO if the outcome is unknown, or -ENOLCK for a lock that waited for room in the
 * file's table.
 *
 * The change and its slices need not outlive this function. Changes to one file's content and attributes are
 * made in the order of the calls, and so are one holder's changes of locks. */
void peer_change(struct peer *peer, const struct change *change, struct call *call);
/* Make durable the file, its path and every change that this peer has completed. A timeout gives -EIO. */
void peer_fsync(struct peer *peer, file_id file, struct call *call);
/* A program has read the replica since another peer changed it. peer_run() then flushes the store soon. */
void peer_note_read(struct peer *peer);
/* A program has opened the file. Some policies of eviction go by that. */
void peer_note_use(struct peer *peer, file_id file);
/* Find a lock in this replica that conflicts with `wanted`, whose peer and session are ignored. */
bool peer_lock_conflict(struct peer *peer, file_id file, const struct lock *wanted, struct lock *found);
/* The status of the locks that `owner`, on this peer, has on the file. */
enum lock_status peer_lock_status(const struct peer *peer, file_id file, uint32_t space, uint64_t owner);

enum wait_scope {
	WAIT_FILE,       /* Until this replica has all that the file's root had accepted. */
	WAIT_BELOW,      /* The same for all files below it, if it is a directory. */
	WAIT_EVERYWHERE, /* Until all live replicas have that too. */
	/* After a start: until this peer is up in the view, caught up, in the trees and the root of its own
	 * files. The file is ignored. */
	WAIT_SETTLED,
};

/* -ESTALE: this replica has no such file. A timeout gives -ETIMEDOUT. */
void peer_wait(struct peer *peer, file_id file, enum wait_scope scope, struct call *call);

/* The peer_fetch functions get what a read of the replica has found missing. They never complete before they
 * return, and what they bring may be evicted again. -EHOSTUNREACH: no peer that may have it is in reach.
 * -ENODATA: no peer has it. A timeout gives -ETIMEDOUT. */

/* Fetch content, at most 8 MiB in one call. With `damaged`, what is here but cannot be read is fetched
 * anew. */
void peer_fetch(struct peer *peer, file_id file, uint64_t offset, size_t size, bool damaged,
		struct call *call);
void peer_fetch_name(struct peer *peer, file_id directory, struct slice name, struct call *call);
void peer_fetch_xattr(struct peer *peer, file_id file, struct slice name, struct call *call);
void peer_fetch_holes(struct peer *peer, file_id file, struct call *call);
/* Done when the entry that follows the cookie `after` is here, or there is known to be none. */
void peer_fetch_entries(struct peer *peer, file_id directory, uint64_t after, struct call *call);

/* Keep a file here, or all that is below a directory now or later. It is done when all of that is on the
 * disk, and at once on a mirror. -EREMOTE: this peer is a witness. -ENOSPC, -EHOSTUNREACH: some content could
 * not be fetched. With `undo` it removes the pin; then -EALREADY: the file has none, and -EBUSY: the pin of a
 * directory above it remains. */
void peer_pin(struct peer *peer, file_id file, bool undo, struct call *call);

/* Read all content that this peer has or is to hold, and fetch anew what is damaged. Then compare
 * this replica with others, and repair it where it differs from their majority. It has no timeout. */
void peer_scrub(struct peer *peer, struct scrub *scrub);

/* The next four calls are decisions of the council, so without a majority they end in -ETIMEDOUT. A read-only
 * member gets -EROFS for all but admitting. */

/* Open an invitation whose secret has this digest. -ENOSPC: too many are open. -EOPNOTSUPP: it is ephemeral,
 * and the volume is below level 2. */
void peer_invite(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct invitation_terms *terms,
		 struct call *call);
/* Admit a newcomer. When the call is done, peer_view() lists it. Repeating it with the same key is harmless.
 * -ENOKEY: the invitation is unknown. -EKEYEXPIRED: it has expired. -EKEYREJECTED: it is used up. -EEXIST:
 * the name is taken. -EKEYREVOKED: the key was removed. -ENOSPC: there are too many peers. -EMEDIUMTYPE: the
 * invitation is for edges only. */
void peer_admit(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct profile *profile,
		struct call *call);
/* Remove a member for good. One that is up is drained first, unless `at_once`, and the timeout does not run
 * while that makes progress. -ENOENT: there is no such member. -EBUSY: it is the only keeper of some files,
 * and nobody can take them over. -ERANGE: too few members would be left for view_min_copies(). -ENOSPC: the
 * drain has stalled, and is called off. */
void peer_remove(struct peer *peer, peer_id other, bool at_once, struct call *call);
/* Set view_min_copies(), or with 0 go back to the founder's. -EINVAL: that is more than MIN_COPIES_MAX, or
 * than there are members to keep them. -EOPNOTSUPP: the volume is below level 2. */
void peer_set_min_copies(struct peer *peer, uint32_t copies, struct call *call);
/* Hand over this peer's roots and its vote, for a clean stop. It is done at once if no other peer that may
 * vote is up and in reach. A timeout gives -ETIMEDOUT. Afterwards the peer may only be closed. */
void peer_leave(struct peer *peer, struct call *call);
/* Start a new council here, and remove every member that may vote and that this peer does not hear.
 * -EALREADY: there is no need, as a majority and a keeper of every stream are in reach. -ENODATA: no peer in
 * reach can be a root. -EPERM: this peer is an edge or read-only. -EKEYREVOKED: it is removed, or another
 * daemon has started from a copy of its store. */
void peer_recover(struct peer *peer, struct call *call);

#endif
