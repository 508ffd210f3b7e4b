/* Tests of locks across peers: their ranges, their waiters, and what an outage does to them. */
#include "core/peer/peer_state.h"
#include "core/replica/lock_table.h"
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#define OUTAGE SECONDS(4) /* Long enough for the council to mark a peer down. */
#define WAITERS 10000

/* A program that holds or wants a lock on one file. */
struct program {
	struct future future;
	struct node *node;
	file_id file;
	uint64_t owner;
};

static struct program program_on(struct node *node, const char *path, uint64_t owner)
{
	return (struct program){.node = node, .file = id_of(node, path), .owner = owner};
}

static struct change lock_change(const struct program *program, enum lock_type type, uint64_t first,
				 uint64_t last)
{
	return (struct change){.kind = CHANGE_LOCK,
			       .file = program->file,
			       .lock = {.type = type, .first = first, .last = last, .owner = program->owner}};
}

static int try_range(struct program *program, enum lock_type type, uint64_t first, uint64_t last)
{
	return try_change(program->node, lock_change(program, type, first, last));
}

static int try_lock(struct program *program, enum lock_type type)
{
	return try_range(program, type, 0, UINT64_MAX);
}

static void start(struct program *program, struct change change)
{
	peer_change(program->node->peer, &change, future_begin(&program->future));
	node_schedule_run(program->node);
}

static void start_waiting(struct program *program, enum lock_type type)
{
	struct change change = lock_change(program, type, 0, UINT64_MAX);

	change.flags = LOCK_WAIT;
	start(program, change);
}

static enum lock_status lock_status_of(const struct program *program)
{
	return peer_lock_status(program->node->peer, program->file, LOCK_SPACE_FCNTL, program->owner);
}

static enum lock_status guard(struct call *call)
{
	return lock_status_of(CONTAINER_OF(call, struct program, future.call));
}

static void start_writing(struct program *program)
{
	struct change change = {.kind = CHANGE_WRITE,
				.flags = WRITE_AT_END,
				.file = program->file,
				.data = slice_of_text("x")};

	future_begin(&program->future)->guard = guard;
	peer_change(program->node->peer, &change, &program->future.call);
}

static int try_write(struct program *program)
{
	start_writing(program);
	return future_await(program->node, &program->future);
}

static struct node *with_file(struct node *a)
{
	make_file(a, "db", "");
	assert_int_equal(try_sync(a, "db"), 0);
	await_replication(a);
	return a;
}

static void cut_off(struct node *node)
{
	network_isolate(node, true);
	run_for(node, OUTAGE);
}

static void bring_back(struct node *node)
{
	network_isolate(node, false);
	run_for(node, SECONDS(3));
}

static void byte_ranges_split_and_conflict_across_peers(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program b = program_on(a + 1, "db", 0), c = program_on(a + 2, "db", 0);

	assert_int_equal(try_range(&b, LOCK_EXCLUSIVE, 0, 99), 0);
	assert_int_equal(try_range(&b, LOCK_SHARED, 20, 29), 0);
	assert_int_equal(try_range(&b, LOCK_NONE, 50, 59), 0);
	assert_int_equal(try_range(&c, LOCK_SHARED, 20, 29), 0);
	assert_int_equal(try_range(&c, LOCK_SHARED, 20, 30), -EAGAIN);
	assert_int_equal(try_range(&c, LOCK_EXCLUSIVE, 50, 59), 0);
	assert_int_equal(try_range(&c, LOCK_EXCLUSIVE, 99, UINT64_MAX), -EAGAIN);
}

static void a_lock_outlives_its_root_and_ends_when_another_wants_it(void **state)
{
	struct node *a = with_file(scenario_begin(state, 5, DEFAULT_POLICY));
	struct program b = program_on(a + 1, "db", 0), c = program_on(a + 2, "db", 0);

	assert_int_equal(try_lock(&b, LOCK_EXCLUSIVE), 0);
	node_crash(a, true);
	assert_int_equal(try_lock(&c, LOCK_EXCLUSIVE), -EAGAIN);
	assert_int_equal(try_write(&b), 0);
	cut_off(b.node);
	assert_int_equal(try_lock(&c, LOCK_EXCLUSIVE), 0);
	assert_int_equal(try_lock(&c, LOCK_NONE), 0);
	network_isolate(b.node, false);
	assert_int_equal(try_write(&b), -EIO);
	assert_int_equal(try_lock(&b, LOCK_EXCLUSIVE), 0);
	assert_int_equal(try_write(&b), -EIO);
	assert_int_equal(try_lock(&b, LOCK_NONE), 0);
	assert_int_equal(try_lock(&b, LOCK_EXCLUSIVE), 0);
	assert_int_equal(try_write(&b), 0);
}

