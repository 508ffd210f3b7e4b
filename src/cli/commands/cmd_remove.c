/* `copse remove`: asks the daemon to remove a peer from the volume. */
#include "cli/commands/cmd_table.h"
#include "cli/common/text.h"
#include "cli/control/client.h"
#include "copse/core/model/view.h"

static int run(const struct arguments *arguments)
{
	const char *name = arguments->operands[1];

	if (!peer_name_valid(name)) {
		complain("'%s' cannot be a peer's name", name);
		return exit_status(advise("'copse peers %s' lists them", arguments->operands[0]));
	}
	json_t *answer =
		client_ask(arguments->operands[0], "remove", json_pack("{ss}", "name", name), ANSWER_TIMEOUT);
	bool done = answer;

	json_decref(answer);
	return exit_status(done);
}

const struct subcommand subcommand_remove = {
	"remove", "DIR NAME", "Retire a peer for good and revoke its key", NULL, 0, run,
};
