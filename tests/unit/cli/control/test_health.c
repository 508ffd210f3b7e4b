/* Tests the rules that assess a volume's health, and the metrics that are made of its report. */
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
	json_t *volume = json_pack("{ss ss sI sI s[]}", "name", "a", "standing", "writable", "free_bytes",
				   (json_int_t)1 << 39, "disk_bytes", (json_int_t)1 << 40, "peers");
	char text[512] = "";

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

/* Assert that there is just one problem, and that its sentence has this part. */
static void assert_only_problem(const char *changes, enum health_status health, const char *part)
{
	json_t *volume = volume_with(changes);

	assert_int_equal(health_assess(volume), health);
	const json_t *problems = json_object_get(volume, "problems");

	assert_int_equal(json_array_size(problems), 1);
	if (!strstr(json_string_value(json_array_get(problems, 0)), part))
		fail_msg("\"%s\" lacks \"%s\"", json_string_value(json_array_get(problems, 0)), part);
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
		      "the store's disk is full: 0 B free, so a can hold no new content; make room on that "
		      "disk, or remove files");
}

#define B_WITH(fields) "{'peers': [{'name': 'b', 'state': 'up', 'heard': true, " fields "}]}"

static void the_limits_on_free_space_follow_the_margin(void **state)
{
	(void)state;
	assert_health("{'free_bytes': 50000000, 'disk_bytes': 83886080, 'margin_bytes': 16777216}", HEALTH_OK,
		      "");
	assert_only_problem("{'free_bytes': 30000000, 'disk_bytes': 83886080, 'margin_bytes': 16777216}",
			    HEALTH_DEGRADED, "nearly full");
	assert_only_problem("{'free_bytes': 16000000, 'disk_bytes': 83886080, 'margin_bytes': 16777216}",
			    HEALTH_FAILING, "disk is full");
	/* The cache of a partial peer gives room up. */
	assert_only_problem("{'free_bytes': 16000000, 'margin_bytes': 16777216, 'peers': [{'self': true, "
			    "'heard': true, 'spare': 9000000}]}",
			    HEALTH_DEGRADED, "nearly full");
}

static void an_unwell_peer_is_named_with_the_cause(void **state)
{
	(void)state;
	assert_health(B_WITH("'condition': 'well'"), HEALTH_OK, "");
	assert_health(B_WITH("'condition': 'full', 'full': true"), HEALTH_DEGRADED,
		      "the disk of b is full, so new content gets no copy there; make room on that disk, or "
		      "remove files");
	assert_only_problem(B_WITH("'condition': 'behind', 'lag': 40000"), HEALTH_DEGRADED,
			    "b is behind, so");
	assert_only_problem(B_WITH("'condition': 'behind', 'to_fetch': 3145728"), HEALTH_DEGRADED,
			    "b is behind, with 3.0 MiB to fetch");
	assert_only_problem(B_WITH("'condition': 'slow-disk'"), HEALTH_DEGRADED,
			    "the disk of b is far slower");
	assert_only_problem(B_WITH("'draining': true"), HEALTH_DEGRADED, "b is being removed");
	assert_only_problem(B_WITH("'lost_files': 1"), HEALTH_DEGRADED,
			    "b finds no good copy of parts of 1 file,");
	assert_only_problem(B_WITH("'undialable_from': 'c', 'address': '%s%n:1'"), HEALTH_DEGRADED,
			    "b cannot be reached from c at %s%n:1,");
	assert_only_problem("{'peers': [{'name': 'b', 'state': 'down', 'condition': 'hung'}]}",
			    HEALTH_DEGRADED, "the disk of b takes no writes");
}

