/* Tests that a scrub finds and repairs the differences between replicas that no checksum shows, and reports
 * no others. */
#include "core/peer/peer_state.h"
#include "core/replica/drop.h"
#include "core/replica/entries.h"
#include "core/replica/inodes.h"
#include "core/replica/lookup.h"
#include "core/replica/xattrs.h"
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#define FILES 6 /* What make_files() leaves, with the top directory. */
#define LARGE (3 * CHUNK + 5)

static struct scrub result;
static bool scrubbing;

static void scrub_done(struct call *call, int error)
{
	(void)call, (void)error;
	scrubbing = false;
}

static void begin_scrub(struct node *node)
{
	result = (struct scrub){.call.done = scrub_done};
	scrubbing = true;
	peer_scrub(node->peer, &result);
	node_schedule_run(node);
}

/* Scrub into `result`, and return how long that took. */
static usec scrub(struct node *node)
{
	usec start = node->cluster->clock.now;

	for (begin_scrub(node); scrubbing; run_for(node, MILLISECONDS(10)))
		assert_true(node->cluster->clock.now - start < SECONDS(120));
	return node->cluster->clock.now - start;
}

static void assert_listed(const struct node *node, enum difference_state state)
{
	assert_true(result.listed_count > 0);
	for (uint32_t i = 0; i < result.listed_count; i++) {
		assert_int_equal(result.listed[i].peer, node->id);
		assert_int_equal(result.listed[i].state, state);
	}
}

static void assert_no_difference(struct node *node)
{
	scrub(node);
	assert_int_equal(result.differences + result.not_compared + result.skipped_count + result.damaged, 0);
	assert_true(result.compared > 0);
}

static void make_files(struct node *node)
{
	make_directory(node, "d");
	make_file(node, "d/note", "right");
	append(node, "d/note", " text");
	assert_int_equal(try_policy(node, "d/note", "user.colour", "red"), 0);
	make_directory(node, "d/sub");
	make_file(node, "d/sub/deep", "deep");
	make_file(node, "large", "start");
	fill(node, "large", CHUNK / 2, LARGE - CHUNK / 2);
	assert_int_equal(try_sync(node, "large"), 0);
	await_replication(node);
	run_for(node, SECONDS(2));
}

static char byte_at(struct node *node, const char *path, uint64_t offset)
{
	uint8_t byte = 0;

	try_fetch(node, path, offset, 1);
	while (replica_read(&node->peer->replica, id_of(node, path), offset, 1, &byte) == -EAGAIN)
		run_for(node, MILLISECONDS(1));
	return (char)byte;
}

static void assert_files_right(struct node *node)
{
	struct slice value;

	assert_string_equal(list_names(node, "d"), "note sub");
	assert_string_equal(fetch_text(node, "d/note"), "right text");
	assert_string_equal(fetch_text(node, "d/sub/deep"), "deep");
	assert_int_equal(byte_at(node, "large", 2 * CHUNK), 'x');
	assert_int_equal(inode_at(node, "large").allocated, LARGE - CHUNK / 2 + 5);
	assert_int_equal(inode_at(node, "d/note").mode, S_IFREG | 0644);
	assert_int_equal(inode_at(node, "d/note").names, 1);
	assert_int_equal(inode_at(node, "d/sub/deep").names, 1);
	assert_int_equal(inode_at(node, "d").subdirectories, 1);
	assert_int_equal(replica_xattr(&node->peer->replica, id_of(node, "d/note"),
				       slice_of_text("user.colour"), &value),
			 0);
	assert_true(slice_equal(value, slice_of_text("red")));
}

static void overwrite(struct node *node, const char *path, uint64_t offset, const char *text)
{
	struct disk *disk = node->peer->env.disk;
	struct inode inode = inode_at(node, path);
	struct blob blob = disk->append(disk, slice_of_text(text));
	struct extent extent;

	assert_true(content_next(&node->peer->replica, inode.id, offset, &extent));
	content_put(&node->peer->replica, &inode, offset, &blob, extent.stamp);
	inode_save(&node->peer->replica, &inode);
}

static void remove_name(struct node *node, const char *directory, const char *name)
{
	struct inode inode = inode_at(node, directory);

	assert_true(entry_remove(&node->peer->replica, &inode, slice_of_text(name), NULL));
	inode_save(&node->peer->replica, &inode);
}

