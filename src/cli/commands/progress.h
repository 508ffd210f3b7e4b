/* Showing progress on a terminal while a command waits for the daemon's answer. */
#ifndef COPSE_CLI_COMMANDS_PROGRESS_H
#define COPSE_CLI_COMMANDS_PROGRESS_H

#include "cli/control/client.h"

/* A line of ASCII, which the caller frees, from the volume's report. That is NULL if the daemon gave none. */
typedef char *progress_text_fn(const json_t *volume, usec waited, void *context);

/* As client_expect(). */
json_t *progress_expect(struct control_client *client, usec timeout, progress_text_fn *describe,
			void *context);

#endif
