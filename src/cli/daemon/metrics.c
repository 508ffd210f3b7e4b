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
	bool microseconds; /* The report has microseconds, and Prometheus wants seconds. */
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

static void add_sample(struct evbuffer *out, const struct prometheus_gauge *gauge, const json_t *from,
		       const char *peer)
{
	const json_t *value = json_object_get(from, gauge->key);
	long long number = json_is_boolean(value) ? json_is_true(value) : field_number(from, gauge->key);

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
	for (size_t i = 0; i < COUNT(PEER_GAUGES); i++) {
		add_header(out, PEER_GAUGES[i].name, PEER_GAUGES[i].help);
		for (size_t j = 0; j < json_array_size(peers); j++) {
			const json_t *peer = json_array_get(peers, j);

			add_sample(out, &PEER_GAUGES[i], peer, field_text(peer, "name"));
		}
	}
}
