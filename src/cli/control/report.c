/* Builds the JSON reports from the core's status functions. */
#include "cli/control/report.h"

#include "cli/common/json_fields.h"

#include <stdlib.h>
#include <sys/statvfs.h>

static const char *const AVAILABILITY_NAMES[] = {
	[AVAILABILITY_WRITABLE] = "writable", [AVAILABILITY_WAITING] = "waiting",
	[AVAILABILITY_COPIED] = "copied",     [AVAILABILITY_SUPERSEDED] = "superseded",
	[AVAILABILITY_REMOVED] = "removed",
};

static const char *const CONDITION_NAMES[CONDITIONS] = {
	[CONDITION_WELL] = "well",
	[CONDITION_FULL] = "full",
	[CONDITION_BEHIND] = "behind",
	[CONDITION_SLOW_DISK] = "slow-disk",
};

static json_t *number_or_null(int64_t number)
{
	return number == UNKNOWN ? json_null() : json_integer(number);
}

static json_t *name_or_null(const struct view *view, peer_id peer)
{
	return view_member(view, peer) ? json_string(view_name(view, peer)) : json_null();
}

struct health report_health(struct peer *peer, const struct mesh *mesh)
{
	struct health health;
	peer_id by;

	status_of_peer(peer, &health);
	/* A member may report the removal although the core does not accept that from it. */
	if (mesh_status(mesh, &by) == MESH_REMOVED && health.availability == AVAILABILITY_WAITING)
		health.availability = AVAILABILITY_REMOVED;
	return health;
}

static const char *state_name(const struct member *member, bool heard)
{
	switch (member->state) {
	case MEMBER_UP:
		return heard ? "up" : "unreachable";
	case MEMBER_LEAVING:
		return "leaving";
	case MEMBER_LEFT:
		return heard ? "starting" : "left";
	default:
		return heard ? "starting" : "down";
	}
}

/* What the view says of a member that is not heard may be long out of date. */
static json_t *condition_or_null(const struct member *member, const struct member_status *status)
{
	if (status->hung)
		return json_string("hung");
	if (!status->heard)
		return json_null();
	if (member->state == MEMBER_UP && member->condition != CONDITION_WELL)
		return json_string(CONDITION_NAMES[member->condition]);
	return json_string(CONDITION_NAMES[status->full ? CONDITION_FULL : CONDITION_WELL]);
}

static json_t *count_if_heard(const struct member_status *status, uint64_t count)
{
	return status->heard ? json_integer((json_int_t)LESSER(count, INT64_MAX)) : json_null();
}

static json_t *report_condition(const struct view *view, const struct member *member,
				const struct member_status *status)
{
	return json_pack("{so sb sb sb so so so so so so}", "condition", condition_or_null(member, status),
			 "draining", member->draining, "hung", status->hung, "full", status->full, "spare",
			 number_or_null(status->spare), "to_fetch", count_if_heard(status, status->to_fetch),
			 "kept", count_if_heard(status, status->kept), "lost_files",
			 count_if_heard(status, status->lost_files), "parted_from",
			 name_or_null(view, status->parted_from), "undialable_from",
			 name_or_null(view, status->undialable_from));
}

static json_t *report_peer(struct peer *peer, peer_id id, const struct member *member,
			   struct member_status status)
{
	bool self = id == peer_self(peer);

	if (self)
		status.level = LEVEL_NEWEST;
	json_t *report = json_pack(
		"{ss ss so ss so so sb sb sb sb sb sb sb so sb}", "name", member->profile.name, "role",
		role_capabilities(member->profile.role)->name, "address",
		json_escaped(member->profile.addresses), "state",
		state_name(member,
			   status.heard || (member_present(member) && peer_view(peer)->level < LEVEL_2 &&
					    !view_may_link(peer_view(peer), peer_self(peer), id))),
		"lag", number_or_null(status.lag), "round_trip_us", number_or_null(status.round_trip), "self",
		self, "voter", member->voter, "heard", status.heard, "awaited",
		!self && status_waits_for(peer, id), "read_only", member->read_only, "at_risk",
		!status.heard && status_at_risk(peer, id), "spared", !member_removed_if_lost(member), "level",
		number_or_null(status.level), "holds_level_back", status.holds_level_back);

	json_object_update_new(report, report_condition(peer_view(peer), member, &status));
	return report;
}

static json_t *report_member(struct peer *peer, peer_id id)
{
	struct member_status status;

	status_of_member(peer, id, &status);
	return report_peer(peer, id, view_member(peer_view(peer), id), status);
}