static void plant_wrong_bytes(struct node *node)
{
	overwrite(node, "d/note", 0, "wrong");
}

static void plant_a_wrong_byte_far_in(struct node *node)
{
	overwrite(node, "large", 2 * CHUNK, "y");
}

static void plant_a_hole(struct node *node)
{
	struct inode inode = inode_at(node, "large");

	content_clear(&node->peer->replica, &inode, 2 * CHUNK - 7, 2 * CHUNK + 7, SIZE_MAX);
	inode_save(&node->peer->replica, &inode);
}

static void plant_a_wrong_mode(struct node *node)
{
	struct inode inode = inode_at(node, "d/note");

	inode.mode |= S_IWOTH;
	inode_save(&node->peer->replica, &inode);
}

static void plant_a_wrong_xattr(struct node *node)
{
	struct inode inode = inode_at(node, "d/note");

	xattr_change(&node->peer->replica, &inode,
		     &(struct xattr_change){slice_of_text("user.colour"), slice_of_text("tan"), false});
}

static void plant_a_missed_write(struct node *node)
{
	struct inode inode = inode_at(node, "d/note");
	struct extent first;

	assert_true(content_next(&node->peer->replica, inode.id, 0, &first));
	content_clear(&node->peer->replica, &inode, 5, UINT64_MAX, SIZE_MAX);
	inode.size = 5;
	inode.stamp = inode.edited = first.stamp;
	inode_save(&node->peer->replica, &inode);
}

static void plant_a_wrong_name(struct node *node)
{
	struct inode directory = inode_at(node, "d");
	struct entry entry;

	assert_int_equal(replica_lookup(&node->peer->replica, directory.id, slice_of_text("note"), &entry),
			 0);
	entry.name = slice_of_text("nose");
	entry_import(&node->peer->replica, &directory, &entry);
}

static void plant_a_missing_inode(struct node *node)
{
	replica_drop_file(&node->peer->replica, id_of(node, "large"), SIZE_MAX);
}

static void plant_a_missing_tree(struct node *node)
{
	file_id deep = id_of(node, "d/sub/deep");

	remove_name(node, "d", "sub");
	run_for(node, SECONDS(10));
	assert_int_equal(replica_stat(&node->peer->replica, deep, &(struct inode){0}), -ESTALE);
}

static void plant_an_extra_file(struct node *node)
{
	struct inode directory = inode_at(node, "d"), file = inode_at(node, "d/note");
	struct disk *disk = node->peer->env.disk;
	struct blob blob = disk->append(disk, slice_of_text("extra text"));

	file.id += 1000;
	file.names = file.xattr_bytes = 0;
	file.allocated = file.held = file.missing = 0;
	content_put(&node->peer->replica, &file, 0, &blob, file.stamp);
	inode_save(&node->peer->replica, &file);
	entry_import(&node->peer->replica, &directory,
		     &(struct entry){99, slice_of_text("extra"), file.id, S_IFREG, file.stamp});
}

/* Another peer names the one that differs, and a scrub there repairs it. */
static void check_each_difference(struct node *victim, struct node *other)
{
	static void (*const plants[])(struct node *) = {
		plant_wrong_bytes,    plant_a_wrong_byte_far_in, plant_a_hole,       plant_a_wrong_mode,
		plant_a_wrong_xattr,  plant_a_missed_write,      plant_a_wrong_name, plant_a_missing_inode,
		plant_a_missing_tree, plant_an_extra_file};

	for (size_t i = 0; i < COUNT(plants); i++) {
		cluster_trace(victim->cluster, "difference %zu", i);
		assert_files_right(victim);
		plants[i](victim);
		if (other) {
			scrub(other);
			assert_listed(victim, DIFFERENCE_OUTVOTED);
			assert_int_equal(result.differences_repaired, 0);
		}
		scrub(victim);
		assert_listed(victim, DIFFERENCE_REPAIRED);
		assert_int_equal(result.differences, plants[i] == plant_a_missing_tree ? 3 : 1);
		assert_int_equal(result.differences_repaired, result.differences);
		run_for(victim, SECONDS(2));
		assert_files_right(victim);
		assert_no_difference(victim);
		assert_int_equal(result.compared, FILES);
	}
	append_and_sync(victim, "d/note", "!");
	await_replication(victim);
	assert_no_difference(victim);
}

