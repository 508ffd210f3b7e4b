#include "cli/commands/subcommand.h"
#include "cli/common/text.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const struct subcommand *const COMMANDS[] = {
	&subcommand_mount,   &subcommand_invite, &subcommand_umount, &subcommand_status, &subcommand_tree,
	&subcommand_peers,   &subcommand_wait,   &subcommand_watch,  &subcommand_pin,    &subcommand_remove,
	&subcommand_recover, &subcommand_scrub,  &subcommand_export,
};

static void print_help(FILE *stream)
{
	fputs("Usage: copse COMMAND [OPTION]... ARGUMENT...\n"
	      "A shared directory for Linux machines, with no server.\n\n",
	      stream);
	for (size_t i = 0; i < COUNT(COMMANDS); i++)
		fprintf(stream, "  %-8s %-12s %s\n", COMMANDS[i]->name, COMMANDS[i]->operands,
			COMMANDS[i]->summary);
	fputs("\n'copse COMMAND --help' lists a command's options, and 'copse --version' names this "
	      "release.\n",
	      stream);
}

static int run(const struct subcommand *command, int argc, char **argv)
{
	struct arguments arguments;
	int status = EXIT_SUCCESS;

	if (!arguments_parse(command, argc, argv, &arguments))
		status = EXIT_USAGE;
	else if (arguments.help)
		subcommand_print_help(command);
	else
		status = command->run(&arguments);
	arguments_free(&arguments);
	return status;
}

static const struct subcommand *find_command(const char *name)
{
	for (size_t i = 0; i < COUNT(COMMANDS); i++)
		if (strcmp(name, COMMANDS[i]->name) == 0)
			return COMMANDS[i];
	return NULL;
}

static int refuse(const char *word)
{
	static const char *const MEANT[][2] = {
		{"unmount", "umount DIR"},
		{"init", "mount DIR"},
		{"create", "mount DIR"},
		{"join", "mount DIR --join TOKEN"},
	};

	complain("unknown %s '%s'", *word == '-' ? "option" : "command", word);
	for (size_t i = 0; i < COUNT(MEANT); i++)
		if (strcmp(word, MEANT[i][0]) == 0)
			advise("try 'copse %s'", MEANT[i][1]);
	advise("see 'copse --help'");
	return EXIT_USAGE;
}

static int help(const char *name)
{
	const struct subcommand *command = name ? find_command(name) : NULL;

	if (name && !command)
		return refuse(name);
	if (command)
		subcommand_print_help(command);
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
	const struct subcommand *command = find_command(argv[1]);

	if (command)
		return run(command, argc - 1, argv + 1);
	if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0 || strcmp(argv[1], "help") == 0)
		return help(argv[2]);
	if (strcmp(argv[1], "--version") == 0) {
		puts("copse " COPSE_VERSION);
		return EXIT_SUCCESS;
	}
	return refuse(argv[1]);
}

int main(int argc, char **argv)
{
	int status = dispatch(argc, argv);

	if (fflush(stdout) == 0 && !ferror(stdout))
		return status;
	complain("cannot write the output: %s", strerror(errno));
	return EXIT_FAILURE;
}