static void an_uncontested_lock_lasts_through_outages_on_every_role(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct node *holders[] = {a, a + 1, add_peer(a, ROLE_PARTIAL), add_peer(a, ROLE_EDGE)};
	struct program rival = program_on(a + 2, "db", 0);

	for (size_t i = 0; i < COUNT(holders); i++) {
		struct program holder = program_on(holders[i], "db", 0);

		assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
		run_for(a, SECONDS(1));
		for (int outage = 0; outage < 2; outage++) {
			session_id session = peer_session(holder.node->peer);

			cut_off(holder.node);
			start_writing(&holder);
			bring_back(holder.node);
			assert_int_not_equal(peer_session(holder.node->peer), session);
			assert_int_equal(future_await(holder.node, &holder.future), 0);
			assert_int_equal(try_lock(&rival, LOCK_SHARED), -EAGAIN);
		}
		assert_int_equal(try_lock(&holder, LOCK_NONE), 0);
	}
	assert_int_equal(try_lock(&rival, LOCK_EXCLUSIVE), 0);
}

static void only_the_holder_that_was_in_the_way_loses_its_lock(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program low = program_on(b, "db", 1), high = program_on(b, "db", 2),
		       reader = program_on(b, "db", 3), rival = program_on(a, "db", 0);

	assert_int_equal(try_range(&low, LOCK_EXCLUSIVE, 0, 9), 0);
	assert_int_equal(try_range(&high, LOCK_EXCLUSIVE, 10, 19), 0);
	assert_int_equal(try_range(&reader, LOCK_SHARED, 20, 29), 0);
	cut_off(b);
	assert_int_equal(try_range(&rival, LOCK_SHARED, 19, 99), 0);
	bring_back(b);
	assert_int_equal(lock_status_of(&low), LOCKS_HELD);
	assert_int_equal(lock_status_of(&high), LOCKS_LOST);
	assert_int_equal(lock_status_of(&reader), LOCKS_HELD);
}

static void what_is_unlocked_during_an_outage_is_not_renewed(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program holder = program_on(a + 1, "db", 0), rival = program_on(a, "db", 0);

	assert_int_equal(try_range(&holder, LOCK_EXCLUSIVE, 0, 19), 0);
	cut_off(holder.node);
	start(&holder, lock_change(&holder, LOCK_NONE, 10, 19));
	bring_back(holder.node);
	assert_int_equal(future_await(holder.node, &holder.future), 0);
	assert_int_equal(try_range(&rival, LOCK_EXCLUSIVE, 10, 19), 0);
	assert_int_equal(try_range(&rival, LOCK_EXCLUSIVE, 9, 9), -EAGAIN);
	assert_int_equal(try_write(&holder), 0);
}

static void delay_the_switch(struct node *node)
{
	if (peer_readable(node->peer))
		return;
	sim_disk_settings(node->disk)->busy_until = node->cluster->clock.now + MILLISECONDS(200);
	node->cluster->on_run = NULL;
}

/* The holder of bytes 0 to 9 asks for a change, which its root makes. Then the holder is cut off, and sees
 * that only through a catch-up. */
static void change_locks_unseen(struct program *holder, enum lock_type type, uint64_t first, uint64_t last)
{
	struct node *a = holder->node->cluster->nodes;

	assert_int_equal(try_range(holder, LOCK_EXCLUSIVE, 0, 9), 0);
	struct change change = lock_change(holder, type, first, last);

	network_block(a, holder->node, true);
	network_block(a + 2, holder->node, true);
	future_begin(&holder->future)->timeout = NEVER;
	peer_change(holder->node->peer, &change, &holder->future.call);
	node_schedule_run(holder->node);
	run_for(a, MILLISECONDS(100));
	cut_off(holder->node);
	run_for(a, SECONDS(30));
	make_file(a, "large", "");
	fill(a, "large", 0, 40 * MIB);
	a->cluster->on_run = delay_the_switch;
	network_heal(a->cluster);
	assert_int_equal(future_await(holder->node, &holder->future), 0);
	assert_null(a->cluster->on_run);
	run_for(a, SECONDS(3));
}

