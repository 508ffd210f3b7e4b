/* `copse tree`: draws a file's replication tree, as text or for Graphviz. */
#include "cli/commands/cmd_table.h"
#include "cli/common/json_fields.h"
#include "cli/common/text.h"
#include "cli/control/client.h"

#include <stdlib.h>
#include <string.h>

static const struct cli_flag FLAGS[] = {{.name = "dot", .help = "print it for Graphviz"}};

/* Describe a replica's version, lag and duties. The caller frees the text. */
static char *describe(const json_t *replica)
{
	long long version = field_number(replica, "version"), lag = field_number(replica, "lag");
	const char *duty = field_flag(replica, "root")     ? ", root"
			   : field_flag(replica, "shadow") ? ", shadow"
							   : "";
	const char *self = field_flag(replica, "self") ? ", this peer" : "";

	if (version < 0)
		return text_format("absent%s%s", duty, self);
	if (lag < 0)
		return text_format("version %lld, lag unknown%s%s", version, duty, self);
	return text_format("version %lld, lag %lld%s%s", version, lag, duty, self);
}

/* Move the replicas whose `key` is `name` out of `replicas`, into a new array. */
static json_t *extract(json_t *replicas, const char *key, const char *name)
{
	json_t *found = json_array();

	for (size_t i = 0; i < json_array_size(replicas);) {
		if (strcmp(field_text(json_array_get(replicas, i), key), name) != 0) {
			i++;
			continue;
		}
		json_array_append(found, json_array_get(replicas, i));
		json_array_remove(replicas, i);
	}
	return found;
}

/* Each replica is taken out of `undrawn` before it is drawn, so this ends even if the reported parents form a
 * cycle. */
static void draw(const json_t *replica, json_t *undrawn, const char *prefix, const char *indent)
{
	json_t *children = extract(undrawn, "parent", field_text(replica, "name"));
	char *description = describe(replica);

	printf("%s%s  %s\n", prefix, field_text(replica, "name"), description);
	free(description);
	for (size_t i = 0; i < json_array_size(children); i++) {
		bool last = i + 1 == json_array_size(children);
		char *branch = text_format("%s%s", indent, last ? "└── " : "├── ");
		char *below = text_format("%s%s", indent, last ? "    " : "│   ");

		draw(json_array_get(children, i), undrawn, branch, below);
		free(branch);
		free(below);
	}
	json_decref(children);
}

/* The index of the root, or else of a replica whose parent is not in the array. */
static size_t find_top(const json_t *replicas)
{
	size_t top = 0, count = json_array_size(replicas);

	for (size_t i = count; i-- > 0;) {
		const json_t *replica = json_array_get(replicas, i);
		bool orphan = true;

		if (field_flag(replica, "root"))
			return i;
		for (size_t j = 0; j < count && orphan; j++)
			orphan = strcmp(field_text(json_array_get(replicas, j), "name"),
					field_text(replica, "parent")) != 0;
		if (orphan)
			top = i;
	}
	return top;
}

static void print_text(json_t *replicas)
{
	while (json_array_size(replicas) > 0) {
		size_t at = find_top(replicas);
		json_t *top = json_incref(json_array_get(replicas, at));

		json_array_remove(replicas, at);
		draw(top, replicas, field_flag(top, "root") ? "" : "(cut off) ", "");
		json_decref(top);
	}
}

static void print_dot(const char *path, const json_t *replicas)
{
	char *label = text_escape(path);

	fputs("digraph copse {\n\tlabel=\"", stdout);
	for (const char *at = label; *at; at++) {
		if (*at == '&')
			fputs("&amp;", stdout);
		else
			printf("%s%c", *at == '"' || *at == '\\' ? "\\" : "", *at);
	}
	puts("\";\n\tnode [shape=box];");
	free(label);
	for (size_t i = 0; i < json_array_size(replicas); i++) {
		const json_t *replica = json_array_get(replicas, i);
		const char *name = field_text(replica, "name"), *parent = field_text(replica, "parent");
		char *description = describe(replica);

		printf("\t\"%s\" [label=\"%s\\n%s\"];\n", name, name, description);
		if (*parent)
			printf("\t\"%s\" -> \"%s\";\n", parent, name);
		free(description);
	}
	puts("}");
}

static int run(const struct arguments *arguments)
{
	json_t *answer = client_ask(arguments->operands[0], "tree", NULL, ANSWER_TIMEOUT);

	if (!answer)
		return EXIT_FAILURE;
	if (arguments->values[0])
		print_dot(arguments->operands[0], json_object_get(answer, "replicas"));
	else
		print_text(json_object_get(answer, "replicas"));
	json_decref(answer);
	return EXIT_SUCCESS;
}

const struct subcommand subcommand_tree = {
	"tree", "PATH", "Draw a file's tree, with each replica's version and lag", FLAGS, COUNT(FLAGS), run,
};
