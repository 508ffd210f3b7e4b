/* Files of lifetime `mount` (Leng, Terpstra, Kemme, Stannat and Buchmann). Such a file is a tenant of its
 * writer's session. When that ends, the roots of its directories remove its names (presence.c). A writer that
 * was only cut off makes its files again in its next session (revival.c). */
#ifndef COPSE_CORE_EPHEMERAL_PRESENCE_H
#define COPSE_CORE_EPHEMERAL_PRESENCE_H

#include "copse/core/replica/replica.h"
#include "core/runtime/calls.h"

struct keepsake;

struct presence {
	bool pending; /* Some names may be this peer's to remove. */
	usec due;

	session_id session; /* Whose files are this peer's own. */
	bool kept;          /* They have been copied, as the session is in doubt. */
	uint32_t count,
		owed; /* The first `owed` are of sessions that have ended, and are to be made again. */
	struct keepsake *keepsakes;
	bool working; /* On the last of those. */
	struct call call;
	int result;
	usec retry_due;
};

/* Decide, as its root, whether a change makes a file a tenant. */
void presence_settle_change(struct peer *peer, const struct inode *file, struct change *change);
void presence_note(struct peer *peer, const struct inode *inode);
void presence_follow_view(struct peer *peer);
void presence_run(struct peer *peer);
/* Whether its names are about to be removed. */
bool presence_doomed(const struct view *view, const struct inode *inode);
/* Whether this peer keeps its content: as its writer, or as one of the share that its density names. */
bool presence_holds(struct peer *peer, const struct inode *inode);

/* Call before changes of other peers are applied. */
void presence_watch(struct peer *peer);
void revival_run(struct peer *peer);
void revival_close(struct presence *presence);

#endif
