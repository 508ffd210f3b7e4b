/* Keeps peers able to find each other: it follows this host's addresses, and has the store keep the mesh's
 * hints of where the others are. */
#ifndef COPSE_CLI_DAEMON_ADDRESSES_H
#define COPSE_CLI_DAEMON_ADDRESSES_H

#include "cli/daemon/logbook.h"
#include "cli/daemon/loop.h"
#include "cli/daemon/options.h"

struct addresses;

/* Give the mesh the hints in the store at `path` and in the token, if there is one. `own` has this peer's
 * addresses, and is kept up to date. */
struct addresses *addresses_open(struct loop *loop, const char *path, const struct options *options,
				 struct logbook *log, char own[ADDRESSES_MAX + 1]);
/* Save the hints, in the background, if they have changed. */
void addresses_save(struct addresses *addresses);
void addresses_close(struct addresses *addresses);

#endif
