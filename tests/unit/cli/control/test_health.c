/* Tests the rules that assess a volume's health, and the escaping of labels in its metrics. */
#include "cli/control/health.h"
#include "cli/daemon/metrics.h"

#include <event2/buffer.h>
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

/* The report of a healthy volume, with `changes` applied. Those are JSON, written with ' for ". */
static json_t *volume_with(const char *changes)
{
	json_t *volume = json_pack("{ss sI sI s[]}", "standing", "writable", "free_bytes",
				   (json_int_t)1 << 39, "disk_bytes", (json_int_t)1 << 40, "peers");
	char text[256] = "";

	for (size_t i = 0; changes[i] && i + 1 < sizeof(text); i++)
		text[i] = (char)(changes[i] == '\'' ? '"' : changes[i]);
	assert_int_equal(json_object_update_new(volume, json_loads(text, 0, NULL)), 0);
	return volume;
}

static void assert_health(const char *changes, enum health_status health, const char *first_problem)
{
	json_t *volume = volume_with(changes);

	assert_int_equal(health_assess(volume), health);
	const char *problem = json_string_value(json_array_get(json_object_get(volume, "problems"), 0));

	assert_string_equal(problem ? problem : "", first_problem);
	json_decref(volume);
}

static void ordinary_life_is_no_problem(void **state)
{
	(void)state;
	assert_health("{'peers': [{'name': 'b', 'state': 'up', 'heard': true, 'lag': 900}]}", HEALTH_OK, "");
	assert_health("{'peers': [{'name': 'b', 'state': 'left', 'heard': false, 'lag': null}]}", HEALTH_OK,
		      "");
	assert_health("{'free_bytes': 3000000000}", HEALTH_OK, "");
	assert_health("{'free_bytes': 300000000, 'disk_bytes': 1000000000}", HEALTH_OK, "");
}

static void what_needs_a_look_is_degraded(void **state)
{
	(void)state;
	assert_health("{'peers': [{'name': 'b', 'state': 'unreachable'}]}", HEALTH_DEGRADED,
		      "b is unreachable");
	assert_health("{'peers': [{'name': 'b', 'heard': true, 'lag': 40000}]}", HEALTH_DEGRADED,
		      "b is 40000 records behind");
	assert_health("{'catching_up': true}", HEALTH_DEGRADED, "this peer is catching up");
	assert_health("{'streams': 3, 'streams_short': 1}", HEALTH_DEGRADED,
		      "the files of 1 of 3 streams are short of copies");
	assert_health("{'rescued_files': 2}", HEALTH_DEGRADED,
		      "rescued files await a look: 2 under rescued/ in the store");
	assert_health("{'free_bytes': 1073741824}", HEALTH_DEGRADED,
		      "the store's disk is nearly full: 1.0 GiB free");
}

static void what_stops_writes_is_failing_and_comes_first(void **state)
{
	(void)state;
	assert_health("{'standing': 'waiting', 'rescued_files': 1}", HEALTH_FAILING,
		      "some or all writes wait for other peers");
	assert_health("{'free_bytes': 0, 'catching_up': true}", HEALTH_FAILING,
		      "the store's disk is full: 0 B free");
}

static void a_removed_peer_does_not_blame_the_others(void **state)
{
	json_t *volume = volume_with("{'standing': 'removed', 'streams_short': 1, 'peers': [{'name': 'b', "
				     "'state': 'unreachable'}]}");

	(void)state;
	assert_int_equal(health_assess(volume), HEALTH_FAILING);
	assert_int_equal(json_array_size(json_object_get(volume, "problems")), 1);
	json_decref(volume);
}

static void a_label_cannot_break_out_of_its_quotes(void **state)
{
	json_t *volume = volume_with("{'peers': [{'name': 'a\\'} 1\\n\\\\', 'round_trip_us': 1500}]}");
	struct evbuffer *out = evbuffer_new();

	(void)state;
	metrics_write(out, volume);
	evbuffer_add(out, "", 1);
	assert_non_null(strstr((const char *)evbuffer_pullup(out, -1),
			       "\ncopse_peer_round_trip_seconds{peer=\"a\\\"} 1\\n\\\\\"} 0.001500\n"));
	evbuffer_free(out);
	json_decref(volume);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(ordinary_life_is_no_problem),
		cmocka_unit_test(what_needs_a_look_is_degraded),
		cmocka_unit_test(what_stops_writes_is_failing_and_comes_first),
		cmocka_unit_test(a_removed_peer_does_not_blame_the_others),
		cmocka_unit_test(a_label_cannot_break_out_of_its_quotes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
