/* Implements the rules that rate a volume as ok, degraded or failing. */
#include "cli/control/health.h"

#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"
#include "cli/control/peer_health.h"
#include "copse/core/model/change.h"

#include <stdlib.h>
#include <string.h>

#define DEFAULT_MARGIN (128 * MIB) /* That of a daemon of an older release, which reports none. */
/* Space is low below a twentieth of the disk, counted as at least two margins and at most LOW_SPACE_MAX. */
#define LOW_SPACE_DIVISOR 20
#define LOW_SPACE_MARGINS 2
#define LOW_SPACE_MAX (2048 * MIB)

static const char *const NAMES[] = {
	[HEALTH_OK] = "ok", [HEALTH_DEGRADED] = "degraded", [HEALTH_FAILING] = "failing"};

static const char *const STANDING_PROBLEMS[][2] = {
	{"waiting", "some or all writes wait for other peers"},
	{"copied", "the store is a copy or a backup; start the other peers, or see 'copse recover'"},
	{"superseded", "another daemon has started from a copy of this store"},
	{"removed", "this peer is no longer a member; join again with an empty store"},
};

static void assess_standing(struct health_findings *findings, const char *standing)
{
	const char *meaning = "this peer cannot write";

	for (size_t i = 0; i < COUNT(STANDING_PROBLEMS); i++)
		if (strcmp(standing, STANDING_PROBLEMS[i][0]) == 0)
			meaning = STANDING_PROBLEMS[i][1];
	if (strcmp(standing, "writable") != 0)
		findings_add(findings, HEALTH_FAILING, "%s", meaning);
}

/* The reporting peer's own entry in the list of peers, or NULL. */
static const json_t *own_entry(const json_t *volume)
{
	const json_t *peers = json_object_get(volume, "peers");

	for (size_t i = 0; i < json_array_size(peers); i++)
		if (field_flag(json_array_get(peers, i), "self"))
			return json_array_get(peers, i);
	return NULL;
}

/* A peer that reports its spare room knows best whether it is full, since its cache may give some up. */
static void assess_own_disk(struct health_findings *findings, const json_t *volume)
{
	const json_t *self = own_entry(volume);
	long long reported_margin = field_number(volume, "margin_bytes");
	uint64_t margin = reported_margin > 0 ? (uint64_t)reported_margin : DEFAULT_MARGIN;
	uint64_t space = (uint64_t)field_number(volume, "free_bytes");
	uint64_t share = (uint64_t)GREATER(field_number(volume, "disk_bytes"), 0) / LOW_SPACE_DIVISOR;
	char size[SIZE_TEXT_MAX];

	if (field_number(self, "spare") >= 0 ? field_flag(self, "full") : space < margin)
		findings_add(findings, HEALTH_FAILING,
			     "the store's disk is full: %s free, so %s can hold no new content; make room on "
			     "that disk, or remove files",
			     size_format(space, size), field_text(volume, "name"));
	else if (space / LOW_SPACE_MARGINS < margin || space < LESSER(share, LOW_SPACE_MAX))
		findings_add(findings, HEALTH_DEGRADED, "the store's disk is nearly full: %s free",
			     size_format(space, size));
}

static bool is_full(const json_t *peer)
{
	return field_flag(peer, "full");
}

static bool is_absent_keeper(const json_t *peer)
{
	const char *role = field_text(peer, "role");

	return strcmp(field_text(peer, "state"), "up") != 0 &&
	       (strcmp(role, "mirror") == 0 || strcmp(role, "partial") == 0);
}

/* The names of the peers that pass a test, with commas between. The caller frees the text. */
static char *names_of(const json_t *peers, bool (*test)(const json_t *peer))
{
	char *names = text_format("%s", "");

	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);
		char *before = names;

		if (!test(peer))
			continue;
		names = text_format("%s%s%s", before, *before ? ", " : "", field_text(peer, "name"));
		free(before);
	}
	return names;
}

/* Returns whether the volume is full. It also has no room while no keeper is in reach, which is not the fault
 * of a disk. */
static bool assess_space(struct health_findings *findings, const json_t *volume)
{
	long long room = field_number(json_object_get(volume, "space"), "free");
	char *names = names_of(json_object_get(volume, "peers"), is_full);
	bool full = *names && room >= 0 && room < (long long)WRITE_MAX;

	if (full)
		findings_add(findings, HEALTH_FAILING,
			     "the volume is full, with no room on %s, so writes fail; remove files, or give "
			     "the peers more disk space",
			     names);
	free(names);
	return full;
}

static void assess_min_copies(struct health_findings *findings, const json_t *volume)
{
	if (field_number(volume, "streams_below_min") <= 0)
		return;
	char *away = names_of(json_object_get(volume, "peers"), is_absent_keeper);

	findings_add(findings, HEALTH_FAILING,
		     "the files of %lld of %lld streams have fewer than the %lld copies of "
		     "policy.min_copies, so fsync fails on them; %s%s, or lower that policy",
		     field_number(volume, "streams_below_min"), field_number(volume, "streams"),
		     field_number(volume, "min_copies"),
		     *away ? "bring back " : "add a mirror or a partial peer with room", away);
	free(away);
}

static void assess_copies(struct health_findings *findings, const json_t *volume)
{
	bool full = assess_space(findings, volume);

	assess_min_copies(findings, volume);
	peer_health_assess(findings, json_object_get(volume, "peers"), full);
	if (field_flag(volume, "catching_up"))
		findings_add(findings, HEALTH_DEGRADED, "this peer is catching up");
	if (field_number(volume, "streams_short") > 0)
		findings_add(findings, HEALTH_DEGRADED,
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
	assess_own_disk(&findings, volume);
	if (!health_is_removed(volume))
		assess_copies(&findings, volume);
	if (field_number(volume, "rescued_files") > 0)
		findings_add(&findings, HEALTH_DEGRADED,
			     "rescued files await a look: %lld under rescued/ in the store",
			     field_number(volume, "rescued_files"));
	json_object_set_new(volume, "health", json_string(NAMES[findings.worst]));
	json_object_set_new(volume, "problems", findings.problems);
	return findings.worst;
}
