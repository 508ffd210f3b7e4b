#include "cli/daemon/daemon.h"
#include "cli/daemon/detach.h"
#include "cli/daemon/logbook.h"
#include "copse/net/identity.h"

#include <string.h>

static bool check_cryptography(const char *directory)
{
	char message[CRYPTOGRAPHY_ERROR_MAX];

	if (cryptography_available(message))
		return true;
	complain("cannot mount on %s: %s", directory, message);
	return advise("FIPS mode or a policy in openssl.cnf may forbid it; "
		      "OPENSSL_CONF can name another configuration for copse alone");
}

static bool start(struct options *options, const char *directory)
{
	char message[FS_ERROR_MAX];
	struct site site;

	if (options->fs.fuse_options && fs_check_options(options->fs.fuse_options, message) < 0)
		return complain_with(message, "cannot mount on %s", directory);
	if (!site_check(&site, directory, options->given[OPTION_STORE]))
		return false;
	if (options->given[OPTION_FOREGROUND])
		return daemon_run(&site, options, -1);
	int command = detach_begin();

	if (command < 0)
		return complain("cannot start the daemon: %s", strerror(-command));
	return daemon_run(&site, options, command);
}

static int run(const struct arguments *arguments)
{
	struct logbook journal = {.journal = stderr_is_journal()};
	struct options options = {0};

	if (journal.journal)
		logbook_take_complaints(&journal);
	bool done = check_cryptography(arguments->operands[0]) &&
		    options_parse(&options, arguments->values) && start(&options, arguments->operands[0]);

	logbook_take_complaints(NULL);
	options_free(&options);
	return exit_status(done);
}

const struct subcommand subcommand_mount = {
	"mount",      "DIR",   "Mount a volume; an empty store founds one, or joins one with --join",
	OPTION_FLAGS, OPTIONS, run,
};