static struct node *first_that_keeps(struct node *nodes, const char *path, bool keeps)
{
	const struct stream_config *config =
		view_stream_config(peer_view(nodes->peer), inode_at(nodes, path).stream);
	struct node *node = nodes;

	while (node->id == config->root || config_has_keeper(config, node->id) != keeps)
		node++;
	return node;
}

static void a_shadow_is_repaired(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY);

	make_files(root);
	check_each_difference(root + 1, root);
}

static void the_root_is_repaired(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY);

	make_files(root);
	check_each_difference(root, root + 1);
	assert_int_equal(status_at(root, "d/note").root, root->id);
}

static void a_plain_mirror_is_repaired_also_with_cold_disks(void **state)
{
	struct node *root = scenario_begin(state, 4, DEFAULT_POLICY);

	make_files(root);
	sim_disk_settings(root->disk)->cold_percent = 50;
	check_each_difference(first_that_keeps(root, "large", false), root);
}

static void a_partial_peer_is_repaired_as_a_keeper_and_as_a_cache(void **state)
{
	struct node *root = scenario_begin_as(state, 4, DEFAULT_POLICY, ROLE_PARTIAL);

	make_files(root);
	check_each_difference(first_that_keeps(root, "large", true), root);
	assert_int_equal(try_change(root, (struct change){.kind = CHANGE_SET,
							  .flags = SET_SIZE,
							  .file = id_of(root, "d/note"),
							  .length = 10}),
			 0);
	await_replication(root);
	check_each_difference(first_that_keeps(root, "large", false), NULL);
}

static void content_that_is_not_held_is_neither_compared_nor_fetched(void **state)
{
	struct node *root = scenario_begin_as(state, 4, DEFAULT_POLICY, ROLE_PARTIAL);

	make_files(root);
	struct node *partial = first_that_keeps(root, "large", false);

	plant_a_missing_inode(partial);
	scrub(partial);
	assert_int_equal(result.differences_repaired, 1);
	assert_no_difference(partial);
	assert_int_equal(inode_at(partial, "large").held, 0);
	assert_no_difference(root);
}

static void an_edge_repairs_the_content_that_it_caches(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(root, ROLE_EDGE);

	make_files(root);
	assert_string_equal(fetch_text(edge, "d/note"), "right text");
	assert_int_equal(byte_at(edge, "large", 0), 's');
	assert_no_difference(edge);
	plant_wrong_bytes(edge);
	scrub(edge);
	assert_listed(edge, DIFFERENCE_REPAIRED);
	assert_string_equal(read_text(edge, "d/note"), "right text");
}

static void what_a_repair_replaces_is_saved_and_the_repair_lasts(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY), *shadow = root + 1;

	make_files(root);
	plant_wrong_bytes(shadow);
	plant_an_extra_file(shadow);
	sim_disk_flush(shadow->disk);
	scrub(shadow);
	assert_int_equal(shadow->rescued_count, 2);
	assert_string_equal(shadow->rescued[0].path, "d/extra");
	assert_true(slice_equal(buffer_slice(shadow->rescued[0].content), slice_of_text("extra text")));
	assert_string_equal(shadow->rescued[1].path, "d/note");
	assert_true(slice_equal(buffer_slice(shadow->rescued[1].content), slice_of_text("wrong text")));
	run_for(root, MILLISECONDS(100));
	sim_disk_settings(shadow->disk)->loses_all_unsynced = true;
	node_crash(shadow, true);
	node_start(shadow);
	assert_files_right(shadow);
}

static void a_file_that_cannot_be_saved_is_not_repaired(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY), *shadow = root + 1;

	make_files(root);
	plant_a_wrong_byte_far_in(shadow);
	give_room(shadow, CHUNK);
	scrub(shadow);
	assert_listed(shadow, DIFFERENCE_OUTVOTED);
	assert_int_equal(result.differences - result.differences_repaired, 1);
	assert_int_equal(byte_at(shadow, "large", 2 * CHUNK), 'y');
}

