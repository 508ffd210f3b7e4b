/* Notifies a service manager of the daemon's state, in the protocol of sd_notify(3). */
#ifndef COPSE_CLI_DAEMON_SERVICE_MANAGER_H
#define COPSE_CLI_DAEMON_SERVICE_MANAGER_H

#include "cli/common/text.h"

#include <sys/socket.h>
#include <sys/un.h>

/* If this is zeroed, there is no service manager, and notifications do nothing. */
struct service_manager {
	struct sockaddr_un address;
	socklen_t size;
};

/* Read NOTIFY_SOCKET and remove it from the environment, so that no child process notifies for the daemon. */
void service_manager_find(struct service_manager *manager);
/* Send lines such as "READY=1". Waits a second at most. 0 or a negative errno. */
int service_manager_notify(const struct service_manager *manager, const char *format, ...) PRINTF(2);

#endif
