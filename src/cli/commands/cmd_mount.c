/* `copse mount`: checks the options and the paths, and runs the daemon. */
#include "cli/commands/cmd_table.h"
#include "cli/common/logging.h"
#include "cli/daemon/daemon.h"
#include "cli/daemon/detach.h"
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

static bool start(struct mount_options *options, const char *directory)
{
	char message[FS_ERROR_MAX];
	struct mount_paths paths;

	if (options->fs.fuse_options && fs_check_options(options->fs.fuse_options, message) < 0)
		return complain_with(message, "cannot mount on %s", directory);
	if (!mount_paths_check(&paths, directory, options->given[OPTION_STORE]))
		return false;
	if (options->given[OPTION_FOREGROUND])
		return daemon_run(&paths, options, -1);
	int parent = detach_begin();

	if (parent < 0)
		return complain("cannot start the daemon: %s", strerror(-parent));
	return daemon_run(&paths, options, parent);
}

static int run(const struct arguments *arguments)
{
	struct logger journal = {.journal = stderr_is_journal()};
	struct mount_options options = {0};

	if (journal.journal)
		logger_capture_complaints(&journal);
	bool done = check_cryptography(arguments->operands[0]) &&
		    options_parse(&options, arguments->values) && start(&options, arguments->operands[0]);

	logger_capture_complaints(NULL);
	options_free(&options);
	return exit_status(done);
}

const struct subcommand subcommand_mount = {
	"mount",      "DIR",   "Mount a volume; an empty store founds one, or joins one with --join",
	OPTION_FLAGS, OPTIONS, run,
};
