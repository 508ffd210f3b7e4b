/* Tests that a file which small overwrites have scattered over the log is defragmented. */
#include "core/replica/content.h"
#include "scenario.h"

#include <stdlib.h>
#include <string.h>

#define BLOCK (4 * KIB)
#define SIZE (5 * MIB)
#define BLOCKS (SIZE / BLOCK)
#define HOLE 300 /* This block is never written. */

static uint8_t model[SIZE];

static struct node *begin(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY);

	for (size_t i = 0; i < 2; i++)
		sim_disk_settings(a[i].disk)->segment_size = MIB;
	make_file(a, "base", "");
	fill(a, "base", 0, HOLE * BLOCK);
	fill(a, "base", (HOLE + 1) * BLOCK, SIZE - (HOLE + 1) * BLOCK);
	memset(model, 'x', SIZE);
	memset(model + HOLE * BLOCK, 0, BLOCK);
	return a;
}

static void overwrite_scattered_blocks(struct node *node, size_t count)
{
	for (size_t n = 0; n < count; n++) {
		size_t block = n * 389 % BLOCKS, size = n % 9 ? BLOCK : 100;
		struct change change = {
			.kind = CHANGE_WRITE, .file = id_of(node, "base"), .offset = block * BLOCK};

		if (block == HOLE)
			continue;
		change.data = slice_of(memset(model + change.offset, (int)(n % 251), size), size);
		assert_int_equal(try_change(node, change), 0);
	}
}

static void assert_as_modelled(struct node *node)
{
	uint8_t *bytes = allocate(SIZE);

	assert_int_equal(replica_read(peer_replica(node->peer), id_of(node, "base"), 0, SIZE, bytes), SIZE);
	assert_memory_equal(bytes, model, SIZE);
	assert_int_equal(replica_seek(peer_replica(node->peer), id_of(node, "base"), 0, true), HOLE * BLOCK);
	free(bytes);
}

/* How often a read through the file has to go back in the log. */
static size_t steps_back(struct node *node)
{
	struct extent extent = {0};
	size_t count = 0;

	for (struct blob before = {0};
	     content_next(peer_replica(node->peer), id_of(node, "base"), extent.end, &extent);
	     before = extent.blob)
		count += extent.blob.segment < before.segment ||
			 (extent.blob.segment == before.segment && extent.blob.offset < before.offset);
	return count;
}

static void a_fragmented_file_is_defragmented_and_keeps_its_content(void **state)
{
	struct node *a = begin(state), *b = a + 1;

	overwrite_scattered_blocks(a, BLOCKS);
	await_replication(a);
	uint64_t version = status_at(a, "base").version;

	assert_true(steps_back(b) > BLOCKS / 4);
	run_for(a, SECONDS(40));
	for (struct node *node = a; node <= b; node++) {
		assert_in_range(steps_back(node), 0, 10);
		assert_in_range(sim_disk_bytes(node->disk), SIZE - BLOCK, 2 * SIZE);
		assert_int_equal(status_at(node, "base").version, version);
		assert_as_modelled(node);
	}
	assert_as_modelled(add_peer(a, ROLE_MIRROR));

	/* Compaction must find the extents that now share a blob. */
	overwrite_scattered_blocks(b, BLOCKS / 2);
	run_for(a, SECONDS(40));
	assert_as_modelled(a);
	assert_int_equal(try_unlink(a, "base"), 0);
	run_for(a, SECONDS(40));
	assert_in_range(sim_disk_bytes(a->disk), 0, MIB);
}

static void a_few_overwrites_cause_no_rewriting(void **state)
{
	struct node *a = begin(state);

	overwrite_scattered_blocks(a, 100);
	uint64_t before = sim_disk_bytes(a->disk);

	run_for(a, SECONDS(40));
	assert_int_equal(sim_disk_bytes(a->disk), before);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_fragmented_file_is_defragmented_and_keeps_its_content),
		SCENARIO(a_few_overwrites_cause_no_rewriting),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
