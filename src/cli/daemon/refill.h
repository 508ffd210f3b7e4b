/* A store whose index is ruined starts over, and its peer gets everything back from the others as if from an
 * old backup. To find them it has a view of the volume in the store's lifeline. */
#ifndef COPSE_CLI_DAEMON_REFILL_H
#define COPSE_CLI_DAEMON_REFILL_H

#include "copse/core/model/view.h"
#include "copse/store/store.h"

/* The view that was looked at last, and a hash of its members. */
struct refill_state {
	uint32_t generation;
	uint64_t index, membership_hash;
};

/* Keep the lifeline and the store's format up to date. `state` starts zeroed; only this changes it. */
void refill_save_view(struct store *store, const struct view *view, struct refill_state *state);

/* As store_open(), but a ruined store starts over if its volume has another mirror. That is told. */
int refill_open(const char *path, bool create, struct store **store, char error[STORE_ERROR_MAX]);

#endif
