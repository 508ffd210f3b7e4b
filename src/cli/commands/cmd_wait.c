/* `copse wait`: waits until a path is up to date, and shows what it is waiting for. */
#include "cli/commands/cmd_table.h"
#include "cli/commands/progress.h"
#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"

#define GRACE SECONDS(2) /* Extra time, so that the daemon reports the timeout itself. */

enum { EVERYWHERE, TIMEOUT };

static const struct cli_flag FLAGS[] = {
	[EVERYWHERE] = {.name = "everywhere", .help = "until all live replicas have it"},
	[TIMEOUT] = {.name = "timeout", .value = "TIME", .help = "fail after this long (never)"},
};

/* Describe the most likely cause of the delay. The caller frees the text. */
static char *find_cause(const json_t *volume, bool everywhere)
{
	const json_t *peers = json_object_get(volume, "peers"), *last = NULL;
	char size[SIZE_TEXT_MAX];

	if (field_flag(volume, "catching_up") && field_number(volume, "caught_up_files") >= 0)
		return text_format(": catching up: %lld files, %s", field_number(volume, "caught_up_files"),
				   size_format((uint64_t)field_number(volume, "caught_up_bytes"), size));
	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);

		if (field_flag(peer, "awaited"))
			return text_format(": %s is out of reach", field_text(peer, "name"));
		if (everywhere && field_number(peer, "lag") > GREATER(field_number(last, "lag"), 0))
			last = peer;
	}
	return last ? text_format(": %s is %lld records behind", field_text(last, "name"),
				  field_number(last, "lag"))
		    : text_format("%s", "");
}

static char *describe(const json_t *volume, usec waited, void *everywhere)
{
	char *cause = find_cause(volume, *(bool *)everywhere);
	char *line = text_format("waiting for %llds%s", (long long)(waited / SECONDS(1)), cause);

	free(cause);
	return line;
}

static int run(const struct arguments *arguments)
{
	bool everywhere = arguments->values[EVERYWHERE];
	struct control_client client;
	usec timeout = 0;

	if (arguments->values[TIMEOUT] && !time_option("timeout", arguments->values[TIMEOUT], &timeout))
		return EXIT_FAILURE;
	if (!client_open(&client, arguments->operands[0]))
		return EXIT_FAILURE;
	client_send(&client, "wait",
		    json_pack("{sb sI}", "everywhere", everywhere, "timeout", (json_int_t)timeout));
	json_t *answer = progress_expect(&client, timeout ? timeout + GRACE : NEVER, describe, &everywhere);
	bool done = answer;

	client_close(&client);
	json_decref(answer);
	return exit_status(done);
}

const struct subcommand subcommand_wait = {
	"wait", "PATH",       "Wait until this replica has all that was written to or below PATH",
	FLAGS,  COUNT(FLAGS), run,
};
