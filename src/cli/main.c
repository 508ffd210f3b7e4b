/* The entry point of `copse`: finds the subcommand in a table and runs it. */
#include "cli/commands/cmd_table.h"
#include "cli/common/text.h"
#include "copse/fs/fs.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const struct subcommand *const SUBCOMMANDS[] = {
	&subcommand_mount,   &subcommand_invite, &subcommand_umount, &subcommand_status, &subcommand_tree,
	&subcommand_peers,   &subcommand_wait,   &subcommand_watch,  &subcommand_pin,    &subcommand_remove,
	&subcommand_recover, &subcommand_scrub,  &subcommand_export,
};

static void print_help(FILE *stream)
{
	fputs("Usage: copse COMMAND [OPTION]... ARGUMENT...\n"
	      "A shared directory for Linux machines, with no server.\n\n",
	      stream);
	for (size_t i = 0; i < COUNT(SUBCOMMANDS); i++)
		fprintf(stream, "  %-8s %-12s %s\n", SUBCOMMANDS[i]->name, SUBCOMMANDS[i]->operands,
			SUBCOMMANDS[i]->summary);
	fputs("\n'copse COMMAND --help' lists a command's options, and 'copse --version' names this "
	      "release.\n",
	      stream);
}

static int run(const struct subcommand *subcommand, int argc, char **argv)
{
	struct arguments arguments;
	int status = EXIT_SUCCESS;

	if (!arguments_parse(subcommand, argc, argv, &arguments))
		status = EXIT_USAGE;
	else if (arguments.help)
		subcommand_print_help(subcommand);
	else
		status = subcommand->run(&arguments);
	arguments_free(&arguments);
	return status;
}

static const struct subcommand *find_subcommand(const char *name)
{
	for (size_t i = 0; i < COUNT(SUBCOMMANDS); i++)
		if (strcmp(name, SUBCOMMANDS[i]->name) == 0)
			return SUBCOMMANDS[i];
	return NULL;
}

static int reject_unknown(const char *word)
{
	static const char *const SUGGESTIONS[][2] = {
		{"unmount", "umount DIR"},
		{"init", "mount DIR"},
		{"create", "mount DIR"},
		{"join", "mount DIR --join TOKEN"},
	};

	complain("unknown %s '%s'", *word == '-' ? "option" : "command", word);
	for (size_t i = 0; i < COUNT(SUGGESTIONS); i++)
		if (strcmp(word, SUGGESTIONS[i][0]) == 0)
			advise("try 'copse %s'", SUGGESTIONS[i][1]);
	advise("see 'copse --help'");
	return EXIT_USAGE;
}

static int help(const char *name)
{
	const struct subcommand *subcommand = name ? find_subcommand(name) : NULL;

	if (name && !subcommand)
		return reject_unknown(name);
	if (subcommand)
		subcommand_print_help(subcommand);
	else
		print_help(stdout);
	return EXIT_SUCCESS;
}

static int dispatch(int argc, char **argv)
{
	if (argc < 2) {
		print_help(stderr);
		return EXIT_USAGE;
	}
	const struct subcommand *subcommand = find_subcommand(argv[1]);

	if (subcommand)
		return run(subcommand, argc - 1, argv + 1);
	if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0 || strcmp(argv[1], "help") == 0)
		return help(argv[2]);
	if (strcmp(argv[1], "--version") == 0) {
		puts("copse " COPSE_VERSION);
		return EXIT_SUCCESS;
	}
	return reject_unknown(argv[1]);
}

int main(int argc, char **argv)
{
	if (argc == 1 && strcmp(argv[0], FS_WATCHDOG_PROGRAM) == 0)
		fs_watchdog_main();

	int status = dispatch(argc, argv);

	if (fflush(stdout) == 0 && !ferror(stdout))
		return status;
	complain("cannot write the output: %s", strerror(errno));
	return EXIT_FAILURE;
}
