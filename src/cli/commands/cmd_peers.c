/* `copse peers`: lists the volume's peers, as a table or as JSON. */
#include "cli/commands/cmd_table.h"
#include "cli/common/json_fields.h"
#include "cli/common/text.h"
#include "cli/control/client.h"

#include <string.h>

#define ROW "%-*s  %-7s  %-*s  %-11s  %-7s  %-5s  %-*s  %s%s\n"
#define HOLDS_BACK " (holds it back)"
#define NUMBER_TEXT_MAX sizeof("9223372036854775807")

static const struct cli_flag FLAGS[] = {{.name = "json", .help = "print a JSON array"}};

static int widest(const json_t *peers, const char *key)
{
	size_t width = strlen(key);

	for (size_t i = 0; i < json_array_size(peers); i++)
		width = GREATER(width, strlen(field_text(json_array_get(peers, i), key)));
	return (int)width;
}

static const char *number_or_unknown(const json_t *peer, const char *key, char text[NUMBER_TEXT_MAX])
{
	snprintf(text, NUMBER_TEXT_MAX, "%lld", field_number(peer, key));
	return field_number(peer, key) < 0 ? "unknown" : text;
}

static void print_table(const json_t *peers)
{
	int names = widest(peers, "name"), addresses = widest(peers, "address"),
	    levels = (int)strlen("unknown");

	for (size_t i = 0; i < json_array_size(peers); i++)
		if (field_flag(json_array_get(peers, i), "holds_level_back"))
			levels = (int)strlen("unknown" HOLDS_BACK);
	printf(ROW, names, "NAME", "ROLE", addresses, "ADDRESS", "STATE", "LAG", "VOTER", levels, "LEVEL",
	       "CONDITION", "");
	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);
		const char *condition = field_text(peer, "condition");
		char lag[NUMBER_TEXT_MAX], number[NUMBER_TEXT_MAX];
		char *level = text_format("%s%s", number_or_unknown(peer, "level", number),
					  field_flag(peer, "holds_level_back") ? HOLDS_BACK : "");

		printf(ROW, names, field_text(peer, "name"), field_text(peer, "role"), addresses,
		       field_text(peer, "address"), field_text(peer, "state"),
		       number_or_unknown(peer, "lag", lag), field_flag(peer, "voter") ? "yes" : "no", levels,
		       level, *condition ? condition : "unknown",
		       field_flag(peer, "draining") ? " (draining)" : "");
		free(level);
	}
}

static int run(const struct arguments *arguments)
{
	json_t *volume = client_ask(arguments->operands[0], "volume", json_pack("{sb}", "all_edges", true),
				    ANSWER_TIMEOUT);

	if (!volume)
		return EXIT_FAILURE;
	if (arguments->values[0])
		print_json(json_object_get(volume, "peers"));
	else
		print_table(json_object_get(volume, "peers"));
	json_decref(volume);
	return EXIT_SUCCESS;
}

const struct subcommand subcommand_peers = {
	"peers", "DIR", "List each peer's role, address, state, lag and condition", FLAGS, COUNT(FLAGS), run,
};