/* An edge has the keys of a member. One that this peer hosts is up before the roster says so. */
static json_t *report_edge(struct peer *peer, const struct roster_entry *edge)
{
	struct member member = {
		.profile.role = ROLE_EDGE, .state = edge->state, .read_only = edge->read_only};
	struct member_status status;

	status_of_edge(peer, edge, &status);
	stpcpy(member.profile.name, edge->name);
	if (edge->id == peer_self(peer) || (edge->shares && edge->state == MEMBER_UP))
		snprintf(member.profile.addresses, sizeof(member.profile.addresses), "%s",
			 peer_addresses_of(peer, edge->id));
	if (status.heard && (edge->id == peer_self(peer) || edge->state == MEMBER_DOWN))
		member.state = MEMBER_UP;
	json_t *report = report_peer(peer, edge->id, &member, status);

	json_object_set_new(report, "ephemeral", json_boolean(edge->ephemeral));
	return report;
}

static int64_t disk_size(const struct store *store)
{
	struct statvfs disk;

	return fstatvfs(store_directory_fd(store), &disk) < 0 ? UNKNOWN
							      : (int64_t)(disk.f_blocks * disk.f_frsize);
}

static json_t *report_cache(const struct peer *peer, const struct health *health)
{
	if (!peer_capabilities(peer)->has_cache)
		return json_null();
	return json_pack("{sI sI sI sI}", "size", (json_int_t)health->cache_size, "used",
			 (json_int_t)health->cached_bytes, "pinned_files_fetched",
			 (json_int_t)health->pinned_files, "pinned_bytes_fetched",
			 (json_int_t)health->pinned_bytes);
}

/* The free space is for the top directory's policy, or for the founder's while the replica must not be
 * read. */
static json_t *report_space(struct peer *peer)
{
	struct volume_space space = status_of_space(peer, peer_readable(peer) ? TOP_DIRECTORY : 0);

	return json_pack("{sI sI sI}", "files", (json_int_t)space.files, "bytes", (json_int_t)space.bytes,
			 "free", (json_int_t)space.free);
}

json_t *report_scrub(const struct scrub *scrub)
{
	return json_pack("{sI sI sI sI sI sI sI sI}", "files", (json_int_t)scrub->files, "bytes",
			 (json_int_t)scrub->bytes, "repaired", (json_int_t)scrub->repaired, "damaged",
			 (json_int_t)scrub->damaged, "compared", (json_int_t)scrub->compared, "not_compared",
			 (json_int_t)scrub->not_compared, "differences", (json_int_t)scrub->differences,
			 "differences_repaired", (json_int_t)scrub->differences_repaired);
}

static json_t *report_differences(struct peer *peer, const struct scrub *scrub)
{
	static const char *const STATE_NAMES[] = {[DIFFERENCE_REPAIRED] = "repaired",
						  [DIFFERENCE_OUTVOTED] = "outvoted",
						  [DIFFERENCE_UNDECIDED] = "undecided"};
	json_t *list = json_array();

	for (const struct difference *one = scrub->listed; one < scrub->listed + scrub->listed_count; one++) {
		char *path = replica_path(peer_replica(peer), one->file);

		if (path)
			json_array_append_new(list, json_pack("{so ss sb ss}", "path",
							      json_escaped(*path ? path : "."), "peer",
							      view_name(peer_view(peer), one->peer), "self",
							      one->peer == peer_self(peer), "state",
							      STATE_NAMES[one->state]));
		free(path);
	}
	return list;
}

json_t *report_finished_scrub(struct peer *peer, const struct scrub *scrub)
{
	json_t *report = report_scrub(scrub), *paths = json_array(), *skipped = json_array();

	for (uint64_t i = 0; i < LESSER(scrub->damaged, SCRUB_NAMED_MAX); i++) {
		char *path = replica_path(peer_replica(peer), scrub->named[i]);

		if (path)
			json_array_append_new(paths, json_escaped(path));
		free(path);
	}
	for (uint32_t i = 0; i < scrub->skipped_count; i++)
		json_array_append_new(skipped, json_string(view_name(peer_view(peer), scrub->skipped[i])));
	json_object_set_new(report, "paths", paths);
	json_object_set_new(report, "differing", report_differences(peer, scrub));
	json_object_set_new(report, "peers_not_compared", skipped);
	return report;
}

static json_t *report_fleet(struct peer *peer)
{
	struct fleet_status fleet;

	if (!status_of_fleet(peer, &fleet))
		return json_null();
	return json_pack("{sI sI sI sI sI}", "size", (json_int_t)fleet.size, "neighbours",
			 (json_int_t)fleet.neighbours, "ring_lookups", (json_int_t)fleet.ring_lookups,
			 "walks_found", (json_int_t)fleet.walks_found, "maintained_replicas",
			 (json_int_t)fleet.maintained_replicas);
}

