/* Tests of one Raft server behind the adapter, with the test acting as all other servers. Every test must
 * pass on both versions of libraft, so the bytes that they expect are those of both. */
#include "core/raft/raft_filter.h"
#include "sim/sim_disk.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define SELF 1
#define TICK_MS 50
#define OUTBOX_MAX 256
#define TEXT_MAX 1024
#define RANDOM_RUNS 500
#define RANDOM_STEPS 400

static struct {
	struct clock clock;
	struct world world;
	struct sim_disk *disk;
	struct raft_host host;
	struct raft_adapter *adapter;
	char state[TEXT_MAX]; /* All commands, end to end. */
	size_t sent_count;
	struct buffer *sent[OUTBOX_MAX];
	struct raft_message inspected;
} server;

static usec now(struct world *world)
{
	(void)world;
	return server.clock.now;
}

static uint64_t draw_random(struct world *world)
{
	(void)world;
	return random_next(&server.clock.random);
}

static void wake(void *owner, uint64_t detail)
{
	(void)owner, (void)detail;
}

static struct buffer *encode(struct raft_message message)
{
	struct wire wire = wire_writer();

	wire_raft_message(&wire, &message);
	return wire_finish(&wire);
}

static void decode(const struct buffer *bytes, struct raft_message *message)
{
	struct wire wire = wire_reader(buffer_slice(bytes));

	memset(message, 0, sizeof(*message));
	wire_raft_message(&wire, message);
	assert_true(wire_done(&wire));
}

static void keep_message(struct raft_host *host, const struct raft_message *message)
{
	(void)host;
	assert_true(server.sent_count < OUTBOX_MAX);
	server.sent[server.sent_count++] = encode(*message);
}

static void apply(struct raft_host *host, struct slice command)
{
	(void)host;
	strncat(server.state, (const char *)command.data, command.size);
}

static struct buffer *save(struct raft_host *host)
{
	(void)host;
	return buffer_of(slice_of_text(server.state));
}

static void restore(struct raft_host *host, struct slice state)
{
	server.state[0] = '\0';
	apply(host, state);
}

static void forget_sent(void)
{
	while (server.sent_count)
		buffer_unref(server.sent[--server.sent_count]);
}

/* The latest message of a type that went to `to`, or NULL. Valid until the next call. */
static const struct raft_message *find_sent(raft_id to, int type)
{
	for (size_t i = server.sent_count; i-- > 0;) {
		raft_message_free(&server.inspected);
		decode(server.sent[i], &server.inspected);
		if (server.inspected.server_id == to && (int)server.inspected.type == type)
			return &server.inspected;
	}
	return NULL;
}

static const struct raft_message *sent(raft_id to, int type)
{
	assert_non_null(find_sent(to, type));
	return &server.inspected;
}

/* One letter for each server from 1 on: a voter, a spare, or a dash for none. */
static struct raft_configuration configuration_of(const char *roles)
{
	struct raft_configuration configuration;
	char address[RAFT_ADDRESS_SIZE];

	raft_configuration_init(&configuration);
	for (raft_id id = 1; *roles; id++, roles++) {
		raft_address_of(id, address);
		if (*roles != '-')
			raft_configuration_add(&configuration, id, address,
					       *roles == 'v' ? RAFT_VOTER : RAFT_SPARE);
	}
	return configuration;
}

static struct raft_status status(void)
{
	return raft_adapter_status(server.adapter);
}

static void assert_roles(const char *roles)
{
	for (raft_id id = 1; *roles; id++, roles++) {
		const struct raft_server *found = raft_server_of(status().configuration, id);

		assert_int_equal(!found ? '-' : found->role == RAFT_VOTER ? 'v' : 's', *roles);
	}
}

