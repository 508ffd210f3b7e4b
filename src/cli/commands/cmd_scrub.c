/* `copse scrub`: has the daemon verify its store, compare it with others and repair it, and prints the
 * result. */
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

static char *summarize_comparison(const json_t *scrub)
{
	return text_format(
		"compared %lld files and directories: %lld differed, %lld repaired, %lld not compared",
		field_number(scrub, "compared"), field_number(scrub, "differences"),
		field_number(scrub, "differences_repaired"), field_number(scrub, "not_compared"));
}

static char *describe(const json_t *volume, usec waited, void *context)
{
	const json_t *scrub = json_object_get(volume, "scrub");

	(void)waited, (void)context;
	if (field_number(scrub, "compared") > 0)
		return summarize_comparison(scrub);
	return json_is_object(scrub) ? summarize(scrub) : text_format("scrubbing");
}

static bool has_state(const json_t *difference, const char *state)
{
	return strcmp(field_text(difference, "state"), state) == 0;
}

static void print_comparison(const json_t *scrub)
{
	const json_t *differing = json_object_get(scrub, "differing");
	const json_t *skipped = json_object_get(scrub, "peers_not_compared");
	char *summary = summarize_comparison(scrub);

	for (size_t i = 0; i < json_array_size(differing); i++) {
		const json_t *one = json_array_get(differing, i);

		printf("%s on %s: %s\n", has_state(one, "repaired") ? "repaired" : "differs",
		       field_text(one, "peer"), field_text(one, "path"));
	}
	for (size_t i = 0; i < json_array_size(skipped); i++)
		printf("not compared with %s: it is away, behind or slow, or the volume is not upgraded "
		       "yet\n",
		       json_string_value(json_array_get(skipped, i)));
	printf("%s\n", summary);
	free(summary);
}

/* Give each next step once. */
static void advise_on_differences(const json_t *differing)
{
	json_t *given = json_object();

	for (size_t i = 0; i < json_array_size(differing); i++) {
		const json_t *one = json_array_get(differing, i);
		char *step;

		if (has_state(one, "repaired"))
			continue;
		if (has_state(one, "undecided"))
			step = text_format(
				"no copy has a majority: start the peers that are away, and scrub again");
		else if (field_flag(one, "self"))
			step = text_format("scrub again when the files are not being written, and the store "
					   "has room to save them");
		else
			step = text_format("run 'copse scrub DIR' on %s, which differs from the majority",
					   field_text(one, "peer"));
		if (!json_object_get(given, step))
			advise("%s", step);
		json_object_set_new(given, step, json_true());
		free(step);
	}
	json_decref(given);
}

static void print_text(const json_t *scrub)
{
	const json_t *paths = json_object_get(scrub, "paths");
	char *summary = summarize(scrub);

	for (size_t i = 0; i < json_array_size(paths); i++)
		printf("damaged: %s\n", json_string_value(json_array_get(paths, i)));
	print_comparison(scrub);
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
	long long differing =
		field_number(answer, "differences") - field_number(answer, "differences_repaired");

	client_close(&client);
	if (answer)
		(arguments->values[0] ? print_json : print_text)(answer);
	fflush(stdout);
	if (damaged > 0) {
		complain("no peer in reach has a good copy of %lld file%s", damaged, damaged == 1 ? "" : "s");
		advise("start the peers that are away and scrub again; failing that, restore from a backup");
	}
	if (differing > 0) {
		complain("the replicas still differ in %lld file%s", differing, differing == 1 ? "" : "s");
		advise_on_differences(json_object_get(answer, "differing"));
	}
	json_decref(answer);
	return exit_status(damaged == 0 && differing == 0);
}

const struct subcommand subcommand_scrub = {
	"scrub", "DIR",        "Verify this peer's store, compare it with the others, and repair it",
	FLAGS,   COUNT(FLAGS), run,
};