static void a_range_that_was_granted_as_an_outage_began_is_renewed_too(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program holder = program_on(a + 1, "db", 0), rival = program_on(a, "db", 0);

	change_locks_unseen(&holder, LOCK_EXCLUSIVE, 20, 29);
	assert_int_equal(lock_status_of(&holder), LOCKS_HELD);
	assert_int_equal(try_range(&rival, LOCK_EXCLUSIVE, 20, 29), -EAGAIN);
}

static void a_range_that_was_unlocked_as_an_outage_began_costs_no_other(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program holder = program_on(a + 1, "db", 0);

	change_locks_unseen(&holder, LOCK_NONE, 5, 9);
	assert_int_equal(lock_status_of(&holder), LOCKS_HELD);
}

static void a_lock_is_renewed_however_many_changes_wait_for_that(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program holder = program_on(b, "db", 0), threads[SLOTS + 10];

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	network_isolate(b, true);
	for (size_t i = 0; i < COUNT(threads); i++) {
		char name[16];

		(void)snprintf(name, sizeof(name), "%zu", i);
		threads[i] = holder;
		future_begin(&threads[i].future)->guard = guard;
		peer_change(b->peer,
			    &(struct change){.kind = CHANGE_LINK,
					     .file = TOP_DIRECTORY,
					     .name = slice_of_text(name),
					     .child = holder.file},
			    &threads[i].future.call);
	}
	run_for(a, OUTAGE);
	bring_back(b);
	for (size_t i = 0; i < COUNT(threads); i++)
		assert_int_equal(future_await(b, &threads[i].future), 0);
}

static void what_a_removed_peer_unlocks_stays_unlocked_when_it_recovers(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1, *c = a + 2;
	struct program holder = program_on(b, "db", 0), rival = program_on(a, "db", 0);
	struct future recovery;

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	cut_off(c);
	run_for(a, SECONDS(10));
	peer_recover(c->peer, future_begin(&recovery));
	assert_int_equal(future_await(c, &recovery), 0);
	bring_back(c);
	try_lock(&holder, LOCK_NONE);
	peer_recover(a->peer, future_begin(&recovery));
	assert_int_equal(future_await(a, &recovery), 0);
	run_for(a, SECONDS(3));
	assert_int_equal(try_lock(&rival, LOCK_EXCLUSIVE), 0);
}

static void a_lock_file_that_was_removed_during_an_outage_is_lost_until_it_is_unlocked(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program holder = program_on(a + 1, "db", 0);

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	cut_off(holder.node);
	assert_int_equal(try_unlink(a, "db"), 0);
	run_for(a, SECONDS(5));
	bring_back(holder.node);
	assert_int_equal(lock_status_of(&holder), LOCKS_LOST);
	assert_int_equal(try_lock(&holder, LOCK_NONE), -ESTALE);
	assert_int_equal(lock_status_of(&holder), LOCKS_NONE);
}

static void a_waiter_that_was_cut_off_with_the_holder_goes_on_waiting(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program holder = program_on(b, "db", 1), waiter = program_on(b, "db", 2);

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	cut_off(b);
	start_waiting(&waiter, LOCK_EXCLUSIVE);
	bring_back(b);
	assert_int_equal(try_write(&holder), 0);
	assert_false(waiter.future.finished);
	assert_int_equal(try_lock(&holder, LOCK_NONE), 0);
	assert_int_equal(future_await(b, &waiter.future), 0);
}

/* Its lease lets a root grant locks just after it is cut off, and the failover loses those records. */
static enum lock_status lock_just_after_a_cut(struct node *a, bool contested)
{
	struct program holder = program_on(a, "db", 0), rival = program_on(a + 1, "db", 0);

	network_isolate(a, true);
	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	run_for(a, OUTAGE);
	if (contested) {
		assert_int_equal(try_lock(&rival, LOCK_EXCLUSIVE), 0);
		assert_int_equal(try_lock(&rival, LOCK_NONE), 0);
	}
	bring_back(a);
	assert_int_equal(peer_losses(a->peer), 0);
	return lock_status_of(&holder);
}

static void a_lock_whose_record_was_lost_lasts_if_nobody_touched_the_file(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program rival = program_on(a + 1, "db", 0);

	assert_int_equal(lock_just_after_a_cut(a, false), LOCKS_HELD);
	assert_int_equal(try_lock(&rival, LOCK_EXCLUSIVE), -EAGAIN);
}

