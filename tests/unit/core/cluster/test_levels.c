/* Tests of upgrades: when the feature level rises, and what it allows. */
#include "scenario.h"

#include <errno.h>
#include <stdlib.h>

/* Make a volume of the first release, with two mirrors and then peers of the given role. */
static struct node *begin_old(void **state, size_t peers, enum role role)
{
	struct cluster *cluster = *state =
		cluster_found_at(1, DEFAULT_POLICY, ROLE_MIRROR, LEVEL_1, getenv("COPSE_VERBOSE"));

	assert_int_equal(await_scope(cluster->nodes, WAIT_SETTLED), 0);
	while (cluster->count < peers)
		add_peer(cluster->nodes, cluster->count < 2 ? ROLE_MIRROR : role);
	run_for(cluster->nodes, SECONDS(1));
	return cluster->nodes;
}

static void restart_at(struct node *node, uint32_t level)
{
	if (node->peer)
		stop_cleanly(node);
	node->level = level;
	node_start(node);
	assert_int_equal(await_scope(node, WAIT_SETTLED), 0);
	run_for(node, SECONDS(2));
}

static uint32_t level_at(const struct node *node)
{
	return peer_view(node->peer)->level;
}

static const char *addresses_of(const struct node *node, const struct node *seen_by)
{
	return view_member(peer_view(seen_by->peer), node->id)->profile.addresses;
}

static void lock(struct node *node, const char *path)
{
	assert_int_equal(try_change(node, (struct change){.kind = CHANGE_LOCK,
							  .file = id_of(node, path),
							  .lock = {.type = LOCK_EXCLUSIVE, .owner = 1}}),
			 0);
}

static void a_new_volume_has_the_newest_level(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY);

	assert_int_equal(level_at(a + 1), LEVEL_NEWEST);
}

static void the_level_rises_with_the_last_upgrade(void **state, enum role last)
{
	struct node *a = begin_old(state, 3, last), *b = a + 1, *c = a + 2;

	make_file(a, "note", "old");
	restart_at(a, LEVEL_2);
	restart_at(b, LEVEL_2);
	assert_int_equal(level_at(a), LEVEL_1);
	stop_cleanly(c);
	run_for(a, SECONDS(5));
	assert_int_equal(level_at(a), LEVEL_1);
	restart_at(c, LEVEL_2);
	for (struct node *node = a; node <= c; node++)
		assert_int_equal(level_at(node), LEVEL_2);
	append_and_sync(b, "note", " and new");
	stop_cleanly(c);
	c->level = LEVEL_1;
	assert_false(node_try_start(c));
}

static void an_old_mirror_keeps_the_level_from_rising(void **state)
{
	the_level_rises_with_the_last_upgrade(state, ROLE_MIRROR);
}

static void an_old_witness_keeps_the_level_from_rising(void **state)
{
	the_level_rises_with_the_last_upgrade(state, ROLE_WITNESS);
}

static void an_old_edge_keeps_the_level_from_rising(void **state)
{
	the_level_rises_with_the_last_upgrade(state, ROLE_EDGE);
}

static void a_peer_that_goes_back_takes_its_announcement_back(void **state)
{
	struct node *a = begin_old(state, 3, ROLE_MIRROR), *b = a + 1, *c = a + 2;

	restart_at(a, LEVEL_2);
	restart_at(a, LEVEL_1);
	restart_at(b, LEVEL_2);
	restart_at(c, LEVEL_2);
	assert_int_equal(level_at(b), LEVEL_1);
	restart_at(c, LEVEL_1);
	make_file(c, "note", "");
	append_and_sync(a, "note", "both are old again");
}

/* The view says that all have announced, and the council has a majority without the one that went back. */
static void a_voter_that_goes_back_unheard_is_not_locked_out(void **state)
{
	struct node *a = begin_old(state, 3, ROLE_MIRROR), *b = a + 1, *c = a + 2,
		    *last = add_peer(a, ROLE_EDGE);

	for (struct node *node = a; node <= c; node++)
		restart_at(node, LEVEL_2);
	for (struct node *node = a; node <= c; node++) {
		stop_cleanly(last);
		network_isolate(node, true);
		node_crash(node, true);
		node->level = LEVEL_1;
		node_start(node);
		last->level = LEVEL_2;
		node_start(last);
		run_for(a, SECONDS(10));
		network_heal(a->cluster);
		assert_int_equal(await_scope(node, WAIT_SETTLED), 0);
		assert_int_equal(level_at(b), LEVEL_1);
		restart_at(last, LEVEL_1);
		restart_at(node, LEVEL_2);
	}
}

