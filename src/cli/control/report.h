/* What the daemon tells `copse status`, `peers`, `recover` and `tree`, as new JSON objects.
 * docs/commands.md lists the keys. */
#ifndef COPSE_CLI_CONTROL_REPORT_H
#define COPSE_CLI_CONTROL_REPORT_H

#include "copse/core/peer/status.h"
#include "copse/net/mesh.h"
#include "copse/store/store.h"

#include <jansson.h>

/* The health that the core reports, unless other members say that this peer has been removed. */
struct health report_health(struct peer *peer, const struct mesh *mesh);
json_t *report_volume(struct peer *peer, const struct roster *edges, const struct mesh *mesh,
		      struct store *store);
json_t *report_tree(struct peer *peer, const struct file_status *status, const struct survey *survey);
json_t *report_scrub(const struct scrub *scrub);
/* The same counts, and the files and peers that they are about. */
json_t *report_finished_scrub(struct peer *peer, const struct scrub *scrub);

#endif
