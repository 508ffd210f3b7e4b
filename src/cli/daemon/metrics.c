/* Maps the keys of a volume's report to Prometheus gauges. */
#include "cli/daemon/metrics.h"

#include "cli/common/json_fields.h"
#include "cli/control/health.h"
#include "copse/core/util/base.h"

#include <event2/buffer.h>
#include <string.h>

/* A gauge whose value is a number or a flag in the report. An unknown value gives no sample. */
struct prometheus_gauge {
	const char *name, *key, *help;
	const char *equals; /* If set, the key has a text, and the gauge tells whether it is this one. */
	bool microseconds;  /* The report has microseconds, and Prometheus wants seconds. */
	bool names_peer; /* The key has a peer's name or null, and the gauge tells whether it has a name. */
};

static const struct prometheus_gauge VOLUME_GAUGES[] = {
	{"catching_up", "catching_up", .help = "Whether this replica is fetching what it missed."},
	{"catch_up_files", "caught_up_files", .help = "Files fetched so far in the present catch-up."},
	{"catch_up_bytes", "caught_up_bytes", .help = "Bytes fetched so far in the present catch-up."},
	{"streams", "streams", .help = "Groups of files that share a root and shadows."},
	{"streams_short", "streams_short", .help = "Streams with fewer shadows than the members allow."},
	{"level", "level", .help = "The volume's feature level."},
	{"newest_level", "newest_level", .help = "The newest feature level that this release knows."},
	{"rescued_files", "rescued_files", .help = "Files under rescued/ in the store."},
	{"repairs", "repairs", .help = "Damaged parts of files that were fetched anew since the start."},
	{"store_free_bytes", "free_bytes", .help = "Free space on the store's disk."},
	{"store_disk_bytes", "disk_bytes", .help = "The size of the store's disk."},
	{"store_margin_bytes", "margin_bytes",
	 .help = "Free space on the store's disk that new content must leave."},
	{"min_copies", "min_copies", .help = "The fewest disks that an fsync must reach."},
	{"streams_below_min", "streams_below_min", .help = "Streams with fewer copies than that."},
	{"to_rebalance_bytes", "to_rebalance",
	 .help = "Content that partial peers have yet to move to others."},
};

static const struct prometheus_gauge SPACE_GAUGES[] = {
	{"volume_files", "files", .help = "The files that the volume holds."},
	{"volume_used_bytes", "bytes", .help = "What the volume holds, counting each file once."},
	{"volume_free_bytes", "free", .help = "What the volume can still take, with all its copies."},
};

static const struct prometheus_gauge PEER_GAUGES[] = {
	{"peer_heard", "heard", .help = "Whether the peer is in reach."},
	{"peer_voter", "voter", .help = "Whether the peer has a vote."},
	{"peer_awaited", "awaited", .help = "Whether the peer's absence holds writes up."},
	{"peer_level", "level", .help = "The newest feature level that the peer's release knows."},
	{"peer_holds_level_back", "holds_level_back",
	 .help = "Whether the feature level waits for the peer."},
	{"peer_lag_records", "lag", .help = "Records that this replica has and the peer lacks."},
	{"peer_round_trip_seconds", "round_trip_us", "The round trip to the peer.", .microseconds = true},
	{"peer_full", "full", .help = "Whether the peer has no room for more content."},
	{"peer_hung", "hung", .help = "Whether the peer's disk takes no writes."},
	{"peer_behind", "condition", "Whether the peer cannot keep up, or is fetching what it missed.",
	 .equals = "behind"},
	{"peer_slow_disk", "condition", "Whether the peer's disk is far slower than the others.",
	 .equals = "slow-disk"},
	{"peer_draining", "draining", .help = "Whether the peer's files are being moved, to remove it."},
	{"peer_parted", "parted_from", "Whether the peer has no link to some other that is up.",
	 .names_peer = true},
	{"peer_undialable", "undialable_from", "Whether some other cannot reach the peer at its addresses.",
	 .names_peer = true},
	{"peer_spare_bytes", "spare", .help = "The peer's room for new content."},
	{"peer_to_fetch_bytes", "to_fetch", .help = "Content that the peer is to hold, and lacks."},
	{"peer_kept_bytes", "kept", .help = "Content of which the peer is the root or a shadow."},
	{"peer_lost_files", "lost_files", .help = "Files of which the peer has found no good copy."},
};

