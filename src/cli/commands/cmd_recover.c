/* `copse recover`: shows which peers would be removed, asks for confirmation, and recovers the volume. */
#include "cli/commands/cmd_table.h"
#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"
#include "cli/control/client.h"

#include <string.h>

static const struct cli_flag FLAGS[] = {{.name = "yes", .help = "do not ask", .letter = 'y'}};

static void print_plan(const json_t *peers)
{
	puts("Recovering goes on with the peers that are in reach, and shuts out those it removes for good:");
	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);

		printf("  %-16s %s\n", field_text(peer, "name"),
		       field_flag(peer, "heard")    ? "stays"
		       : field_flag(peer, "spared") ? "stays, and goes on when it is back"
		       : field_flag(peer, "at_risk")
			       ? "is removed; even synced writes to files rooted there may be lost"
			       : "is removed");
	}
	puts("Writes that reached only removed peers are lost. If those peers still run elsewhere, they\n"
	     "become a separate volume, and nothing that they write will ever arrive here.");
}

static bool confirmed(void)
{
	char answer[16] = "";

	fputs("Type 'yes' to recover: ", stdout);
	fflush(stdout);
	if (!fgets(answer, sizeof(answer), stdin))
		putchar('\n');
	if (word_is(answer, "yes"))
		return true;
	complain("not confirmed, so nothing has changed");
	return advise("answer 'yes', or give --yes");
}

static bool same_peers_heard(const json_t *before, const json_t *now)
{
	for (size_t i = 0; i < json_array_size(now); i++)
		if (field_flag(json_array_get(before, i), "heard") !=
		    field_flag(json_array_get(now, i), "heard"))
			return false;
	return true;
}

/* The user may take minutes to confirm, and the confirmation must cover the peers that will really be
 * removed. */
static bool plan_unchanged(const char *path, const json_t *peers)
{
	json_t *volume = client_ask(path, "volume", NULL, ANSWER_TIMEOUT);
	bool unchanged = volume && same_peers_heard(peers, json_object_get(volume, "peers"));

	if (volume && !unchanged) {
		complain("other peers are in reach now than when you were asked, so nothing has changed");
		advise("run 'copse recover %s' again", path);
	}
	json_decref(volume);
	return unchanged;
}

static bool agreed(const char *path, const json_t *volume, bool yes)
{
	const json_t *peers = json_object_get(volume, "peers");

	if (strcmp(field_text(volume, "standing"), "writable") == 0) {
		complain("%s: a majority is in reach, so there is nothing to recover from", path);
		return advise("retire a peer that is gone for good with 'copse remove %s NAME'", path);
	}
	print_plan(peers);
	return yes || (confirmed() && plan_unchanged(path, peers));
}

static int run(const struct arguments *arguments)
{
	const char *path = arguments->operands[0];
	json_t *volume = client_ask(path, "volume", NULL, ANSWER_TIMEOUT), *answer = NULL;

	if (volume && agreed(path, volume, arguments->values[0]))
		answer = client_ask(path, "recover", NULL, ANSWER_TIMEOUT);
	bool done = answer;

	if (done)
		puts("Recovered. Add peers again with 'copse invite'.");
	json_decref(volume);
	json_decref(answer);
	return exit_status(done);
}

const struct subcommand subcommand_recover = {
	"recover", "DIR", "Go on after a majority of the peers is lost for good", FLAGS, COUNT(FLAGS), run,
};