static void a_view_of_a_later_level_is_refused(void **state)
{
	struct view *view = view_copy(peer_view(scenario_begin(state, 1, DEFAULT_POLICY)->peer));

	view->level = LEVEL_NEWEST + 1;
	struct buffer *encoded = view_encode(view);

	assert_int_equal(view_level_of(buffer_slice(encoded)), LEVEL_NEWEST + 1);
	assert_null(view_decode(buffer_slice(encoded)));
	buffer_unref(encoded);
	view_free(view);
}

static void a_change_with_an_unknown_flag_is_refused(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	for (uint32_t flag = 2 * (CHANGE_FLAGS_END - 1); flag; flag *= 2)
		assert_int_equal(
			try_change(a,
				   (struct change){.kind = CHANGE_SET, .flags = flag, .file = TOP_DIRECTORY}),
			-EINVAL);
}

static void members_with_nothing_to_lose_let_the_level_rise(void **state)
{
	struct node *a = begin_old(state, 4, ROLE_EDGE), *b = a + 1, *asleep = a + 2, *removed = a + 3;
	struct node *never_started = cluster_admit(a->cluster, a, ROLE_MIRROR);
	struct future future;

	restart_at(asleep, LEVEL_2);
	stop_cleanly(asleep);
	stop_cleanly(removed);
	restart_at(a, LEVEL_2);
	restart_at(b, LEVEL_2);
	assert_int_equal(level_at(a), LEVEL_1);
	peer_remove(a->peer, removed->id, false, future_begin(&future));
	assert_int_equal(future_await(a, &future), 0);
	run_for(a, SECONDS(1));
	assert_int_equal(level_at(a), LEVEL_2);
	restart_at(asleep, LEVEL_2);
	restart_at(never_started, LEVEL_2);
	assert_int_equal(level_at(asleep), LEVEL_2);
	assert_int_equal(level_at(never_started), LEVEL_2);
}

static void new_addresses_cost_no_session(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;
	session_id session = peer_session(c->peer);

	peer_set_addresses(c->peer, "192.0.2.7:7467");
	run_for(a, SECONDS(1));
	assert_string_equal(addresses_of(c, a), "192.0.2.7:7467");
	assert_int_equal(peer_session(c->peer), session);
}

static void at_the_first_level_new_addresses_cost_no_lock(void **state)
{
	struct node *a = begin_old(state, 3, ROLE_MIRROR), *b = a + 1, *c = a + 2;

	restart_at(b, LEVEL_2);
	restart_at(c, LEVEL_2);
	make_file(c, "note", "");
	lock(c, "note");
	session_id session = peer_session(c->peer);

	peer_set_addresses(b->peer, "192.0.2.6:7467");
	peer_set_addresses(c->peer, "192.0.2.7:7467");
	run_for(a, SECONDS(2));
	assert_string_equal(addresses_of(b, a), "192.0.2.6:7467");
	assert_string_equal(addresses_of(c, a), "");
	restart_at(a, LEVEL_2);
	assert_string_equal(addresses_of(c, a), "192.0.2.7:7467");
	assert_int_equal(peer_session(c->peer), session);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_new_volume_has_the_newest_level),
		SCENARIO(an_old_mirror_keeps_the_level_from_rising),
		SCENARIO(an_old_witness_keeps_the_level_from_rising),
		SCENARIO(an_old_edge_keeps_the_level_from_rising),
		SCENARIO(a_peer_that_goes_back_takes_its_announcement_back),
		SCENARIO(a_voter_that_goes_back_unheard_is_not_locked_out),
		SCENARIO(a_view_of_a_later_level_is_refused),
		SCENARIO(a_change_with_an_unknown_flag_is_refused),
		SCENARIO(members_with_nothing_to_lose_let_the_level_rise),
		SCENARIO(new_addresses_cost_no_session),
		SCENARIO(at_the_first_level_new_addresses_cost_no_lock),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
