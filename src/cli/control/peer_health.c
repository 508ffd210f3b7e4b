/* Implements the rules and the sentences for peers that are away, unwell or hard to reach. */
#include "cli/control/peer_health.h"

#include "cli/common/json_fields.h"
#include "cli/common/quantity.h"

#include <string.h>

#define FAR_BEHIND 32768 /* In records: more than a busy volume has in flight between heartbeats. */

static bool field_is(const json_t *peer, const char *key, const char *text)
{
	return strcmp(field_text(peer, key), text) == 0;
}

static const char *field_size(const json_t *peer, const char *key, char text[SIZE_TEXT_MAX])
{
	return size_format((uint64_t)GREATER(field_number(peer, key), 0), text);
}

/* Calls fail only on the peer that has the problem. */
static enum health_status failing_if_self(const json_t *peer)
{
	return field_flag(peer, "self") ? HEALTH_FAILING : HEALTH_DEGRADED;
}

static void add_hung(struct health_findings *findings, const json_t *peer)
{
	findings_add(findings, failing_if_self(peer),
		     "the disk of %s takes no writes, so that peer cannot write or keep copies; check the "
		     "disk, and whether its file system is frozen or full",
		     field_text(peer, "name"));
}

static void add_full(struct health_findings *findings, const json_t *peer)
{
	findings_add(findings, HEALTH_DEGRADED,
		     "the disk of %s is full, so new content gets no copy there; make room on that disk, %s",
		     field_text(peer, "name"),
		     field_is(peer, "role", "partial") ? "remove files, or add a peer" : "or remove files");
}

static void add_behind(struct health_findings *findings, const json_t *peer)
{
	const char *name = field_text(peer, "name");
	char size[SIZE_TEXT_MAX];

	if (field_number(peer, "to_fetch") > 0)
		findings_add(findings, HEALTH_DEGRADED,
			     "%s is behind, with %s to fetch, so it counts as no copy and its reads may "
			     "wait; if this lasts, check its network and its load",
			     name, field_size(peer, "to_fetch", size));
	else
		findings_add(findings, HEALTH_DEGRADED,
			     "%s is behind, so it counts as no copy and may show old files; if this lasts, "
			     "check its network and its load",
			     name);
}

/* An unmounted peer is no problem in itself; files that it leaves short of copies are reported separately.
 * So is this peer's own full disk. */
static void assess_condition(struct health_findings *findings, const json_t *peer, bool volume_full)
{
	const char *name = field_text(peer, "name");

	if (field_is(peer, "condition", "hung"))
		add_hung(findings, peer);
	else if (!field_flag(peer, "heard") && !field_is(peer, "state", "left") &&
		 !field_is(peer, "state", "leaving"))
		findings_add(findings, HEALTH_DEGRADED, "%s is %s", name, field_text(peer, "state"));
	else if (field_is(peer, "condition", "full") && !field_flag(peer, "self") && !volume_full)
		add_full(findings, peer);
	else if (field_is(peer, "condition", "behind"))
		add_behind(findings, peer);
	else if (field_is(peer, "condition", "slow-disk"))
		findings_add(findings, HEALTH_DEGRADED,
			     "the disk of %s is far slower than the others, so fsync does not wait for it "
			     "and it counts as no copy; check the disk, and what else writes to it",
			     name);
	else if (field_number(peer, "lag") > FAR_BEHIND)
		findings_add(findings, HEALTH_DEGRADED, "%s is %lld records behind", name,
			     field_number(peer, "lag"));
}

static void assess_content(struct health_findings *findings, const json_t *peer)
{
	const char *name = field_text(peer, "name");
	long long lost = field_number(peer, "lost_files");

	if (lost > 0)
		findings_add(findings, failing_if_self(peer),
			     "%s finds no good copy of parts of %lld file%s, so reads of those parts fail; "
			     "start any peer that is away, then run 'copse scrub' on %s and replace the "
			     "files that it names",
			     name, lost, lost == 1 ? "" : "s", name);
	if (field_flag(peer, "draining"))
		findings_add(findings, HEALTH_DEGRADED,
			     "%s is being removed, so its files are moving to other peers; keep it running "
			     "until 'copse peers' no longer lists it",
			     name);
}

/* Both peers of a pair usually report it, and it is to be named once. */
static bool pair_is_named_before(const json_t *peers, size_t index)
{
	const json_t *peer = json_array_get(peers, index);

	for (size_t i = 0; i < index; i++)
		if (field_is(json_array_get(peers, i), "name", field_text(peer, "parted_from")))
			return field_is(json_array_get(peers, i), "parted_from", field_text(peer, "name"));
	return false;
}

static void assess_links(struct health_findings *findings, const json_t *peers, size_t index)
{
	const json_t *peer = json_array_get(peers, index);
	const char *name = field_text(peer, "name"), *parted = field_text(peer, "parted_from");
	const char *dialler = field_text(peer, "undialable_from");

	if (*parted && !pair_is_named_before(peers, index))
		findings_add(findings, HEALTH_DEGRADED,
			     "%s and %s cannot reach each other, so they depend on a third peer, whose loss "
			     "may stop writes; check the firewalls and routes between them",
			     name, parted);
	if (*dialler)
		findings_add(findings, HEALTH_DEGRADED,
			     "%s cannot be reached from %s at %s, so it has only the links that it opens "
			     "itself, and edges may not reach it; correct its --advertise, or open its port",
			     name, dialler, field_text(peer, "address"));
}

void peer_health_assess(struct health_findings *findings, const json_t *peers, bool volume_full)
{
	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);

		/* Edges are expected to come and go, and no other peer depends on one. */
		if (field_is(peer, "role", "edge") && !field_flag(peer, "self"))
			continue;
		assess_condition(findings, peer, volume_full);
		assess_content(findings, peer);
		assess_links(findings, peers, i);
	}
}