/* Start in term 1, with the state "0" in a snapshot at `index`. */
static void begin(const char *roles, raft_index index)
{
	struct raft_install_snapshot snapshot = {.last_index = index,
						 .last_term = 1,
						 .conf = configuration_of(roles),
						 .conf_index = 1,
						 .data = {duplicate("0", 1), 1}};

	memset(&server, 0, sizeof(server));
	server.clock.now = SECONDS(1);
	server.world = (struct world){.now = now, .random = draw_random};
	server.disk = sim_disk_new(&server.clock, wake, NULL);
	server.host = (struct raft_host){.self = SELF,
					 .world = &server.world,
					 .send = keep_message,
					 .apply = apply,
					 .save = save,
					 .restore = restore};
	raft_disk_open(&server.host.disk, sim_disk_interface(server.disk));
	raft_disk_put_vote(&server.host.disk, 1, 0);
	raft_disk_put_snapshot(&server.host.disk, &snapshot);
	raft_snapshot_free(&snapshot);
	server.adapter = raft_adapter_open(&server.host);
}

static void reopen(void)
{
	raft_adapter_close(server.adapter);
	raft_disk_open(&server.host.disk, sim_disk_interface(server.disk));
	server.adapter = raft_adapter_open(&server.host);
}

static int end(void **state)
{
	(void)state;
	raft_adapter_close(server.adapter);
	raft_message_free(&server.inspected);
	forget_sent();
	sim_disk_free(server.disk);
	clock_clear(&server.clock);
	return 0;
}

static void run_for(unsigned ms)
{
	for (unsigned passed = 0; passed < ms; passed += TICK_MS) {
		server.clock.now += MILLISECONDS(TICK_MS);
		raft_adapter_tick(server.adapter, ELECTION_MS);
	}
}

static void receive(raft_id from, struct raft_message message)
{
	char address[RAFT_ADDRESS_SIZE];

	message.server_id = from;
	struct buffer *bytes = encode(message);

	decode(bytes, &message);
	buffer_unref(bytes);
	raft_address_of(from, address);
	message.server_address = address;
	if (raft_filter_admit(server.adapter, &server.host, &message))
		raft_adapter_receive(server.adapter, &message);
	else
		raft_message_free(&message);
}

static struct raft_entry command(raft_term term, const char *text)
{
	return (struct raft_entry){term, RAFT_COMMAND, {duplicate(text, strlen(text)), strlen(text)}, NULL};
}

static struct raft_entry change(raft_term term, const char *roles)
{
	struct raft_configuration configuration = configuration_of(roles);
	struct raft_entry entry = {.term = term, .type = RAFT_CHANGE};

	assert_int_equal(raft_configuration_encode(&configuration, &entry.buf), 0);
	raft_configuration_close(&configuration);
	return entry;
}

#define AFTER(index, term) index, term
#define ENTRIES(...) ((struct raft_entry[]){__VA_ARGS__, {0}})
#define NO_ENTRIES ((struct raft_entry[]){{0}})

/* Frees the entries' bytes, and returns the answer. */
static struct raft_append_entries_result append(raft_id from, raft_term term, raft_index previous,
						raft_term previous_term, raft_index commit,
						struct raft_entry entries[])
{
	struct raft_append_entries request = {.term = term,
					      .prev_log_index = previous,
					      .prev_log_term = previous_term,
					      .leader_commit = commit,
					      .entries = entries};

	while (entries[request.n_entries].term)
		request.n_entries++;
	forget_sent();
	receive(from, (struct raft_message){.type = RAFT_APPEND_ENTRIES, .append_entries = request});
	for (unsigned i = 0; i < request.n_entries; i++)
		free(request.entries[i].buf.base);
	return sent(from, RAFT_APPEND_ENTRIES_RESULT)->append_entries_result;
}

static void answer(raft_id from, raft_index rejected, raft_index last_index)
{
	receive(from, (struct raft_message){.type = RAFT_APPEND_ENTRIES_RESULT,
					    .append_entries_result = {.term = server.host.disk.term,
								      .rejected = rejected,
								      .last_log_index = last_index}});
}

static void acknowledge(raft_id from)
{
	answer(from, 0, server.host.disk.last_index);
}

static void grant(raft_id from, raft_term term, bool pre_vote)
{
	receive(from,
		(struct raft_message){
			.type = RAFT_REQUEST_VOTE_RESULT,
			.request_vote_result = {.term = term, .vote_granted = true, .pre_vote = pre_vote}});
}

