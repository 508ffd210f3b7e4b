/* `copse invite`: asks the daemon for a token, and prints it. */
#include "cli/commands/cmd_table.h"
#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"
#include "cli/control/client.h"
#include "cli/control/service.h"

#define DEFAULT_LIFETIME SECONDS(24 * 3600) /* Enough to send a token to another time zone. */

enum { EXPIRES, USES, READ_ONLY, EPHEMERAL, ADDRESSES };

static const struct cli_flag FLAGS[] = {
	[EXPIRES] = {.name = "expires", .value = "TIME", .help = "how long the token is good for (24h)"},
	[USES] = {.name = "uses", .value = "N", .help = "how many peers it admits (1)"},
	[READ_ONLY] = {.name = "read-only", .help = "they can read, and change nothing"},
	[EPHEMERAL] = {.name = "ephemeral", .help = "admit only edges, and forget each when it is gone"},
	[ADDRESSES] = {.name = "addresses", .help = "admit nobody, and only tell members where this peer is"},
};

static int run(const struct arguments *arguments)
{
	char *const *values = arguments->values;
	usec lifetime = DEFAULT_LIFETIME;
	uint32_t uses = 1;

	if (values[ADDRESSES] &&
	    (values[EXPIRES] || values[USES] || values[READ_ONLY] || values[EPHEMERAL])) {
		complain("a token from --addresses admits nobody, so it takes no other option");
		advise("see 'copse invite --help'");
		return EXIT_USAGE;
	}
	if ((values[EXPIRES] && !time_option("expires", values[EXPIRES], &lifetime)) ||
	    (values[USES] && !number_option("uses", values[USES], 1, INVITATION_USES_MAX, &uses)))
		return EXIT_FAILURE;
	json_t *fields =
		json_pack("{sI sI sb sb}", "lifetime", (json_int_t)lifetime, "uses", (json_int_t)uses,
			  "read_only", values[READ_ONLY] != NULL, "ephemeral", values[EPHEMERAL] != NULL);
	json_t *answer = client_ask(arguments->operands[0], values[ADDRESSES] ? "addresses" : "invite",
				    fields, ANSWER_TIMEOUT);

	if (!answer)
		return EXIT_FAILURE;
	puts(field_text(answer, "token"));
	json_decref(answer);
	return EXIT_SUCCESS;
}

const struct subcommand subcommand_invite = {
	"invite", "DIR", "Print a token that lets another peer join", FLAGS, COUNT(FLAGS), run,
};