static void add_header(struct evbuffer *out, const char *name, const char *help)
{
	evbuffer_add_printf(out, "# HELP copse_%s %s\n# TYPE copse_%s gauge\n", name, help, name);
}

static void add_label(struct evbuffer *out, const char *prefix, const char *name, const char *value)
{
	evbuffer_add_printf(out, "%s%s=\"", prefix, name);
	for (; *value; value++)
		evbuffer_add_printf(out, "%s%c", strchr("\"\\\n", *value) ? "\\" : "",
				    *value == '\n' ? 'n' : *value);
	evbuffer_add_printf(out, "\"");
}

/* Negative if it is unknown. */
static long long value_of(const struct prometheus_gauge *gauge, const json_t *from)
{
	const json_t *value = json_object_get(from, gauge->key);

	if (gauge->names_peer)
		return json_is_string(value);
	if (gauge->equals && json_is_string(value))
		return strcmp(json_string_value(value), gauge->equals) == 0;
	return json_is_boolean(value) ? json_is_true(value) : field_number(from, gauge->key);
}

static void add_sample(struct evbuffer *out, const struct prometheus_gauge *gauge, const json_t *from,
		       const char *peer)
{
	long long number = value_of(gauge, from);

	if (number < 0)
		return;
	evbuffer_add_printf(out, "copse_%s", gauge->name);
	if (peer) {
		add_label(out, "{", "peer", peer);
		evbuffer_add_printf(out, "}");
	}
	if (gauge->microseconds)
		evbuffer_add_printf(out, " %.6f\n", (double)number / (double)SECONDS(1));
	else
		evbuffer_add_printf(out, " %lld\n", number);
}

void metrics_write(struct evbuffer *out, json_t *volume)
{
	const json_t *peers = json_object_get(volume, "peers");

	add_header(out, "info", "This daemon's release, volume, name and role.");
	add_label(out, "copse_info{", "version", COPSE_VERSION);
	add_label(out, ",", "volume", field_text(volume, "id"));
	add_label(out, ",", "name", field_text(volume, "name"));
	add_label(out, ",", "role", field_text(volume, "role"));
	evbuffer_add_printf(out, "} 1\n");
	add_header(out, "health", "The verdict of copse status: 0 ok, 1 degraded, 2 failing.");
	evbuffer_add_printf(out, "copse_health %d\n", health_assess(volume));
	add_header(out, "writable", "Whether a majority and every root are in reach.");
	evbuffer_add_printf(out, "copse_writable %d\n",
			    strcmp(field_text(volume, "standing"), "writable") == 0);
	for (size_t i = 0; i < COUNT(VOLUME_GAUGES); i++) {
		add_header(out, VOLUME_GAUGES[i].name, VOLUME_GAUGES[i].help);
		add_sample(out, &VOLUME_GAUGES[i], volume, NULL);
	}
	for (size_t i = 0; i < COUNT(SPACE_GAUGES); i++) {
		add_header(out, SPACE_GAUGES[i].name, SPACE_GAUGES[i].help);
		add_sample(out, &SPACE_GAUGES[i], json_object_get(volume, "space"), NULL);
	}
	for (size_t i = 0; i < COUNT(PEER_GAUGES); i++) {
		add_header(out, PEER_GAUGES[i].name, PEER_GAUGES[i].help);
		for (size_t j = 0; j < json_array_size(peers); j++) {
			const json_t *peer = json_array_get(peers, j);

			add_sample(out, &PEER_GAUGES[i], peer, field_text(peer, "name"));
		}
	}
}