static void what_fails_calls_on_one_peer_is_failing_only_there(void **state)
{
	(void)state;
	assert_only_problem(B_WITH("'self': true, 'condition': 'hung'"), HEALTH_FAILING, "takes no writes");
	assert_only_problem(B_WITH("'self': true, 'condition': 'full', 'full': true, 'spare': 0"),
			    HEALTH_FAILING, "the store's disk is full");
	assert_only_problem(B_WITH("'self': true, 'role': 'edge', 'lost_files': 2"), HEALTH_FAILING,
			    "2 files");
	assert_health(B_WITH("'role': 'edge', 'lost_files': 2"), HEALTH_OK, "");
}

static void a_parted_pair_is_named_once(void **state)
{
	(void)state;
	assert_only_problem("{'peers': [{'name': 'b', 'heard': true, 'parted_from': 'c'}, {'name': 'c', "
			    "'heard': true, 'parted_from': 'b'}]}",
			    HEALTH_DEGRADED, "b and c cannot reach each other");
	assert_only_problem(
		"{'peers': [{'name': 'b', 'heard': true}, {'name': 'c', 'heard': true, 'parted_from': 'b'}]}",
		HEALTH_DEGRADED, "c and b cannot reach each other");
}

static void a_volume_is_full_only_if_disks_are(void **state)
{
	(void)state;
	assert_only_problem(
		"{'space': {'free': 0}, 'peers': [{'name': 'b', 'heard': true, 'condition': 'full', 'full': "
		"true}, {'name': 'c', 'heard': true, 'condition': 'full', 'full': true}]}",
		HEALTH_FAILING, "the volume is full, with no room on b, c,");
	assert_health("{'space': {'free': 0}}", HEALTH_OK, "");
}

static void too_few_copies_for_an_fsync_names_who_is_away(void **state)
{
	(void)state;
	assert_only_problem("{'streams': 2, 'streams_below_min': 1, 'min_copies': 2}", HEALTH_FAILING,
			    "1 of 2 streams have fewer than the 2 copies of policy.min_copies, so fsync "
			    "fails on them; add a mirror");
	assert_only_problem("{'streams_below_min': 1, 'peers': [{'name': 'b', 'role': 'mirror', 'state': "
			    "'left'}, {'name': 'c', 'role': 'edge', 'state': 'left'}]}",
			    HEALTH_FAILING, "bring back b, or lower");
}

static void metrics_tell_conditions_and_leave_out_what_is_unknown(void **state)
{
	static const char *const samples[] = {
		"\ncopse_volume_free_bytes 7\n", "\ncopse_peer_behind{peer=\"b\"} 1\n",
		"\ncopse_peer_slow_disk{peer=\"b\"} 0\n", "\ncopse_peer_parted{peer=\"b\"} 1\n",
		"\ncopse_peer_undialable{peer=\"b\"} 0\n"};
	json_t *volume = volume_with("{'space': {'free': 7}, 'peers': [{'name': 'b', 'condition': 'behind', "
				     "'parted_from': 'c'}, {'name': 'c', 'condition': null}]}");
	struct evbuffer *out = evbuffer_new();

	(void)state;
	metrics_write(out, volume);
	evbuffer_add(out, "", 1);
	const char *text = (const char *)evbuffer_pullup(out, -1);

	for (size_t i = 0; i < COUNT(samples); i++)
		assert_non_null(strstr(text, samples[i]));
	assert_null(strstr(text, "copse_peer_behind{peer=\"c\"}"));
	evbuffer_free(out);
	json_decref(volume);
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
		cmocka_unit_test(the_limits_on_free_space_follow_the_margin),
		cmocka_unit_test(an_unwell_peer_is_named_with_the_cause),
		cmocka_unit_test(what_fails_calls_on_one_peer_is_failing_only_there),
		cmocka_unit_test(a_parted_pair_is_named_once),
		cmocka_unit_test(a_volume_is_full_only_if_disks_are),
		cmocka_unit_test(too_few_copies_for_an_fsync_names_who_is_away),
		cmocka_unit_test(metrics_tell_conditions_and_leave_out_what_is_unknown),
		cmocka_unit_test(a_removed_peer_does_not_blame_the_others),
		cmocka_unit_test(a_label_cannot_break_out_of_its_quotes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
