/* `copse remove`: asks the daemon to remove a peer from the volume, and shows how far its drain has come. */
#include "cli/commands/cmd_table.h"
#include "cli/commands/progress.h"
#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"
#include "copse/core/model/view.h"

#include <string.h>

static const struct cli_flag FLAGS[] = {
	{.name = "now", .help = "do not first move its files to other peers"}};

/* What a peer keeps falls a whole stream at a time, so what the others have to fetch is shown too. */
static char *describe(const json_t *volume, usec waited, void *context)
{
	const json_t *peers = json_object_get(volume, "peers");
	const char *name = context;
	long long kept = -1;
	uint64_t to_fetch = 0;
	char size[SIZE_TEXT_MAX], rest[SIZE_TEXT_MAX];

	(void)waited;
	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);

		if (strcmp(field_text(peer, "name"), name) != 0)
			to_fetch += (uint64_t)GREATER(field_number(peer, "to_fetch"), 0);
		else if (field_flag(peer, "draining"))
			kept = field_number(peer, "kept");
	}
	if (kept < 0)
		return text_format("removing %s", name);
	return text_format("draining %s: it still keeps %s; the others are fetching %s", name,
			   size_format((uint64_t)kept, size), size_format(to_fetch, rest));
}

/* A drain has no time limit here, so the daemon must first show that it answers at all. */
static bool remove_peer(struct control_client *client, char *name, bool now)
{
	client_send(client, "ping", NULL);
	json_t *answer = client_expect(client, ANSWER_TIMEOUT);

	if (answer) {
		json_decref(answer);
		client_send(client, "remove", json_pack("{ss sb}", "name", name, "now", now));
		answer = progress_expect(client, NEVER, describe, name);
	}
	bool done = answer;

	json_decref(answer);
	return done;
}

static int run(const struct arguments *arguments)
{
	char *name = arguments->operands[1];
	struct control_client client;

	if (!peer_name_valid(name)) {
		complain("'%s' cannot be a peer's name", name);
		return exit_status(advise("'copse peers %s' lists them", arguments->operands[0]));
	}
	if (!client_open(&client, arguments->operands[0]))
		return EXIT_FAILURE;
	bool done = remove_peer(&client, name, arguments->values[0]);

	client_close(&client);
	return exit_status(done);
}

const struct subcommand subcommand_remove = {
	"remove", "DIR NAME", "Retire a peer for good and revoke its key", FLAGS, COUNT(FLAGS), run,
};