/* Whether it grants a vote to a candidate whose log ends with entry `last_index` of term 1. */
static bool votes_for(raft_id candidate, raft_term term, raft_index last_index, bool pre_vote)
{
	forget_sent();
	receive(candidate, (struct raft_message){.type = RAFT_REQUEST_VOTE,
						 .request_vote = {.term = term,
								  .candidate_id = candidate,
								  .last_log_index = last_index,
								  .last_log_term = 1,
								  .pre_vote = pre_vote}});
	const struct raft_message *result = find_sent(candidate, RAFT_REQUEST_VOTE_RESULT);

	return result && result->request_vote_result.vote_granted;
}

static void win_election_with(raft_id voter)
{
	run_for(2 * ELECTION_MS);
	raft_term term = sent(voter, RAFT_REQUEST_VOTE)->request_vote.term;

	grant(voter, term, true);
	grant(voter, term, false);
	assert_true(status().leader);
	assert_false(status().ready);
	acknowledge(voter);
	assert_true(status().ready);
}

static void submit(const char *text)
{
	struct slice bytes = slice_of_text(text);

	raft_adapter_submit(server.adapter, &bytes, 1);
}

static void add_hex(char *text, struct slice bytes)
{
	for (size_t i = 0; i < bytes.size; i++)
		(void)snprintf(text + strlen(text), TEXT_MAX - strlen(text), "%02x", bytes.data[i]);
}

/* Here a message begins with its receiver, where on the wire it has its sender. */
static void assert_bytes(const struct raft_message *message, const char *hex)
{
	struct buffer *bytes = encode(*message);
	char text[TEXT_MAX] = "";

	add_hex(text, buffer_slice(bytes));
	buffer_unref(bytes);
	assert_string_equal(text, hex);
}

/* The values of all cells, in the order of their keys. */
static void assert_disk(const char *hex)
{
	char text[TEXT_MAX] = "";
	struct key key;
	struct cell cell;

	key_start(&key, TAG_RAFT, 0);
	while (cells_seek(&server.host.disk.cells, &key, 1, &cell)) {
		add_hex(text, cell.value);
		strncat(text, " ", TEXT_MAX - strlen(text) - 1);
		key.size = 0;
		key_add_bytes(&key, cell.key);
		key_add_bytes(&key, slice_of("", 1));
	}
	assert_string_equal(text, hex);
}

#define SNAPSHOT_OF_ONE "0101010101010130"
/* Entries of term 1. The change is to two servers, the second of which has `role`. */
#define BARRIER "0102080000000000000000"
#define COMMAND_A "01010161"
#define CHANGE_TO(role) "010320010200000000000000010000000000000031000102000000000000003200" role "00"

static void a_growing_cluster_stores_and_sends_the_same_bytes_on_either_library(void **state)
{
	(void)state;
	begin("v", 1);
	submit("a");
	raft_adapter_add_spare(server.adapter, 2);
	raft_adapter_promote(server.adapter, 2);
	assert_true(status().changing);
	answer(2, sent(2, RAFT_APPEND_ENTRIES)->append_entries.prev_log_index, 0);
	run_for(200);
	assert_bytes(sent(2, RAFT_INSTALL_SNAPSHOT), "020501" SNAPSHOT_OF_ONE);
	forget_sent();
	answer(2, 0, 1);
	if (!find_sent(2, RAFT_APPEND_ENTRIES))
		run_for(200); /* libraft 0.15 waits for the next heartbeat. */
	assert_bytes(sent(2, RAFT_APPEND_ENTRIES), "02010101010403" BARRIER COMMAND_A CHANGE_TO("02"));
	acknowledge(2);
	assert_roles("vv");
	acknowledge(2);
	assert_false(status().changing);
	assert_disk("01 00 " SNAPSHOT_OF_ONE " " BARRIER " " COMMAND_A
		    " " CHANGE_TO("02") " " CHANGE_TO("01") " ");
	raft_adapter_transfer(server.adapter, 2);
	assert_bytes(sent(2, RAFT_TIMEOUT_NOW), "0206010501");
}

