/* `copse pin`: pins or unpins paths, and shows how much has been fetched. */
#include "cli/commands/cmd_table.h"
#include "cli/commands/progress.h"
#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"

static const struct cli_flag FLAGS[] = {{.name = "undo", .help = "let it be evicted again"}};

/* What the daemon has fetched for all pins since its start. */
struct pin_totals {
	long long files, bytes;
};

static struct pin_totals fetched(const json_t *volume)
{
	const json_t *cache = json_object_get(volume, "cache");

	return (struct pin_totals){field_number(cache, "pinned_files_fetched"),
				   field_number(cache, "pinned_bytes_fetched")};
}

static char *describe(const json_t *volume, usec waited, void *context)
{
	const struct pin_totals *before = context, now = fetched(volume);
	char size[SIZE_TEXT_MAX];

	(void)waited;
	return text_format("pinning: %lld files, %s", GREATER(now.files - before->files, 0),
			   size_format((uint64_t)GREATER(now.bytes - before->bytes, 0), size));
}

static bool pin(const char *path, bool undo)
{
	struct control_client client;

	if (!client_open(&client, path))
		return false;
	client_send(&client, "volume", NULL);
	json_t *answer = client_expect(&client, ANSWER_TIMEOUT);
	struct pin_totals before = fetched(answer);

	if (answer) {
		json_decref(answer);
		client_send(&client, "pin", json_pack("{sb}", "undo", undo));
		answer = progress_expect(&client, NEVER, describe, &before);
	}
	bool done = answer;

	client_close(&client);
	json_decref(answer);
	return done;
}

static int run(const struct arguments *arguments)
{
	bool done = true;

	for (int i = 0; i < arguments->operand_count; i++)
		done &= pin(arguments->operands[i], arguments->values[0]);
	return exit_status(done);
}

const struct subcommand subcommand_pin = {
	"pin", "PATH...", "Keep files or subtrees local on a partial or edge peer", FLAGS, COUNT(FLAGS), run,
};
