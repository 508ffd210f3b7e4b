/* Runs a fuzz target on each input of a corpus file, which has one input to a line in hexadecimal. */
#include "target.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void replay(const char *line)
{
	size_t size = strspn(line, "0123456789ABCDEF") / 2;
	struct buffer *input = buffer_new(size); /* The size is exact, so that ASan sees an overrun. */

	assert(line[2 * size] == '\n');
	for (size_t i = 0; i < size; i++)
		input->data[i] = (uint8_t)strtoul((char[]){line[2 * i], line[2 * i + 1], '\0'}, NULL, 16);
	LLVMFuzzerTestOneInput(input->data, size);
	buffer_unref(input);
}

int main(int argc, char **argv)
{
	FILE *corpus = argc == 2 ? fopen(argv[1], "re") : NULL;
	size_t capacity = 0, count = 0;
	char *line = NULL;

	if (!corpus) {
		fprintf(stderr, "usage: %s CORPUS_FILE\n", argv[0]);
		return EXIT_FAILURE;
	}
	while (getline(&line, &capacity, corpus) > 0) {
		printf("line %zu\n", ++count);
		fflush(stdout);
		replay(line);
	}
	free(line);
	fclose(corpus);
	return count ? EXIT_SUCCESS : EXIT_FAILURE;
}