static void a_follower_stores_and_sends_the_same_bytes_on_either_library(void **state)
{
	(void)state;
	begin("vvv", 1);
	assert_true(votes_for(2, 2, 1, true));
	assert_bytes(sent(2, RAFT_REQUEST_VOTE_RESULT), "0204020101");
	assert_true(votes_for(2, 2, 1, false));
	assert_bytes(sent(2, RAFT_REQUEST_VOTE_RESULT), "0204020100");
	append(2, 2, AFTER(1, 1), 2, ENTRIES(command(2, "a"), command(2, "b")));
	assert_bytes(sent(2, RAFT_APPEND_ENTRIES_RESULT), "0202020003");
	assert_string_equal(server.state, "0a");
	assert_disk("02 02 010101030101020103010130 02010161 02010162 ");
	run_for(2 * ELECTION_MS);
	assert_bytes(sent(3, RAFT_REQUEST_VOTE), "0303030103020001");
}

static void the_log_is_replaced_by_a_snapshot_that_a_restart_loads(void **state)
{
	(void)state;
	begin("v", 1);
	raft_adapter_add_spare(server.adapter, 2);
	for (int i = 0; i < SNAPSHOT_EVERY; i++)
		submit("a");
	assert_int_equal(server.host.disk.snapshot_index, 1 + SNAPSHOT_EVERY);
	reopen();
	assert_int_equal(strlen(server.state), 1 + SNAPSHOT_EVERY);
	assert_roles("vs");
}

static void a_follower_acknowledges_entries_that_its_snapshot_covers(void **state)
{
	(void)state;
	begin("vvv", 5);
	struct raft_append_entries_result result = append(2, 1, AFTER(2, 1), 5, ENTRIES(command(1, "x")));

	assert_int_equal(result.rejected, 0);
	assert_int_equal(result.last_log_index, 5);
	result = append(2, 1, AFTER(4, 1), 6, ENTRIES(command(1, "y"), command(1, "a")));
	assert_int_equal(result.rejected, 0);
	assert_int_equal(result.last_log_index, 6);
	assert_string_equal(server.state, "0a");
}

static void a_follower_neither_acknowledges_nor_commits_what_the_leader_has_not_shown(void **state)
{
	(void)state;
	begin("vvv", 1);
	append(2, 1, AFTER(1, 1), 1, ENTRIES(command(1, "a"), command(1, "x")));
	assert_int_equal(append(3, 2, AFTER(2, 1), 3, NO_ENTRIES).last_log_index, 2);
	assert_string_equal(server.state, "0a");
}

static void a_dropped_configuration_gives_way_to_the_one_before(void **state)
{
	(void)state;
	begin("vvv", 1);
	append(2, 1, AFTER(1, 1), 1, ENTRIES(change(1, "vvvs"), change(1, "vvvv")));
	append(3, 2, AFTER(2, 1), 1, ENTRIES(command(2, "a")));
	assert_roles("vvvs");
	win_election_with(2);
	raft_adapter_promote(server.adapter, 4);
	assert_true(status().changing);
}

static void a_configuration_that_came_among_other_entries_can_be_changed(void **state)
{
	(void)state;
	begin("vvv", 1);
	append(2, 1, AFTER(1, 1), 3, ENTRIES(command(1, "a"), change(1, "vvvs")));
	win_election_with(2);
	raft_adapter_remove(server.adapter, 4);
	acknowledge(2);
	assert_roles("vvv-");
	assert_false(status().changing);
}

static void a_spare_votes_once_in_a_term_and_only_for_a_long_enough_log(void **state)
{
	(void)state;
	begin("svv", 1);
	append(2, 1, AFTER(1, 1), 1, ENTRIES(command(1, "a")));
	assert_false(votes_for(3, 2, 1, true));
	assert_true(votes_for(3, 2, 2, true));
	assert_int_equal(server.host.disk.term, 1);
	assert_true(votes_for(3, 2, 2, false));
	assert_false(votes_for(2, 2, 2, false));
	assert_int_equal(append(2, 1, AFTER(2, 1), 2, NO_ENTRIES).term, 2);
	reopen();
	assert_false(votes_for(2, 2, 2, false));
	assert_roles("svv");
	assert_string_equal(server.state, "0");
}

static void a_late_pre_vote_deposes_no_leader(void **state)
{
	(void)state;
	begin("vvv", 1);
	win_election_with(2);
	grant(3, server.host.disk.term + 1, true);
	assert_true(status().ready);
}

