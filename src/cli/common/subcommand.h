/* The subcommands, and the reading of their arguments. */
#ifndef COPSE_CLI_COMMON_SUBCOMMAND_H
#define COPSE_CLI_COMMON_SUBCOMMAND_H

#include "copse/core/util/base.h"

#include <stdlib.h>

#define FLAGS_MAX 24
#define EXIT_USAGE 2

struct cli_flag {
	const char *name;
	const char *value; /* What to call it in the help. NULL if it takes none. */
	const char *help;  /* NULL to leave it out. */
	char letter;
	bool list; /* Given again, it adds to its value, with a comma between. Others keep the last. */
};

struct arguments {
	char *values[FLAGS_MAX]; /* In the order of the flags: NULL if not given, "" if it takes no value. */
	char **operands;
	int operand_count;
	bool help;
};

struct subcommand {
	const char *name;
	const char *operands; /* Such as "DIR NAME" or "PATH...". This also says how many there are. */
	const char *summary;
	const struct cli_flag *flags;
	size_t flag_count;
	int (*run)(const struct arguments *arguments); /* Returns the exit status. */
};

static inline int exit_status(bool done)
{
	return done ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* argv[0] is the command's name. The caller frees the arguments either way. */
bool arguments_parse(const struct subcommand *subcommand, int argc, char **argv, struct arguments *arguments);
void arguments_free(struct arguments *arguments);
void subcommand_print_help(const struct subcommand *subcommand);

#endif
