/* What the daemon does for each request on its control socket. */
#ifndef COPSE_CLI_CONTROL_SERVICE_H
#define COPSE_CLI_CONTROL_SERVICE_H

#include "cli/control/server.h"
#include "copse/fs/fs.h"
#include "copse/net/mesh.h"
#include "copse/store/store.h"

#include <sys/types.h>

#define INVITATION_USES_MAX 1000000000

struct control_service {
	struct control_handler handler; /* Set `request` to service_request(). */
	struct peer *peer;
	struct mesh *mesh;
	struct store *store;
	struct fs *fs;
	const char *addresses;     /* This peer's addresses, which the view may not have yet. May be NULL. */
	dev_t device;              /* The mount's device number. */
	bool *stop;                /* A "stop" request sets this. */
	const struct scrub *scrub; /* The scrub that is running, or NULL. */
};

void service_request(struct control_handler *handler, struct control_connection *connection,
		     const json_t *request);

#endif
