/* Tests that a member which sends wrong messages cannot crash or hang a peer, though it can spoil a
 * volume. */
#include "scenario.h"

#include <stdlib.h>
#include <sys/stat.h>

#define VOLUMES 40 /* $COPSE_GARBLED_VOLUMES asks for more. */
#define ROUNDS 40

static uint64_t garbled;

static struct buffer *garble(struct cluster *cluster, struct buffer *message)
{
	static const uint8_t boundary_values[] = {0, 1, 2, 0x7f, 0x80, 0xff};
	struct random *random = &cluster->clock.random;

	if (!random_percent(random, 4))
		return message;
	struct buffer *wrong = buffer_of(buffer_slice(message));
	uint8_t *byte = &wrong->data[random_below(random, random_percent(random, 50) ? LESSER(wrong->size, 16)
										     : wrong->size)];

	if (random_percent(random, 50))
		*byte += random_percent(random, 50) ? 1 : -1;
	else
		*byte = random_percent(random, 50)
				? boundary_values[random_below(random, COUNT(boundary_values))]
				: (uint8_t)random_below(random, 128);
	buffer_unref(message);
	garbled++;
	return wrong;
}

static void make_random_calls(struct node *node)
{
	static const char *const names[] = {"", "a", "b", "c", "a/a", "a/b"};
	struct random *random = &node->cluster->clock.random;
	file_id file = id_of(node, names[random_below(random, COUNT(names))]);
	struct change change = {.kind = (uint32_t)random_below(random, CHANGE_MOVE),
				.file = file,
				.name = slice_of_text(names[1 + random_below(random, 3)]),
				.child = id_of(node, "b"),
				.from = TOP_DIRECTORY,
				.from_name = slice_of_text("c"),
				.offset = random_below(random, 100),
				.length = random_below(random, 100),
				.mode = random_percent(random, 50) ? S_IFDIR : S_IFREG,
				.lock.type = (uint32_t)random_below(random, 3)};
	struct file_status status;
	uint8_t bytes[200];

	if (change.kind == CHANGE_WRITE)
		change.data = slice_of_text("some text");
	peer_change(node->peer, &change, detached_call());
	peer_fsync(node->peer, file, detached_call());
	peer_fetch(node->peer, file, 0, sizeof(bytes), false, detached_call());
	peer_fetch_entries(node->peer, file, UINT64_MAX, detached_call());
	if (random_percent(random, 5))
		peer_pin(node->peer, file, random_percent(random, 50), detached_call());
	status_of_file(node->peer, file, &status);
	replica_read(peer_replica(node->peer), file, 0, sizeof(bytes), bytes);
	free(replica_path(peer_replica(node->peer), file));
	node_schedule_run(node);
}

static void spoil_a_volume(uint64_t seed, void **state)
{
	struct node *nodes = scenario_begin_as(state, 3, (struct policy){.shadows = seed % 4 ? 2 : 1},
					       seed % 4 ? ROLE_MIRROR : ROLE_PARTIAL);
	struct random *random = &nodes->cluster->clock.random;

	add_peer(nodes, seed % 2 ? ROLE_MIRROR : ROLE_EDGE);

	make_directory(nodes, "a");
	make_file(nodes + 1, "b", "text");
	random->state = seed << 32;
	nodes->cluster->intercept = garble;
	for (int round = 0; round < ROUNDS; round++) {
		struct node *victim = nodes + random_below(random, 4);

		if (!victim->peer)
			node_start(victim);
		else if (random_percent(random, 15))
			node_crash(victim, false);
		for (int i = 0; i < 12; i++)
			if (nodes[i % 4].peer && peer_readable(nodes[i % 4].peer))
				make_random_calls(&nodes[i % 4]);
		run_for(nodes, MILLISECONDS(400));
	}
}

static void wrong_messages_crash_no_peer(void **state)
{
	const char *asked = getenv("COPSE_GARBLED_VOLUMES");
	uint64_t volumes = asked ? strtoull(asked, NULL, 10) : VOLUMES;

	for (uint64_t seed = 1; seed <= volumes; seed++) {
		if (seed > 1)
			scenario_end(state);
		spoil_a_volume(seed, state);
	}
	assert_true(garbled > 50 * volumes);
}

int main(void)
{
	const struct CMUnitTest tests[] = {SCENARIO(wrong_messages_crash_no_peer)};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