static void a_lock_whose_record_was_lost_ends_if_another_has_had_it(void **state)
{
	assert_int_equal(lock_just_after_a_cut(with_file(scenario_begin(state, 3, DEFAULT_POLICY)), true),
			 LOCKS_LOST);
}

static void locks_whose_records_were_lost_do_not_end_each_other(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program holders[100], rival = program_on(a + 1, "db", 0);

	for (uint64_t i = 0; i < COUNT(holders); i++) {
		if (i == COUNT(holders) / 2) {
			await_replication(a);
			network_isolate(a, true);
		}
		holders[i] = program_on(a, "db", i);
		assert_int_equal(try_range(&holders[i], LOCK_EXCLUSIVE, i, i), 0);
	}
	run_for(a, OUTAGE);
	start_writing(&holders[COUNT(holders) - 1]);
	bring_back(a);
	assert_int_equal(future_await(a, &holders[COUNT(holders) - 1].future), 0);
	for (uint64_t i = 0; i < COUNT(holders); i++) {
		assert_int_equal(lock_status_of(&holders[i]), LOCKS_HELD);
		assert_int_equal(try_range(&rival, LOCK_SHARED, i, i), -EAGAIN);
	}
}

/* The root grants bytes 0 to 9 just after it is cut off, while `other` is cut off too. */
static void lose_a_record_beside(struct program *holder, struct program *other)
{
	await_replication(holder->node);
	network_isolate(holder->node, true);
	network_isolate(other->node, true);
	run_for(holder->node, MILLISECONDS(10));
	assert_int_equal(try_range(holder, LOCK_EXCLUSIVE, 0, 9), 0);
	run_for(holder->node, OUTAGE);
}

static void return_alone(struct node *node, struct node *still_away)
{
	network_isolate(node, false);
	network_isolate(still_away, true);
	run_for(node, SECONDS(3));
}

static void a_lock_whose_record_was_lost_outlasts_the_renewal_of_another_peer(void **state)
{
	struct node *a = with_file(scenario_begin(state, 5, DEFAULT_POLICY));
	struct program holder = program_on(a, "db", 0), other = program_on(a + 4, "db", 0);

	assert_int_equal(try_range(&other, LOCK_EXCLUSIVE, 10, 19), 0);
	lose_a_record_beside(&holder, &other);
	return_alone(other.node, a);
	assert_int_equal(lock_status_of(&other), LOCKS_HELD);
	bring_back(a);
	assert_int_equal(lock_status_of(&holder), LOCKS_HELD);
}

/* Only renewals follow the holder's lock, but the second one hides that the first conflicted with it. */
static void a_lock_whose_record_was_lost_ends_if_another_has_renewed_it_and_let_it_go(void **state)
{
	struct node *a = with_file(scenario_begin(state, 5, DEFAULT_POLICY));
	struct program holder = program_on(a, "db", 0), other = program_on(a + 4, "db", 0);

	assert_int_equal(try_range(&other, LOCK_EXCLUSIVE, 0, 19), 0);
	cut_off(other.node);
	lose_a_record_beside(&holder, &other);
	return_alone(other.node, a);
	assert_int_equal(lock_status_of(&other), LOCKS_HELD);
	cut_off(other.node);
	start(&other, lock_change(&other, LOCK_NONE, 0, 9));
	return_alone(other.node, a);
	assert_int_equal(future_await(other.node, &other.future), 0);
	bring_back(a);
	assert_int_equal(lock_status_of(&holder), LOCKS_LOST);
}

static void a_lock_ends_in_an_outage_while_older_peers_may_be_roots(void **state)
{
	struct node *a = with_file(scenario_begin_at(state, 3, LEVEL_1));
	struct program holder = program_on(a + 1, "db", 0);

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	cut_off(holder.node);
	bring_back(holder.node);
	assert_int_equal(try_write(&holder), -EIO);
}

static void no_change_of_locks_takes_a_file_past_its_limit(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program holder = program_on(a, "db", 1), other = program_on(a + 1, "db", 2);

	assert_int_equal(try_range(&other, LOCK_EXCLUSIVE, 100000, 100009), 0);
	assert_int_equal(try_range(&holder, LOCK_EXCLUSIVE, 0, 9999), 0);
	for (uint64_t hole = 1; hole < LOCKS_MAX - 1; hole++)
		assert_int_equal(try_range(&holder, LOCK_NONE, 2 * hole, 2 * hole), 0);
	assert_int_equal(try_range(&holder, LOCK_NONE, 9000, 9000), -ENOLCK);
	assert_int_equal(try_range(&holder, LOCK_SHARED, 9000, 9000), -ENOLCK);
	assert_int_equal(try_range(&other, LOCK_NONE, 100005, 100005), -ENOLCK);
	assert_int_equal(try_range(&holder, LOCK_EXCLUSIVE, 2, 2), 0);
	assert_int_equal(try_range(&other, LOCK_NONE, 100005, 100005), 0);
	node_crash(a, true);
	assert_int_equal(try_range(&other, LOCK_NONE, 100002, 100002), 0);
}

