/* Showing progress on a terminal while a command waits for the daemon's answer. */
#ifndef COPSE_CLI_COMMANDS_VIGIL_H
#define COPSE_CLI_COMMANDS_VIGIL_H

#include "cli/control/client.h"

/* A line of ASCII, which the caller frees, from the volume's report. That is NULL if the daemon gave none. */
typedef char *describer(const json_t *volume, usec waited, void *context);

/* As client_expect(). */
json_t *vigil_keep(struct client *client, usec patience, describer *describe, void *context);

#endif
