/* Fuzzes the command line of `copse mount`, given as one word to a line, and the options that a store
 * remembers. */
#include "cli/daemon/options.h"
#include "target.h"

#include <stdlib.h>
#include <string.h>

#define WORDS_MAX 32

static const struct subcommand MOUNT = {
	.name = "mount", .operands = "DIR", .flags = OPTION_FLAGS, .flag_count = OPTIONS};

static bool recalls(const json_t *remembered)
{
	struct mount_options options = {0};
	bool done = options_parse(&options, (char *[OPTIONS]){NULL}) && options_recall(&options, remembered);

	options_free(&options);
	return done;
}

static void read_words(char *text)
{
	char *words[WORDS_MAX + 1] = {"mount", "dir"};
	struct mount_options options = {0};
	struct arguments arguments;
	int count = 2;

	while (text && count < WORDS_MAX)
		words[count++] = strsep(&text, "\n");
	if (arguments_parse(&MOUNT, count, words, &arguments) && options_parse(&options, arguments.values)) {
		json_t *remembered = options_to_remember(&options);
		bool recalled = remembered && recalls(remembered);

		assert(recalled);
		json_decref(remembered);
	}
	options_free(&options);
	arguments_free(&arguments);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	/* --join @FILE would open whatever the input names. fuzz_tokens.c covers the content of such a
	 * file. */
	if (memchr(data, '@', size))
		return 0;
	char *text = strndup((const char *)data, size);
	json_t *remembered = json_loads(text, 0, NULL);

	if (json_is_object(remembered))
		recalls(remembered);
	json_decref(remembered);
	read_words(text);
	free(text);
	return 0;
}
