/* Describes a subcommand and its flags, and parses its arguments. */
#ifndef COPSE_CLI_COMMON_SUBCOMMAND_H
#define COPSE_CLI_COMMON_SUBCOMMAND_H

#include "copse/core/util/base.h"

#include <stdlib.h>

#define FLAGS_MAX 24
#define EXIT_USAGE 2

struct cli_flag {
	const char *name;
	const char *value; /* The value's name in the help. NULL if the flag takes no value. */
	const char *help;  /* NULL hides the flag from the help. */
	char letter;
	bool list; /* If set, repeated values are joined with commas. Otherwise the last one counts. */
};

struct arguments {
	/* One for each flag, by index: NULL if it was not given, "" if it takes no value. */
	char *values[FLAGS_MAX];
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

/* argv[0] is the subcommand's name. The caller frees the arguments even if this fails. */
bool arguments_parse(const struct subcommand *subcommand, int argc, char **argv, struct arguments *arguments);
void arguments_free(struct arguments *arguments);
void subcommand_print_help(const struct subcommand *subcommand);

#endif