static void a_directory_and_a_file_of_many_parts_are_repaired(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY), *shadow = root + 1;
	const int count = 2 * PART_ITEMS_MAX + 100;
	char path[32];

	make_directory(root, "d");
	make_file(root, "d/log", "x");
	for (int i = 0; i < count; i++) {
		snprintf(path, sizeof(path), "d/%d", i);
		assert_int_equal(try_make(root, path, S_IFREG), 0);
		append(root, "d/log", "x");
	}
	await_replication(root);
	assert_no_difference(shadow);
	remove_name(shadow, "", "d");
	run_for(root, SECONDS(10));
	scrub(shadow);
	assert_int_equal(result.differences_repaired, count + 3);
	run_for(root, SECONDS(2));
	assert_int_equal(strlen(read_text(shadow, "d/log")), count + 1);
	assert_no_difference(root);
}

static void the_root_wins_a_tie(void **state)
{
	struct node *root = scenario_begin(state, 2, DEFAULT_POLICY);

	make_files(root);
	check_each_difference(root + 1, root);
}

static void a_tie_is_left_alone_while_a_peer_that_could_decide_it_is_away(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY);

	make_files(root);
	plant_wrong_bytes(root);
	node_crash(root + 2, false);
	run_for(root, SECONDS(5));
	assert_true(scrub(root + 1) < SECONDS(1));
	assert_listed(root, DIFFERENCE_UNDECIDED);
	assert_int_equal(result.skipped_count, 1);
	assert_int_equal(result.skipped[0], root[2].id);
	assert_string_equal(read_text(root + 1, "d/note"), "right text");
}

static int never_read(struct disk *disk, const struct blob *blob, uint8_t *out)
{
	(void)disk, (void)blob, (void)out;
	return -EAGAIN;
}

static void a_peer_whose_reads_hang_costs_one_wait(void **state)
{
	struct node *root = scenario_begin(state, 3, DEFAULT_POLICY), *silent = root + 2;

	make_files(root);
	fill(root, "large", 0, 20 * MIB);
	await_replication(root);
	sim_disk_interface(silent->disk)->read = never_read;
	assert_in_range(scrub(root), SECONDS(10), SECONDS(13));
	assert_int_equal(result.compared, FILES);
	assert_int_equal(result.skipped_count, 1);
	assert_int_equal(result.skipped[0], silent->id);
}

static void refuse_digests(struct node *node, struct slice bytes)
{
	struct message message;

	(void)node;
	assert_true(message_decode(bytes, &message));
	assert_int_not_equal(message.kind, MESSAGE_GET_DIGESTS);
}

static void nothing_is_compared_below_level_2(void **state)
{
	struct node *root = scenario_begin_at(state, 3, LEVEL_1);

	make_files(root);
	root->cluster->on_message = refuse_digests;
	scrub(root);
	assert_int_equal(result.files, 3);
	assert_int_equal(result.not_compared, FILES);
	assert_int_equal(result.skipped_count, 2);
}

static void a_scrub_among_writers_ends_and_reports_no_difference(void **state)
{
	struct node *nodes = scenario_begin(state, 3, DEFAULT_POLICY);
	char path[32], last[32] = "d/sub/deep";
	int writes = 0;
	uint64_t not_compared = 0;

	nodes->cluster->latency = MILLISECONDS(20);
	add_peer(nodes, ROLE_PARTIAL);
	add_peer(nodes, ROLE_EDGE);
	make_files(nodes);
	for (size_t turn = 0; turn < 10; turn++) {
		struct node *writer = nodes + turn / 2 % 3;

		await_replication(writer);
		fetch_text(nodes + turn % 5, "d/note");
		for (begin_scrub(nodes + turn % 5); scrubbing; writes++) {
			assert_true(writes < 5000);
			snprintf(path, sizeof(path), "d/%d", writes);
			make_file(writer, path, "new");
			append(writer, "d/note", "more");
			fill(writer, "large", (uint64_t)writes * 7919 % LARGE, 100);
			assert_int_equal(try_rename(writer, path, last), 0);
			run_for(writer, MILLISECONDS(10));
		}
		assert_int_equal(result.differences, 0);
		not_compared += result.not_compared;
	}
	assert_true(not_compared > 0);
	await_replication(nodes);
	assert_no_difference(nodes);
}

static struct buffer *garble_digests(struct cluster *cluster, struct buffer *bytes)
{
	struct random *random = &cluster->clock.random;
	struct message message;

	if (!message_decode(buffer_slice(bytes), &message) ||
	    (message.kind != MESSAGE_GET_DIGESTS && message.kind != MESSAGE_DIGESTS) ||
	    !random_percent(random, 30))
		return bytes;
	struct buffer *wrong = buffer_of(buffer_slice(bytes));

