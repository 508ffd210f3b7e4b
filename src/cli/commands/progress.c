/* Implements the progress line by polling the daemon for the volume's report. */
#include "cli/commands/progress.h"

#include "cli/common/boot_clock.h"
#include "cli/common/terminal.h"

#include <poll.h>
#include <stdlib.h>

/* Get the volume's report on a second connection, since the first is busy. NULL if no answer comes soon. */
static json_t *query_volume(const struct control_client *waiting)
{
	struct control_client client = {.mount = waiting->mount, .file = waiting->file};
	json_t *volume = NULL;

	if (client_connect(&client) < 0)
		return NULL;
	client_send(&client, "volume", NULL);
	client_receive(&client, PROGRESS_INTERVAL, &volume);
	client_close(&client);
	return volume;
}

json_t *progress_expect(struct control_client *client, usec timeout, progress_text_fn *describe,
			void *context)
{
	struct pollfd answer = {.fd = fileno(client->stream), .events = POLLIN};
	struct progress_line progress = progress_line_begin();
	usec waited = 0;
	bool responsive = true;

	while (progress.enabled && waited < timeout &&
	       poll(&answer, 1, PROGRESS_INTERVAL / MILLISECONDS(1)) <= 0) {
		/* Connections to a daemon that is stopped would pile up until connecting waits too. */
		json_t *volume = responsive ? query_volume(client) : NULL;

		responsive = volume;
		waited = boot_clock() - progress.started;
		char *line = describe(volume, waited, context);

		progress_line_show(&progress, "copse: %s", line);
		free(line);
		json_decref(volume);
	}
	progress_line_clear(&progress);
	return client_expect(client, timeout == NEVER ? NEVER : GREATER(timeout - waited, 1));
}
