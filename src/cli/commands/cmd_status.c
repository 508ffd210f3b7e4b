/* `copse status`: prints the status attributes of files and, for a mount point, the volume's health. */
#include "cli/commands/cmd_table.h"
#include "cli/commands/status_summary.h"
#include "cli/common/json_fields.h"
#include "cli/common/text.h"
#include "cli/control/client.h"
#include "copse/core/peer/status.h"
#include "copse/fs/status_json.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#define EXIT_DEGRADED 3
#define EXIT_FAILING 4
#define PLUGIN_UNKNOWN 3 /* UNKNOWN for Nagios and its kin. Their 0, 1 and 2 match enum health_status. */

enum { JSON, CHECK };

static const struct cli_flag FLAGS[] = {
	[JSON] = {.name = "json",
		  .help = "print one JSON object a line, and exit with 0 whatever the health"},
	[CHECK] = {.name = "check",
		   .help = "act as a monitoring plugin: one line, and exit with 0, 1, 2 or 3"},
};

/* Reading the xattr needs no access to the store, so any user who can read a file can get its status. */
static json_t *read_attributes(const char *path)
{
	char *text = allocate(XATTR_VALUE_MAX);
	ssize_t size = getxattr(path, STATUS_PREFIX "status", text, XATTR_VALUE_MAX);
	int error = size < 0 ? errno : EBADMSG;
	json_t *attributes = size < 0 ? NULL : json_loadb(text, (size_t)size, 0, NULL);

	free(text);
	errno = error;
	return attributes;
}

static bool read_volume(struct control_client *client, json_t **volume)
{
	int error = client_connect(client);

	/* Other users still get the attributes. */
	if (error < 0)
		return error == -EACCES || client_explain(client, error);
	client_send(client, "volume", NULL);
	*volume = client_expect(client, ANSWER_TIMEOUT);
	client_close(client);
	json_object_set_new(*volume, "store", json_escaped(client->mount.store));
	return *volume;
}

static void print_attributes(const char *path, json_t *attributes)
{
	const char *key;
	json_t *value;

	say("%s", path);
	json_object_foreach(attributes, key, value)
	{
		char *text = status_text(key, value);

		say(STATUS_ROW "%s", key, *text ? text : "-");
		free(text);
	}
}

static void print_object(const char *path, json_t *attributes, json_t *volume)
{
	json_t *all = json_pack("{so}", "path", json_escaped(path));

	json_object_update(all, attributes);
	if (volume)
		json_object_set(all, "volume", volume);
	print_json(all);
	json_decref(all);
}

/* Another user can learn only whether this peer is in touch with the root of the top directory. */
static enum health_status print_without_volume(const json_t *attributes)
{
	bool cut_off = strcmp(field_text(attributes, "state"), "cut-off") == 0;

	printf("volume\n" STATUS_ROW "%s is shown only to the mount's owner and root\n", "health",
	       cut_off ? "degraded, as this peer is cut off; the rest" : "unknown: it");
	return cut_off ? HEALTH_DEGRADED : HEALTH_OK;
}

/* Print one path's status. Unless that is JSON, raise `worst` to the health that was printed. */
static bool show_path(const char *path, bool json, enum health_status *worst)
{
	struct control_client client;
	json_t *volume = NULL;

	if (!client_locate(&client, path) || (client.file == TOP_DIRECTORY && !read_volume(&client, &volume)))
		return false;
	json_t *attributes = read_attributes(path);

	if (!attributes && !volume) {
		if (errno == ENOTCONN || errno == ECONNABORTED)
			return client_explain(&client, -ECONNREFUSED);
		return complain("cannot read the status of %s: %s", path,
				errno == ENODATA ? "only files and directories have one" : strerror(errno));
	}
	enum health_status health = volume ? health_assess(volume) : HEALTH_OK;

	if (json) {
		print_object(path, attributes, volume);
	} else {
		if (attributes)
			print_attributes(path, attributes);
		if (volume)
			status_summary_print(volume, health);
		else if (client.file == TOP_DIRECTORY)
			health = print_without_volume(attributes);
		*worst = health_worse(*worst, health);
	}
	json_decref(attributes);
	json_decref(volume);
	return true;
}

/* A monitor shows only standard output, and only its first line is sure to be seen. */
static void print_failure(void *prefix, const char *line)
{
	say("%s%s", *(const char **)prefix, line);
	*(const char **)prefix = "";
}

/* A mount that is gone, dead or unresponsive is critical. One that this user may not query is unknown. */
static int run_check(const char *path)
{
	const char *prefix = "COPSE CRITICAL: ";
	int status = HEALTH_FAILING;
	struct control_client client;
	json_t *volume = NULL;

	complaints_redirect(print_failure, &prefix);
	if (client_locate(&client, path) && read_volume(&client, &volume) && !volume) {
		prefix = "COPSE UNKNOWN: ";
		status = PLUGIN_UNKNOWN;
		client_explain(&client, -EACCES);
	}
	complaints_redirect(NULL, NULL);
	if (!volume)
		return status;
	enum health_status health = health_assess(volume);

	status_summary_print_line(volume, health);
	json_decref(volume);
	return (int)health;
}

static int run(const struct arguments *arguments)
{
	static const int STATUSES[] = {[HEALTH_OK] = EXIT_SUCCESS,
				       [HEALTH_DEGRADED] = EXIT_DEGRADED,
				       [HEALTH_FAILING] = EXIT_FAILING};
	enum health_status worst = HEALTH_OK;
	bool done = true;

	if (arguments->values[CHECK] && (arguments->values[JSON] || arguments->operand_count > 1)) {
		complain("--check takes one DIR, and no --json");
		advise("see 'copse status --help'");
		return EXIT_USAGE;
	}
	if (arguments->values[CHECK])
		return run_check(arguments->operands[0]);
	for (int i = 0; i < arguments->operand_count; i++)
		done &= show_path(arguments->operands[i], arguments->values[JSON], &worst);
	return done ? STATUSES[worst] : EXIT_FAILURE;
}

const struct subcommand subcommand_status = {
	"status", "PATH...",    "Show how fresh files are; for the mount point, also the volume's health",
	FLAGS,    COUNT(FLAGS), run,
};