	wrong->data[wrong->size - 1 - random_below(random, message.digests.items.size)] =
		(uint8_t)random_below(random, 256);
	buffer_unref(bytes);
	return wrong;
}

static void garbled_digests_do_no_harm(void **state)
{
	struct node *nodes = scenario_begin(state, 3, DEFAULT_POLICY);

	make_files(nodes);
	nodes->cluster->intercept = garble_digests;
	for (size_t turn = 0; turn < 150; turn++) {
		(turn % 2 ? plant_wrong_bytes : plant_a_wrong_xattr)(nodes + 1);
		scrub(nodes + 1);
		run_for(nodes, SECONDS(1));
	}
	nodes->cluster->intercept = NULL;
	run_for(nodes, SECONDS(5));
	scrub(nodes + 1);
	assert_files_right(nodes + 1);
	assert_no_difference(nodes);
}

/* A majority, or the root of a pair, can send any bytes with a digest that fits them. */
static void a_malformed_part_is_refused_or_does_not_crash_a_repair(void **state)
{
	struct node *root = scenario_begin(state, 2, DEFAULT_POLICY), *node = root + 1;
	struct random *random = &root->cluster->clock.random;
	struct repair repair = {0};
	int begun = 0;

	make_files(root);
	const file_id files[] = {TOP_DIRECTORY, id_of(root, "d"), id_of(root, "d/note"),
				 id_of(root, "d/sub")};

	for (int turn = 0; turn < 3000; turn++) {
		struct part part = {.file = files[random_below(random, COUNT(files))],
				    .kind = (uint32_t)random_below(random, PART_KINDS),
				    .to = CHUNK};
		struct buffer *bytes;

		assert_int_equal(part_read(&root->peer->replica, &part, &bytes, &(int64_t){0}), 0);
		if (bytes->size && random_percent(random, 50))
			bytes->data[random_below(random, bytes->size)] = (uint8_t)random_below(random, 256);
		part.stamp = part_inode(&node->peer->replica, part.file).stamp;
		/* A simulated peer keeps rescued files in memory. */
		if (part_inode(&node->peer->replica, part.file).size < MIB)
			repair_begin(&node->peer->repairer, &repair, &part, buffer_slice(bytes));
		begun += repair.bytes != NULL;
		while (!repair_run(&node->peer->repairer, &repair))
			run_for(node, MILLISECONDS(1));
		buffer_unref(bytes);
		run_for(node, MILLISECONDS(5));
	}
	repair_close(&repair);
	assert_in_range(begun, 500, 2900);
}

static void pinned_content_that_is_still_to_come_counts_as_no_repair(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	assert_int_equal(try_save(a, "large", LARGE), 0);
	peer_pin(edge->peer, id_of(edge, "large"), false, detached_call());
	scrub(edge);
	assert_int_equal(result.bytes, LARGE);
	assert_int_equal(result.repaired + result.damaged, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(pinned_content_that_is_still_to_come_counts_as_no_repair),
		SCENARIO(a_shadow_is_repaired),
		SCENARIO(the_root_is_repaired),
		SCENARIO(a_plain_mirror_is_repaired_also_with_cold_disks),
		SCENARIO(a_partial_peer_is_repaired_as_a_keeper_and_as_a_cache),
		SCENARIO(content_that_is_not_held_is_neither_compared_nor_fetched),
		SCENARIO(an_edge_repairs_the_content_that_it_caches),
		SCENARIO(what_a_repair_replaces_is_saved_and_the_repair_lasts),
		SCENARIO(a_file_that_cannot_be_saved_is_not_repaired),
		SCENARIO(a_directory_and_a_file_of_many_parts_are_repaired),
		SCENARIO(the_root_wins_a_tie),
		SCENARIO(a_tie_is_left_alone_while_a_peer_that_could_decide_it_is_away),
		SCENARIO(a_peer_whose_reads_hang_costs_one_wait),
		SCENARIO(nothing_is_compared_below_level_2),
		SCENARIO(a_scrub_among_writers_ends_and_reports_no_difference),
		SCENARIO(garbled_digests_do_no_harm),
		SCENARIO(a_malformed_part_is_refused_or_does_not_crash_a_repair),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
