/* `copse scrub`: has the daemon verify and repair its store, and prints the result. */
#include "cli/commands/cmd_table.h"
#include "cli/commands/progress.h"
#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"

static const struct cli_flag FLAGS[] = {{.name = "json", .help = "print one JSON object"}};

static char *summarize(const json_t *scrub)
{
	char size[SIZE_TEXT_MAX];

	return text_format("%lld files, %s: %lld repaired, %lld damaged", field_number(scrub, "files"),
			   size_format((uint64_t)field_number(scrub, "bytes"), size),
			   field_number(scrub, "repaired"), field_number(scrub, "damaged"));
}

static char *describe(const json_t *volume, usec waited, void *context)
{
	const json_t *scrub = json_object_get(volume, "scrub");

	(void)waited, (void)context;
	return json_is_object(scrub) ? summarize(scrub) : text_format("scrubbing");
}

static void print_text(const json_t *scrub)
{
	const json_t *paths = json_object_get(scrub, "paths");
	char *summary = summarize(scrub);

	for (size_t i = 0; i < json_array_size(paths); i++)
		printf("damaged: %s\n", json_string_value(json_array_get(paths, i)));
	printf("checked %s\n", summary);
	free(summary);
}

static int run(const struct arguments *arguments)
{
	struct control_client client;

	if (!client_open(&client, arguments->operands[0]))
		return EXIT_FAILURE;
	client_send(&client, "scrub", NULL);
	json_t *answer = progress_expect(&client, NEVER, describe, NULL);
	long long damaged = field_number(answer, "damaged");

	client_close(&client);
	if (answer)
		(arguments->values[0] ? print_json : print_text)(answer);
	json_decref(answer);
	if (damaged > 0) {
		fflush(stdout);
		complain("no peer in reach has a good copy of %lld file%s", damaged, damaged == 1 ? "" : "s");
		advise("start the peers that are away and scrub again; failing that, restore from a backup");
	}
	return exit_status(damaged == 0);
}

const struct subcommand subcommand_scrub = {
	"scrub", "DIR", "Verify this peer's store, and repair it from the others", FLAGS, COUNT(FLAGS), run,
};