static void peers_can_join_beside_a_table_that_an_older_root_let_grow(void **state)
{
	struct node *a = with_file(scenario_begin(state, 1, DEFAULT_POLICY));
	struct wire table = wire_writer();
	struct lock lock = {.type = LOCK_SHARED, .peer = a->id, .session = peer_session(a->peer)};

	for (lock.owner = UINT64_MAX; table.out->size <= LOCK_TABLE_BYTES_MAX; lock.first = lock.last += 2)
		wire_lock(&table, &lock);
	locks_set_table(peer_replica(a->peer), id_of(a, "db"), buffer_slice(table.out));
	buffer_unref(wire_finish(&table));
	append_and_sync(a, "db", "kept");
	node_crash(a, false);
	node_start(a);
	assert_int_equal(await_scope(a, WAIT_SETTLED), 0);
	assert_string_equal(read_text(add_peer(a, ROLE_MIRROR), "db"), "kept");
	assert_string_equal(fetch_text(add_peer(a, ROLE_EDGE), "db"), "kept");
}

static size_t awake_calls(const struct node *node)
{
	const struct pending *pending;
	size_t count = 0;

	TAILQ_FOREACH (pending, &node->peer->calls.waiting, link)
		count++;
	return count;
}

static void ten_thousand_wait_for_one_lock_asleep_and_get_it_in_turn(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program *waiters = allocate(WAITERS * sizeof(*waiters)), holder = program_on(a, "db", 0);

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	for (uint64_t i = 0; i < WAITERS; i++) {
		waiters[i] = program_on(b, "db", i);
		start_waiting(&waiters[i], LOCK_EXCLUSIVE);
	}
	run_for(a, SECONDS(30));
	assert_int_equal(awake_calls(b), 1);
	assert_int_equal(try_lock(&holder, LOCK_NONE), 0);
	for (size_t i = 0; i < WAITERS; i++) {
		assert_int_equal(future_await(b, &waiters[i].future), 0);
		assert_true(i + 1 == WAITERS || !waiters[i + 1].future.finished);
		assert_int_equal(try_lock(&waiters[i], LOCK_NONE), 0);
	}
	free(waiters);
}

static void waiters_for_many_locks_leave_a_free_one_free(void **state)
{
	enum { TAKEN = 600 };
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program *waiters = allocate(TAKEN * sizeof(*waiters)), holder = program_on(a, "db", 0),
		       lucky = program_on(b, "db", TAKEN);

	assert_int_equal(try_range(&holder, LOCK_EXCLUSIVE, 0, TAKEN - 1), 0);
	for (uint64_t i = 0; i <= TAKEN; i++) {
		struct program *waiter = i < TAKEN ? &waiters[i] : &lucky;

		*waiter = program_on(b, "db", i);
		struct change change = lock_change(waiter, LOCK_EXCLUSIVE, i, i);

		change.flags = LOCK_WAIT;
		start(waiter, change);
	}
	assert_int_equal(future_await(b, &lucky.future), 0);
	run_for(a, SECONDS(30));
	assert_in_range(awake_calls(b), 1, SLOTS / 2);
	assert_int_equal(try_lock(&holder, LOCK_NONE), 0);
	for (size_t i = 0; i < TAKEN; i++)
		assert_int_equal(future_await(b, &waiters[i].future), 0);
	free(waiters);
}

static void more_readers_than_a_file_has_places_for_all_get_their_turn(void **state)
{
	enum { READERS = LOCKS_MAX + 500 };
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program *readers = allocate(READERS * sizeof(*readers)), holder = program_on(a, "db", 0);

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	await_replication(a);
	for (uint64_t i = 0; i < READERS; i++) {
		readers[i] = program_on(b, "db", i);
		start_waiting(&readers[i], LOCK_SHARED);
	}
	assert_int_equal(try_lock(&holder, LOCK_NONE), 0);
	run_for(a, SECONDS(2));
	for (size_t i = 0; i < READERS; i++) {
		assert_int_equal(future_await(b, &readers[i].future), 0);
		assert_int_equal(try_lock(&readers[i], LOCK_NONE), 0);
	}
	free(readers);
}