static void a_candidate_of_an_earlier_term_is_told_the_present_one(void **state)
{
	(void)state;
	begin("vvv", 1);
	assert_true(votes_for(3, 7, 1, false));
	assert_false(votes_for(2, 5, 9, true));
	struct raft_message refusal = *sent(2, RAFT_REQUEST_VOTE_RESULT);

	/* The same server now acts as that candidate. */
	end(NULL);
	begin("vvv", 9);
	run_for(2 * ELECTION_MS);
	receive(2, refusal);
	run_for(2 * ELECTION_MS);
	assert_int_equal(sent(2, RAFT_REQUEST_VOTE)->request_vote.term, 8);
}

static void the_answer_to_a_snapshot_of_an_earlier_term_is_a_rejection(void **state)
{
	(void)state;
	struct raft_install_snapshot snapshot = {.term = 1,
						 .last_index = 9,
						 .last_term = 1,
						 .conf = configuration_of("vvv"),
						 .conf_index = 1,
						 .data = {duplicate("x", 1), 1}};

	begin("vvv", 1);
	assert_true(votes_for(2, 2, 1, false));
	receive(2, (struct raft_message){.type = RAFT_INSTALL_SNAPSHOT, .install_snapshot = snapshot});
	raft_snapshot_free(&snapshot);
	assert_bytes(sent(2, RAFT_APPEND_ENTRIES_RESULT), "0202020901");
	assert_string_equal(server.state, "0");
}

static void a_rejection_that_was_overtaken_stops_no_follower(void **state)
{
	(void)state;
	begin("vvv", 5);
	win_election_with(2);
	acknowledge(3);
	for (int i = 0; i < 3; i++) {
		run_for(200); /* Server 3 is silent, so the leader may go back to probing it. */
		acknowledge(2);
	}
	raft_index matched = server.host.disk.last_index;

	answer(3, matched, 2);
	submit("a");
	run_for(200);
	assert_null(find_sent(3, RAFT_INSTALL_SNAPSHOT));
	assert_true(sent(3, RAFT_APPEND_ENTRIES)->append_entries.prev_log_index >= matched);
}

static void a_promotion_of_a_silent_spare_is_given_up(void **state)
{
	(void)state;
	begin("vs", 1);
	raft_adapter_promote(server.adapter, 2);
	run_for(PROMOTION_MS);
	assert_true(status().changing);
	run_for(ELECTION_MS);
	assert_false(status().changing);
	assert_roles("vs");
}

static void an_election_starts_in_the_lower_half_of_the_timeouts(void **state)
{
	(void)state;
	begin("vvv", 1);
	for (int round = 0; round < 50; round++) {
		append(2, 1, AFTER(1, 1), 1, NO_ENTRIES);
		run_for(ELECTION_MS - TICK_MS);
		assert_null(find_sent(2, RAFT_REQUEST_VOTE));
		run_for(ELECTION_MS / 2 + TICK_MS);
		assert_non_null(find_sent(2, RAFT_REQUEST_VOTE));
	}
}

static uint64_t below(uint64_t bound)
{
	return random_below(&server.clock.random, bound);
}

/* A number from two below `middle` to one above it, and at least 1. */
static uint64_t near(uint64_t middle)
{
	uint64_t drawn = middle + below(4);

	return drawn > 2 ? drawn - 2 : 1;
}

static const char *any_roles(void)
{
	static const char *const roles[] = {"vvv", "vvs", "svv", "-vv", "v", "vs", "vvvs", "ssv"};

	return roles[below(COUNT(roles))];
}

