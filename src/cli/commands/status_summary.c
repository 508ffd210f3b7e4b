/* Implements the rows of the status summary, and its one-line form. */
#include "cli/commands/status_summary.h"

#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/terminal.h"

#include <string.h>

static void print_list(const json_t *texts, const char *separator)
{
	for (size_t i = 0; i < json_array_size(texts); i++)
		printf("%s%s", i ? separator : "", json_string_value(json_array_get(texts, i)));
	putchar('\n');
}

/* Print a row with the names in an array, if there are any. Releases the array. */
static void print_names(const char *title, json_t *names)
{
	if (json_array_size(names) > 0) {
		printf(STATUS_ROW, title);
		print_list(names, ", ");
	}
	json_decref(names);
}

/* Two edges never hear each other, so a peer also counts as in reach if the others say that it is up. */
static bool is_in_reach(const json_t *peer)
{
	return field_flag(peer, "heard") || strcmp(field_text(peer, "state"), "up") == 0;
}

static size_t count_in_reach(const json_t *peers)
{
	size_t count = 0;

	for (size_t i = 0; i < json_array_size(peers); i++)
		count += is_in_reach(json_array_get(peers, i));
	return count;
}

static void print_peers(const json_t *peers)
{
	json_t *away = json_array(), *awaited = json_array(), *behind = json_array();

	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);
		const char *name = field_text(peer, "name");

		if (field_flag(peer, "awaited"))
			json_array_append_new(awaited, json_string(name));
		if (!is_in_reach(peer))
			json_array_append_new(away, json_sprintf("%s (%s)", name, field_text(peer, "state")));
		if (field_number(peer, "lag") > 0)
			json_array_append_new(
				behind, json_sprintf("%s (%lld records)", name, field_number(peer, "lag")));
	}
	print_names("waiting for", awaited);
	printf(STATUS_ROW "%zu of %zu in reach\n", "peers", count_in_reach(peers), json_array_size(peers));
	print_names("away", away);
	print_names("behind", behind);
}

/* A daemon of release 0.1.0 reports no level. */
static void print_level(const json_t *volume)
{
	const json_t *peers = json_object_get(volume, "peers");
	long long level = field_number(volume, "level"), newest = field_number(volume, "newest_level");
	json_t *names = json_array();

	if (level < newest)
		printf(STATUS_ROW "%lld; this release knows %lld\n", "level", level, newest);
	else if (level > 0)
		printf(STATUS_ROW "%lld\n", "level", level);
	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);

		if (field_flag(peer, "holds_level_back"))
			json_array_append_new(names, json_sprintf("%s (%s)", field_text(peer, "name"),
								  field_number(peer, "level") < newest
									  ? "older release"
									  : field_text(peer, "state")));
	}
	print_names("held back by", names);
}

/* A daemon of an older release reports none of this. */
static void print_space(const json_t *volume)
{
	const json_t *space = json_object_get(volume, "space");
	long long min_copies = field_number(volume, "min_copies"),
		  to_rebalance = field_number(volume, "to_rebalance");
	char size[SIZE_TEXT_MAX], room[SIZE_TEXT_MAX];

	if (min_copies > 1)
		printf(STATUS_ROW "%lld\n", "min copies", min_copies);
	if (json_is_object(space))
		printf(STATUS_ROW "%s in %lld files, with room for %s more\n", "space",
		       size_format((uint64_t)field_number(space, "bytes"), size),
		       field_number(space, "files"),
		       size_format((uint64_t)field_number(space, "free"), room));
	if (to_rebalance > 0)
		printf(STATUS_ROW "%s left to move between partial peers\n", "rebalancing",
		       size_format((uint64_t)to_rebalance, size));
}

static void print_health(const json_t *volume, enum health_status health)
{
	static const enum colour COLOURS[] = {
		[HEALTH_OK] = COLOUR_GREEN, [HEALTH_DEGRADED] = COLOUR_YELLOW, [HEALTH_FAILING] = COLOUR_RED};
	const json_t *problems = json_object_get(volume, "problems");

	printf(STATUS_ROW, "health");
	print_coloured(COLOURS[health], field_text(volume, "health"));
	putchar('\n');
	for (size_t i = 0; i < json_array_size(problems); i++)
		printf(STATUS_ROW "- %s\n", "", json_string_value(json_array_get(problems, i)));
}

void status_summary_print(const json_t *volume, enum health_status health)
{
	const char *store = field_text(volume, "store");
	const json_t *cache = json_object_get(volume, "cache");
	char size[SIZE_TEXT_MAX], limit[SIZE_TEXT_MAX];

	printf("volume %s, as peer %s\n", field_text(volume, "id"), field_text(volume, "name"));
	print_health(volume, health);
	printf(STATUS_ROW "%s%s\n", "standing", field_text(volume, "standing"),
	       field_flag(volume, "catching_up") ? " (catching up)" : "");
	if (strcmp(field_text(volume, "role"), "witness") == 0)
		printf(STATUS_ROW "witness: this peer only votes, and holds no files; use a mirror's mount\n",
		       "role");
	if (json_is_object(cache))
		printf(STATUS_ROW "%s, with %s of %s cached\n", "role", field_text(volume, "role"),
		       size_format((uint64_t)field_number(cache, "used"), size),
		       size_format((uint64_t)field_number(cache, "size"), limit));
	if (!health_is_removed(volume)) {
		print_peers(json_object_get(volume, "peers"));
		printf(STATUS_ROW "%lld, of which %lld short of shadows\n", "streams",
		       field_number(volume, "streams"), field_number(volume, "streams_short"));
		print_space(volume);
		print_level(volume);
	}
	if (field_number(volume, "rescued_files") > 0)
		printf(STATUS_ROW "%lld under %s/rescued: files that the volume lost or a scrub replaced\n",
		       "rescued", field_number(volume, "rescued_files"), store);
	if (field_number(volume, "repairs") > 0)
		printf(STATUS_ROW
		       "%lld damaged parts since the start; check the disk, and run 'copse scrub'\n",
		       "repaired", field_number(volume, "repairs"));
	printf(STATUS_ROW "%s, with %s free\n", "store", store,
	       size_format((uint64_t)field_number(volume, "free_bytes"), size));
}

void status_summary_print_line(const json_t *volume, enum health_status health)
{
	static const char *const WORDS[] = {
		[HEALTH_OK] = "OK", [HEALTH_DEGRADED] = "WARNING", [HEALTH_FAILING] = "CRITICAL"};
	const json_t *peers = json_object_get(volume, "peers");
	char size[SIZE_TEXT_MAX];

	printf("COPSE %s: ", WORDS[health]);
	if (health == HEALTH_OK)
		printf("%zu of %zu peers in reach, %s free\n", count_in_reach(peers), json_array_size(peers),
		       size_format((uint64_t)field_number(volume, "free_bytes"), size));
	else
		print_list(json_object_get(volume, "problems"), "; ");
}
