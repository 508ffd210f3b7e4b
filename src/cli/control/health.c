/* Implements the rules that rate a volume as ok, degraded or failing. */
#include "cli/control/health.h"

#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"

#include <stdlib.h>
#include <string.h>

#define FAR_BEHIND 32768 /* In records: more than a busy volume has in flight between heartbeats. */
#define FREE_SPACE_RESERVE (128 * MIB) /* A root keeps this much in reserve; below it, writes get ENOSPC. */
#define LOW_SPACE_MIN (256 * MIB)
#define LOW_SPACE_MAX (2048 * MIB)
#define LOW_SPACE_DIVISOR 20 /* Space is low below a twentieth of the disk, within the two bounds above. */

static const char *const NAMES[] = {
	[HEALTH_OK] = "ok", [HEALTH_DEGRADED] = "degraded", [HEALTH_FAILING] = "failing"};

static const char *const STANDING_PROBLEMS[][2] = {
	{"waiting", "some or all writes wait for other peers"},
	{"copied", "the store is a copy or a backup; start the other peers, or see 'copse recover'"},
	{"superseded", "another daemon has started from a copy of this store"},
	{"removed", "this peer is no longer a member; join again with an empty store"},
};

struct health_findings {
	enum health_status worst;
	json_t *problems;
};

PRINTF(3)
static void add_problem(struct health_findings *findings, enum health_status health, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	json_array_append_new(findings->problems, json_vsprintf(format, arguments));
	va_end(arguments);
	findings->worst = health_worse(findings->worst, health);
}

static void assess_standing(struct health_findings *findings, const char *standing)
{
	const char *meaning = "this peer cannot write";

	for (size_t i = 0; i < COUNT(STANDING_PROBLEMS); i++)
		if (strcmp(standing, STANDING_PROBLEMS[i][0]) == 0)
			meaning = STANDING_PROBLEMS[i][1];
	if (strcmp(standing, "writable") != 0)
		add_problem(findings, HEALTH_FAILING, "%s", meaning);
}

static void assess_free_space(struct health_findings *findings, long long free_bytes, long long disk_bytes)
{
	uint64_t space = (uint64_t)free_bytes, share = (uint64_t)GREATER(disk_bytes, 0) / LOW_SPACE_DIVISOR;
	char size[SIZE_TEXT_MAX];

	if (space < FREE_SPACE_RESERVE)
		add_problem(findings, HEALTH_FAILING, "the store's disk is full: %s free",
			    size_format(space, size));
	else if (space < LOW_SPACE_MIN || space < LESSER(share, LOW_SPACE_MAX))
		add_problem(findings, HEALTH_DEGRADED, "the store's disk is nearly full: %s free",
			    size_format(space, size));
}

/* An unmounted peer is no problem in itself; files that it leaves short of copies are reported separately.
 * Edges are expected to come and go. */
static void assess_peer(struct health_findings *findings, const json_t *peer)
{
	const char *name = field_text(peer, "name"), *state = field_text(peer, "state");

	if (strcmp(field_text(peer, "role"), "edge") == 0)
		return;
	if (!field_flag(peer, "heard") && strcmp(state, "left") != 0 && strcmp(state, "leaving") != 0)
		add_problem(findings, HEALTH_DEGRADED, "%s is %s", name, state);
	else if (field_number(peer, "lag") > FAR_BEHIND)
		add_problem(findings, HEALTH_DEGRADED, "%s is %lld records behind", name,
			    field_number(peer, "lag"));
}

static void assess_copies(struct health_findings *findings, const json_t *volume)
{
	const json_t *peers = json_object_get(volume, "peers");

	for (size_t i = 0; i < json_array_size(peers); i++)
		assess_peer(findings, json_array_get(peers, i));
	if (field_flag(volume, "catching_up"))
		add_problem(findings, HEALTH_DEGRADED, "this peer is catching up");
	if (field_number(volume, "streams_short") > 0)
		add_problem(findings, HEALTH_DEGRADED,
			    "the files of %lld of %lld streams are short of copies",
			    field_number(volume, "streams_short"), field_number(volume, "streams"));
}

bool health_is_removed(const json_t *volume)
{
	return strcmp(field_text(volume, "standing"), "removed") == 0;
}

enum health_status health_assess(json_t *volume)
{
	struct health_findings findings = {HEALTH_OK, json_array()};

	assess_standing(&findings, field_text(volume, "standing"));
	assess_free_space(&findings, field_number(volume, "free_bytes"), field_number(volume, "disk_bytes"));
	if (!health_is_removed(volume))
		assess_copies(&findings, volume);
	if (field_number(volume, "rescued_files") > 0)
		add_problem(&findings, HEALTH_DEGRADED,
			    "rescued files await a look: %lld under rescued/ in the store",
			    field_number(volume, "rescued_files"));
	json_object_set_new(volume, "health", json_string(NAMES[findings.worst]));
	json_object_set_new(volume, "problems", findings.problems);
	return findings.worst;
}