static void a_waiter_that_found_no_place_takes_that_of_a_dead_holder(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY));
	struct program holder = program_on(a + 1, "db", 0), waiter = program_on(a, "db", 0);

	for (uint64_t i = 0; i < LOCKS_MAX; i++)
		assert_int_equal(try_range(&holder, i ? LOCK_SHARED : LOCK_EXCLUSIVE, 2 * i, 2 * i), 0);
	start_waiting(&waiter, LOCK_SHARED);
	assert_int_equal(try_range(&holder, LOCK_SHARED, 0, 0), 0);
	run_for(a, SECONDS(1));
	assert_false(waiter.future.finished);
	node_crash(holder.node, true);
	assert_int_equal(future_await(a, &waiter.future), 0);
}

static void a_holder_upgrades_past_those_who_wait_for_it(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program reader = program_on(b, "db", 1), waiter = program_on(b, "db", 2);

	assert_int_equal(try_lock(&reader, LOCK_SHARED), 0);
	start_waiting(&waiter, LOCK_EXCLUSIVE);
	start_waiting(&reader, LOCK_EXCLUSIVE);
	assert_int_equal(future_await(b, &reader.future), 0);
	assert_int_equal(try_lock(&reader, LOCK_NONE), 0);
	assert_int_equal(future_await(b, &waiter.future), 0);
}

static void waiters_in_a_minority_all_time_out_together(void **state)
{
	struct node *a = with_file(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1;
	struct program waiters[20], holder = program_on(a, "db", 0);

	assert_int_equal(try_lock(&holder, LOCK_EXCLUSIVE), 0);
	for (uint64_t i = 0; i < COUNT(waiters); i++) {
		waiters[i] = program_on(b, "db", i);
		start_waiting(&waiters[i], LOCK_EXCLUSIVE);
	}
	network_isolate(b, true);
	run_for(a, b->peer->calls.write_timeout + SECONDS(3));
	for (size_t i = 0; i < COUNT(waiters); i++)
		assert_true(waiters[i].future.finished && waiters[i].future.result != 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(byte_ranges_split_and_conflict_across_peers),
		SCENARIO(a_lock_outlives_its_root_and_ends_when_another_wants_it),
		SCENARIO(an_uncontested_lock_lasts_through_outages_on_every_role),
		SCENARIO(only_the_holder_that_was_in_the_way_loses_its_lock),
		SCENARIO(what_is_unlocked_during_an_outage_is_not_renewed),
		SCENARIO(a_range_that_was_granted_as_an_outage_began_is_renewed_too),
		SCENARIO(a_range_that_was_unlocked_as_an_outage_began_costs_no_other),
		SCENARIO(a_lock_is_renewed_however_many_changes_wait_for_that),
		SCENARIO(what_a_removed_peer_unlocks_stays_unlocked_when_it_recovers),
		SCENARIO(a_lock_file_that_was_removed_during_an_outage_is_lost_until_it_is_unlocked),
		SCENARIO(a_waiter_that_was_cut_off_with_the_holder_goes_on_waiting),
		SCENARIO(a_lock_whose_record_was_lost_lasts_if_nobody_touched_the_file),
		SCENARIO(a_lock_whose_record_was_lost_ends_if_another_has_had_it),
		SCENARIO(locks_whose_records_were_lost_do_not_end_each_other),
		SCENARIO(a_lock_whose_record_was_lost_outlasts_the_renewal_of_another_peer),
		SCENARIO(a_lock_whose_record_was_lost_ends_if_another_has_renewed_it_and_let_it_go),
		SCENARIO(a_lock_ends_in_an_outage_while_older_peers_may_be_roots),
		SCENARIO(no_change_of_locks_takes_a_file_past_its_limit),
		SCENARIO(peers_can_join_beside_a_table_that_an_older_root_let_grow),
		SCENARIO(ten_thousand_wait_for_one_lock_asleep_and_get_it_in_turn),
		SCENARIO(waiters_for_many_locks_leave_a_free_one_free),
		SCENARIO(more_readers_than_a_file_has_places_for_all_get_their_turn),
		SCENARIO(a_waiter_that_found_no_place_takes_that_of_a_dead_holder),
		SCENARIO(a_holder_upgrades_past_those_who_wait_for_it),
		SCENARIO(waiters_in_a_minority_all_time_out_together),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
