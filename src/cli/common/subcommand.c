/* Implements the argument parser and a subcommand's help. */
#include "cli/common/subcommand.h"

#include "cli/common/text.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool see_help(const struct subcommand *subcommand)
{
	return advise("see 'copse %s --help'", subcommand->name);
}

/* Unlike getopt_long(), this accepts no abbreviations, since a new option could then break scripts. */
static const struct cli_flag *find_flag(const struct subcommand *subcommand, const char *word,
					const char **attached)
{
	size_t size = strcspn(word + 2, "=");

	for (size_t i = 0; i < subcommand->flag_count; i++) {
		const struct cli_flag *flag = &subcommand->flags[i];

		if (word[1] == '-' && strlen(flag->name) == size &&
		    strncmp(flag->name, word + 2, size) == 0) {
			*attached = word[2 + size] ? word + 3 + size : NULL;
			return flag;
		}
		if (word[1] == flag->letter) {
			*attached = word[2] ? word + 2 : NULL;
			return flag;
		}
	}
	return NULL;
}

/* Read the flag at `*words`, and advance `*words` to the last word that it used. */
static bool take_flag(const struct subcommand *subcommand, char ***words, struct arguments *arguments)
{
	const char *word = **words, *value;
	const struct cli_flag *flag = find_flag(subcommand, word, &value);

	if (!flag)
		return complain("unknown option '%s'", word) || see_help(subcommand);
	if (!flag->value && value)
		return complain("--%s takes no value", flag->name) || see_help(subcommand);
	if (flag->value && !value)
		value = *++*words;
	if (flag->value && !value)
		return complain("%s needs a value: %s", word, flag->value) || see_help(subcommand);
	char **slot = &arguments->values[flag - subcommand->flags], *before = *slot;

	*slot = flag->list && before ? text_format("%s,%s", before, value)
				     : text_format("%s", value ? value : "");
	free(before);
	return true;
}

static bool check_operands(const struct subcommand *subcommand, const struct arguments *arguments)
{
	int wanted = 1;

	for (const char *at = subcommand->operands; *at; at++)
		wanted += *at == ' ';
	if (arguments->operand_count < wanted)
		return complain("%s needs %s", subcommand->name, subcommand->operands) ||
		       see_help(subcommand);
	if (arguments->operand_count > wanted && !strstr(subcommand->operands, "..."))
		return complain("unexpected argument '%s'", arguments->operands[wanted]) ||
		       see_help(subcommand);
	return true;
}

bool arguments_parse(const struct subcommand *subcommand, int argc, char **argv, struct arguments *arguments)
{
	bool only_operands = false;

	assert(subcommand->flag_count <= FLAGS_MAX && !argv[argc]);
	*arguments = (struct arguments){.operands = allocate((size_t)argc * sizeof(char *))};
	for (char **word = argv + 1; *word; word++) {
		if (only_operands || (*word)[0] != '-' || !(*word)[1])
			arguments->operands[arguments->operand_count++] = *word;
		else if (strcmp(*word, "--") == 0)
			only_operands = true;
		else if (strcmp(*word, "--help") == 0 || strcmp(*word, "-h") == 0)
			arguments->help = true;
		else if (!take_flag(subcommand, &word, arguments))
			return false;
	}
	return arguments->help || check_operands(subcommand, arguments);
}

void arguments_free(struct arguments *arguments)
{
	for (size_t i = 0; i < FLAGS_MAX; i++)
		free(arguments->values[i]);
	free(arguments->operands);
}

void subcommand_print_help(const struct subcommand *subcommand)
{
	printf("Usage: copse %s %s%s\n%s.\n%s", subcommand->name,
	       subcommand->flag_count ? "[OPTION]... " : "", subcommand->operands, subcommand->summary,
	       subcommand->flag_count ? "\n" : "");
	for (size_t i = 0; i < subcommand->flag_count; i++) {
		const struct cli_flag *flag = &subcommand->flags[i];
		char letter[] = {'-', flag->letter, ',', ' ', '\0'};
		char *form = text_format("%s--%s %s", flag->letter ? letter : "", flag->name,
					 flag->value ? flag->value : "");

		if (flag->help)
			printf("  %-26s %s\n", form, flag->help);
		free(form);
	}
}
