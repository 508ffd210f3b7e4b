/* Files of lifetime `mount` (Leng, Terpstra, Kemme, Stannat and Buchmann). Such a file is a tenant of its
 * writer's session. When that ends, the roots of its directories remove its names (expiry.c). A writer that
 * was only cut off makes its files again in its next session (recreation.c). */
#ifndef COPSE_CORE_EPHEMERAL_EXPIRY_H
#define COPSE_CORE_EPHEMERAL_EXPIRY_H

#include "copse/core/replica/replica.h"
#include "copse/core/runtime/call.h"

struct peer;

struct saved_file;

struct presence {
	bool pending; /* Some names may be this peer's to remove. */
	usec due;

	session_id session; /* Whose files are this peer's own. */
	bool kept;          /* They have been copied, as the session is in doubt. */
	uint32_t count,
		owed; /* The first `owed` are of sessions that have ended, and are to be made again. */
	struct saved_file *saved_files;
	bool working; /* On the last of those. */
	struct call call;
	int result;
	usec retry_due;
};

void expiry_note(struct peer *peer, const struct inode *inode);
void expiry_follow_view(struct peer *peer);
void expiry_run(struct peer *peer);
/* Whether its names are about to be removed. */
bool expiry_is_due(const struct view *view, const struct inode *inode);

#endif
