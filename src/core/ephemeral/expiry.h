/* Files of lifetime `mount` are ephemeral (Leng, Terpstra, Kemme, Stannat and Buchmann). Each bears its
 * writer's session. When that ends, the roots of its directories remove its names. */
#ifndef COPSE_CORE_EPHEMERAL_EXPIRY_H
#define COPSE_CORE_EPHEMERAL_EXPIRY_H

#include "core/write/ordering.h"

struct expiry {
	struct env *env;
	struct replica *replica;
	struct quorum *quorum;
	struct streams *streams;
	struct ordering *ordering;

	bool pending; /* Some names may be this peer's to remove. */
	usec due;
};

/* Sessions may have ended, so look at the ephemeral files again. */
void expiry_on_view(struct expiry *expiry);
/* Remove some names of expired files from the directories that are rooted here. */
void expiry_run(struct expiry *expiry);

/* These keep the lists under TAG_EPHEMERAL. Call them for ephemeral files only. */
void expiry_note_saved(struct expiry *expiry, const struct inode *inode);
void expiry_note_dropped(struct replica *replica, const struct inode *inode);

/* Whether the file is ephemeral and its session is over, so that its names are about to be removed. */
bool expiry_is_due(const struct view *view, const struct inode *inode);

#endif
