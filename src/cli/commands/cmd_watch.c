/* `copse watch`: prints each change that the daemon reports, until the daemon or the output ends. */
#include "cli/commands/cmd_table.h"
#include "cli/common/json_fields.h"
#include "cli/control/client.h"

static const struct cli_flag FLAGS[] = {{.name = "json", .help = "print one JSON object a line"}};

static int run(const struct arguments *arguments)
{
	struct control_client client;
	bool output_ok = true;

	if (!client_open(&client, arguments->operands[0]))
		return EXIT_FAILURE;
	client_send(&client, "watch", NULL);
	for (json_t *event; output_ok && (event = client_expect(&client, NEVER));) {
		/* The daemon has escaped the path. */
		if (arguments->values[0])
			print_json(event);
		else
			printf("%s %s\n", field_text(event, "event"), field_text(event, "path"));
		json_decref(event);
		output_ok = fflush(stdout) == 0;
	}
	client_close(&client);
	return EXIT_FAILURE;
}

const struct subcommand subcommand_watch = {
	"watch", "PATH", "Print each change at or below PATH as it is applied", FLAGS, COUNT(FLAGS), run,
};