/* A message that decodes, with numbers near the server's own. */
static void receive_anything(void)
{
	const struct raft_disk *disk = &server.host.disk;
	raft_term term = below(4) ? disk->term : near(disk->term);
	raft_index index = below(2) ? disk->last_index : near(disk->last_index);
	raft_term held = index == disk->snapshot_index ? disk->snapshot_term : raft_disk_term_at(disk, index);
	raft_term earlier = held && below(4) ? held : near(term);
	raft_id from = 1 + below(4);
	struct raft_message message = {.type = RAFT_APPEND_ENTRIES + below(RAFT_TIMEOUT_NOW)};
	struct raft_entry entries[3];
	unsigned count = 0;

	earlier = LESSER(earlier, term);
	switch (message.type) {
	case RAFT_APPEND_ENTRIES:
		for (; count < COUNT(entries) && below(3); count++)
			entries[count] = below(3) ? command(term, "a") : change(term, any_roles());
		message.append_entries = (struct raft_append_entries){.term = term,
								      .prev_log_index = index,
								      .prev_log_term = earlier,
								      .leader_commit = near(index),
								      .entries = entries,
								      .n_entries = count};
		break;
	case RAFT_APPEND_ENTRIES_RESULT:
		message.append_entries_result =
			(struct raft_append_entries_result){.term = term,
							    .rejected = below(3) ? 0 : near(index),
							    .last_log_index = below(8) ? index : 0};
		break;
	case RAFT_REQUEST_VOTE:
		message.request_vote = (struct raft_request_vote){.term = term,
								  .candidate_id = from,
								  .last_log_index = index,
								  .last_log_term = earlier,
								  .disrupt_leader = below(2),
								  .pre_vote = below(2)};
		break;
	case RAFT_REQUEST_VOTE_RESULT:
		grant(from, term + below(2), below(2));
		return;
	case RAFT_INSTALL_SNAPSHOT:
		message.install_snapshot =
			(struct raft_install_snapshot){.term = term,
						       .last_index = index,
						       .last_term = earlier,
						       .conf = configuration_of(any_roles()),
						       .conf_index = 1 + below(index),
						       .data = {duplicate("0", 1), 1}};
		break;
	default:
		message.timeout_now = (struct raft_timeout_now){
			.term = term, .last_log_index = index, .last_log_term = earlier};
	}
	receive(from, message);
	if (message.type == RAFT_INSTALL_SNAPSHOT)
		raft_snapshot_free(&message.install_snapshot);
	while (count)
		free(entries[--count].buf.base);
}

static bool act_as_leader_at_random(void)
{
	void (*const changes[])(struct raft_adapter *, raft_id) = {
		raft_adapter_add_spare, raft_adapter_promote, raft_adapter_remove, raft_adapter_transfer};

	if (!status().ready || status().applied != server.host.disk.last_index)
		return false;
	if (status().changing || below(2))
		submit("a");
	else
		changes[below(COUNT(changes))](server.adapter, 2 + below(3));
	return true;
}

static void messages_that_no_sound_server_sends_crash_no_server(void **state)
{
	(void)state;
	size_t led = 0;

	for (uint64_t seed = 1; seed <= RANDOM_RUNS; seed++) {
		if (seed > 1)
			end(NULL);
		begin("vvv", 1);
		server.clock.random.state = seed << 32;
		for (int i = 0; i < RANDOM_STEPS; i++) {
			if (below(8) == 0)
				run_for((unsigned)below(2 * ELECTION_MS));
			else if (below(4) == 0)
				led += act_as_leader_at_random();
			else
				receive_anything();
			forget_sent();
		}
	}
	assert_true(led > RANDOM_RUNS);
}

#define TEST(test) cmocka_unit_test_teardown(test, end)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(a_growing_cluster_stores_and_sends_the_same_bytes_on_either_library),
		TEST(a_follower_stores_and_sends_the_same_bytes_on_either_library),
		TEST(the_log_is_replaced_by_a_snapshot_that_a_restart_loads),
		TEST(a_follower_acknowledges_entries_that_its_snapshot_covers),
		TEST(a_follower_neither_acknowledges_nor_commits_what_the_leader_has_not_shown),
		TEST(a_dropped_configuration_gives_way_to_the_one_before),
		TEST(a_configuration_that_came_among_other_entries_can_be_changed),
		TEST(a_spare_votes_once_in_a_term_and_only_for_a_long_enough_log),
		TEST(a_late_pre_vote_deposes_no_leader),
		TEST(a_candidate_of_an_earlier_term_is_told_the_present_one),
		TEST(the_answer_to_a_snapshot_of_an_earlier_term_is_a_rejection),
		TEST(a_rejection_that_was_overtaken_stops_no_follower),
		TEST(a_promotion_of_a_silent_spare_is_given_up),
		TEST(an_election_starts_in_the_lower_half_of_the_timeouts),
		TEST(messages_that_no_sound_server_sends_crash_no_server),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