json_t *report_volume(struct peer *peer, const struct roster *edges, const struct mesh *mesh,
		      struct store *store)
{
	const struct view *view = peer_view(peer);
	struct health health = report_health(peer, mesh);
	struct disk *disk = store_disk(store);
	char id[2 * VOLUME_ID_SIZE + 1];
	json_t *peers = json_array();

	for (size_t i = 0; i < VOLUME_ID_SIZE; i++)
		snprintf(id + 2 * i, sizeof(id) - 2 * i, "%02x", view->volume.id[i]);
	for (peer_id other = 1; other <= view->member_count; other++) {
		const struct member *member = view_member(view, other);

		if (member->state != MEMBER_REMOVED && !member_vacant(member))
			json_array_append_new(peers, report_member(peer, other));
	}
	EACH_EDGE (edges, edge)
		json_array_append_new(peers, report_edge(peer, edge));
	json_t *report = json_pack(
		"{ss ss ss ss sb sI sI sI sI sI sI so sI so sI sI so}", "id", id, "name",
		view_name(view, peer_self(peer)), "role", peer_capabilities(peer)->name, "standing",
		AVAILABILITY_NAMES[health.availability], "catching_up", health.catching_up, "caught_up_files",
		(json_int_t)health.caught_up_files, "caught_up_bytes", (json_int_t)health.caught_up_bytes,
		"streams", (json_int_t)health.streams, "streams_short", (json_int_t)health.streams_short,
		"rescued_files", (json_int_t)store_rescued_files(store), "free_bytes",
		(json_int_t)disk->room(disk), "disk_bytes", number_or_null(disk_size(store)), "repairs",
		(json_int_t)health.repairs, "cache", report_cache(peer, &health), "level",
		(json_int_t)view->level, "newest_level", (json_int_t)LEVEL_NEWEST, "peers", peers);

	json_object_update_new(report, json_pack("{sI so sI sI sI}", "margin_bytes", (json_int_t)disk->margin,
						 "space", report_space(peer), "min_copies",
						 (json_int_t)view_min_copies(view), "streams_below_min",
						 (json_int_t)health.streams_below_min, "to_rebalance",
						 (json_int_t)health.to_rebalance));
	json_object_set_new(report, "served_bytes", json_integer((json_int_t)health.served_bytes));
	json_object_set_new(report, "fleet", report_fleet(peer));
	return report;
}

static json_t *parent_or_null(const struct peer *peer, const struct survey *survey, peer_id parent)
{
	const char *name = peer_name_of(peer, parent);

	for (uint32_t i = 0; i < survey->count && parent && !*name; i++)
		if (survey->reports[i].peer == parent)
			name = survey->reports[i].name;
	return *name ? json_string(name) : json_null();
}

json_t *report_tree(struct peer *peer, const struct file_status *status, const struct survey *survey)
{
	const struct view *view = peer_view(peer);
	const struct replica_report *root = NULL;
	json_t *replicas = json_array();

	for (uint32_t i = 0; i < survey->count; i++)
		if (survey->reports[i].peer == status->root)
			root = &survey->reports[i];
	for (uint32_t i = 0; i < survey->count; i++) {
		const struct replica_report *seen = &survey->reports[i];
		int64_t version = seen->held ? (int64_t)LESSER(seen->version, INT64_MAX) : 0, lag = UNKNOWN;
		bool shadow = false;

		/* A partial peer or an edge is in the trees of only the files that it holds. */
		if (!seen->held && !view_role(view, seen->peer)->holds_everything &&
		    seen->peer != peer_self(peer))
			continue;
		/* The replicas answered at different times, so one can seem to be ahead of the root. */
		if (root && root->held)
			lag = GREATER((int64_t)LESSER(root->version, INT64_MAX) - version, 0);
		for (uint32_t j = 0; j < status->shadow_count; j++)
			shadow |= status->shadows[j] == seen->peer;
		json_array_append_new(replicas,
				      json_pack("{ss so so so sb sb sb}", "name", seen->name, "parent",
						parent_or_null(peer, survey, seen->parent), "version",
						number_or_null(seen->held ? version : UNKNOWN), "lag",
						number_or_null(lag), "root", seen == root, "shadow", shadow,
						"self", seen->peer == peer_self(peer)));
	}
	return json_pack("{so}", "replicas", replicas);
}
