/* Shows progress on a terminal while a subcommand waits for the daemon's answer. */
#ifndef COPSE_CLI_COMMANDS_PROGRESS_H
#define COPSE_CLI_COMMANDS_PROGRESS_H

#include "cli/control/client.h"

/* Returns the progress as a line of ASCII, which the caller frees. `volume` is the volume's report, or NULL
 * if the daemon gave none. */
typedef char *progress_text_fn(const json_t *volume, usec waited, void *context);

/* Like client_expect(), but it shows the line from `describe` while it waits. */
json_t *progress_expect(struct control_client *client, usec timeout, progress_text_fn *describe,
			void *context);

#endif
