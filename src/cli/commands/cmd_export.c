/* `copse export`: checks the target directory, and copies a store's files into it. */
#include "cli/commands/cmd_table.h"
#include "cli/common/pathname.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"
#include "cli/export/export.h"
#include "copse/fs/acl.h"

#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <libgen.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define GIVE_TARGET "give an empty directory, or a new name in one that exists"

static bool check_outside(const char *target, const char *store)
{
	char *copy = text_format("%s", target), resolved[PATH_MAX];
	bool inside = (path_resolve(target, resolved) == 0 || path_resolve(dirname(copy), resolved) == 0) &&
		      path_within(resolved, store);

	free(copy);
	if (!inside)
		return true;
	complain("cannot export to %s: it is inside the store", target);
	return advise("give a directory elsewhere");
}

static bool check_empty(DIR *directory, const char *target)
{
	const struct dirent *entry;

	rewinddir(directory);
	do
		entry = readdir(directory);
	while (entry && (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0));
	if (!entry)
		return true;
	complain("cannot export to %s: it is not empty, but holds '%s'", target, entry->d_name);
	return advise(GIVE_TARGET);
}

/* Keep other users out, so that none can plant a link for the export to follow, and let no ACL be
 * inherited. */
static bool make_private(DIR *directory, const char *target)
{
	int fd = dirfd(directory);

	if (fchown(fd, geteuid(), (gid_t)-1) < 0 || fchmod(fd, S_IRWXU) < 0) {
		complain("cannot export to %s: it cannot be made private: %s", target, strerror(errno));
		return advise("give a directory that this user owns, on a file system with owners and modes");
	}
	fremovexattr(fd, ACL_DEFAULT_XATTR);
	fremovexattr(fd, ACL_ACCESS_XATTR);
	return check_empty(directory, target);
}

static bool export_and_report(struct offline_store *offline, int fd, const char *target)
{
	struct export_totals totals = {0};
	char size[SIZE_TEXT_MAX];

	if (!export_files(offline, fd, &totals)) {
		complain("the export to %s stopped after %" PRIu64 " files", target, totals.files);
		return advise("mend the cause, and export again to an empty directory");
	}
	if (syncfs(fd) < 0)
		return complain("cannot write %s to its disk: %s", target, strerror(errno));
	say("Exported %" PRIu64 " files, %s, to %s", totals.files, size_format(totals.bytes, size), target);
	if (totals.files == 0 && totals.problems == 0)
		complain("the store holds no files: the volume was empty, or this peer never finished "
			 "joining");
	if (totals.problems == 0)
		return true;
	complain("the export is not complete: see the %" PRIu64 " named above", totals.problems);
	return advise("take what is not whole from another peer's store; owners and devices need root");
}

static bool export_to(struct offline_store *offline, const char *target)
{
	DIR *directory = mkdir(target, S_IRWXU) == 0 || errno == EEXIST ? opendir(target) : NULL;

	if (!directory) {
		complain("cannot export to %s: %s", target, strerror(errno));
		return advise(GIVE_TARGET);
	}
	bool done = check_empty(directory, target) && make_private(directory, target) &&
		    export_and_report(offline, dirfd(directory), target);

	closedir(directory);
	return done;
}

static int run(const struct arguments *arguments)
{
	const char *target = arguments->operands[1];
	char store[PATH_MAX];
	int error = path_resolve(arguments->operands[0], store);

	if (error < 0) {
		complain("cannot find the store %s: %s", arguments->operands[0], strerror(-error));
		advise("give the --store of a mount; the default ones are under ~/.local/share/copse");
		return EXIT_FAILURE;
	}
	umask(S_IRWXG | S_IRWXO);
	signal(SIGXFSZ, SIG_IGN);
	struct offline_store *offline = check_outside(target, store) ? offline_store_open(store) : NULL;

	if (!offline)
		return EXIT_FAILURE;
	bool done = export_to(offline, target);

	offline_store_close(offline);
	return exit_status(done);
}

const struct subcommand subcommand_export = {
	"export", "STORE TARGET", "Copy the files out of a store, with no mount and no peers", NULL, 0, run,
};
