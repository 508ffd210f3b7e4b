/* Refills a store whose index is ruined. The store starts over, and its peer gets everything back from the
 * others as if it were an old backup. To find them, it keeps a copy of the view apart from the index. */
#ifndef COPSE_CLI_DAEMON_REFILL_H
#define COPSE_CLI_DAEMON_REFILL_H

#include "copse/core/model/view.h"
#include "copse/store/store.h"

/* The view that was looked at last, and a hash of its members. */
struct refill_state {
	uint32_t generation;
	uint64_t index, membership_hash;
	uint32_t format;            /* The store is known to have at least this format. */
	struct format_raise *raise; /* The one that is under way, or NULL. */
};

/* Raise the store's format to the view's level, and then save the view if its members have changed. Both
 * happen in the background, so call this at each turn of the loop. `state` starts zeroed. */
void refill_save_view(struct store *store, const struct view *view, struct refill_state *state);
/* Wait for a raise that is under way, and pass its view on to the store. Call this before store_close(). */
void refill_finish_save(struct refill_state *state);

/* Like store_open(), but a ruined store starts over if its volume has another mirror. The user is told if it
 * does. */
int refill_open(const char *path, bool create, struct store **store, char error[STORE_ERROR_MAX]);

#endif
