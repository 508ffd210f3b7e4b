/* Tests that every other peer can take whatever a root accepts: the largest, the deepest and the most. */
#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "core/replica/policy.h"
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define SMALL_MEMORY MIB /* The bounds on hosting shrink with it, so that tests can pass them. */

static struct node *begin_small(void **state, uint32_t level)
{
	struct cluster *cluster = *state =
		cluster_found_at(1, DEFAULT_POLICY, ROLE_MIRROR, level, getenv("COPSE_VERBOSE"));

	cluster->memory = cluster->nodes->peer->env.memory = SMALL_MEMORY;
	assert_int_equal(await_scope(cluster->nodes, WAIT_SETTLED), 0);
	return cluster->nodes;
}

static struct slice xattr_name(int number)
{
	static char name[32];

	return slice_of(name, (size_t)snprintf(name, sizeof(name), "user.%d", number));
}

static struct slice xattr_value(int seed, size_t size)
{
	static uint8_t value[XATTR_VALUE_MAX];

	return slice_of(memset(value, seed, size), size);
}

static void set_xattrs(struct node *node, const char *path, int count, size_t size, int seed)
{
	struct change change = {.kind = CHANGE_SET, .file = id_of(node, path)};

	for (int n = 0; n < count; n++) {
		change.xattrs[0] = (struct xattr_change){xattr_name(n), xattr_value(seed + n, size), false};
		assert_int_equal(try_change(node, change), 0);
	}
}

static void assert_xattrs(struct node *node, const char *path, int count, size_t size, int seed)
{
	file_id file = id_of(node, path);
	struct future future;
	struct slice value;

	for (int n = 0; n < count; n++) {
		peer_fetch_xattr(node->peer, file, xattr_name(n), future_begin(&future));
		assert_int_equal(future_await(node, &future), 0);
		assert_int_equal(replica_xattr(peer_replica(node->peer), file, xattr_name(n), &value), 0);
		assert_true(slice_equal(value, xattr_value(seed + n, size)));
	}
}

static const char *name_with_number(const char *directory, int number)
{
	static char path[64];

	(void)snprintf(path, sizeof(path), "%s/%d", directory, number);
	return path;
}

static int count_entries(struct node *node, const char *path)
{
	file_id directory = id_of(node, path);
	struct entry entry = {0};
	struct future future;
	int count = 0;

	peer_fetch_entries(node->peer, directory, UINT64_MAX, future_begin(&future));
	assert_int_equal(future_await(node, &future), 0);
	while (replica_next_entry(peer_replica(node->peer), directory, entry.cookie, &entry))
		count++;
	return count;
}

static void pin(struct node *node, file_id file)
{
	struct future future;

	future_begin(&future)->timeout = SECONDS(60);
	peer_pin(node->peer, file, false, &future.call);
	assert_int_equal(future_await(node, &future), 0);
}

static void assert_subscription_lasts(struct node *edge)
{
	uint64_t subscription = edge->peer->subscription.id;

	assert_true(subscription_host(&edge->peer->subscription));
	run_for(edge, SECONDS(10));
	assert_true(subscription_host(&edge->peer->subscription) &&
		    edge->peer->subscription.id == subscription);
}

static void an_edge_fetches_large_xattrs_as_they_are_read(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "heavy", "text");
	set_xattrs(a, "heavy", 2500, XATTR_VALUE_MAX, 0);
	uint64_t sent = bytes_sent(a->cluster), subscription = edge->peer->subscription.id;

	assert_string_equal(fetch_text(edge, "heavy"), "text");
	assert_int_equal(inode_at(edge, "heavy").xattr_bytes, inode_at(a, "heavy").xattr_bytes);
	assert_in_range(bytes_sent(a->cluster) - sent, 0, MIB);
	assert_xattrs(edge, "heavy", 2500, XATTR_VALUE_MAX, 0);
	assert_true(edge->peer->subscription.id == subscription);

	node_crash(edge, false);
	set_xattrs(a, "heavy", 10, 9, 1);
	node_start(edge);
	await_replication(edge);
	assert_xattrs(edge, "heavy", 10, 9, 1);
	assert_subscription_lasts(edge);
}

static void a_pin_keeps_all_xattrs_and_a_removal_leaves_none(void **state)
{
	struct node *a = begin_small(state, LEVEL_2), *edge = add_peer(a, ROLE_EDGE);
	struct cell cell;

	make_directory(a, "pinned");
	make_file(a, "pinned/early", "");
	make_file(a, "other", "");
	set_xattrs(a, "pinned", 3, 9000, 1);
	set_xattrs(a, "pinned/early", 30, 9000, 2);
	set_xattrs(a, "other", 3, 9000, 3);
	assert_true(id_of(edge, "other"));
	pin(edge, id_of(edge, "pinned"));
	make_file(a, "pinned/late", "");
	set_xattrs(a, "pinned/late", 30, 9000, 4);
	assert_true(cells_first(&peer_replica(edge->peer)->cells, TAG_MISSING_XATTR, 0, &cell));
	assert_int_equal(try_unlink(a, "other"), 0);
	run_for(a, SECONDS(10));
	network_isolate(edge, true);
	assert_false(cells_first(&peer_replica(edge->peer)->cells, TAG_MISSING_XATTR, 0, &cell));
	assert_xattrs(edge, "pinned", 3, 9000, 1);
	assert_xattrs(edge, "pinned/early", 30, 9000, 2);
	assert_xattrs(edge, "pinned/late", 30, 9000, 4);
}

/* While the volume may have peers of the first release, all xattr values are sent with their file. */
static void at_level_1_an_edge_lists_heavy_files_over_a_slow_link(void **state)
{
	struct node *a = begin_small(state, LEVEL_1), *edge = add_peer(a, ROLE_EDGE);

	make_directory(a, "d");
	for (int n = 0; n < 3; n++) {
		make_file(a, name_with_number("d", n), "");
		set_xattrs(a, name_with_number("d", n), 88, XATTR_VALUE_MAX, n);
	}
	a->uplink = 400 * KIB;
	assert_int_equal(count_entries(edge, "d"), 3);
	assert_int_equal(peer_view(a->peer)->level, LEVEL_1);
	network_isolate(edge, true);
	assert_xattrs(edge, "d/2", 88, XATTR_VALUE_MAX, 2);
}

static void an_edge_that_has_missed_too_much_forgets_files_and_finds_a_host(void **state)
{
	struct node *a = begin_small(state, LEVEL_1), *edge = add_peer(a, ROLE_EDGE);

	make_directory(a, "d");
	for (int n = 0; n < 4; n++) {
		make_file(a, name_with_number("d", n), "cached");
		assert_string_equal(fetch_text(edge, name_with_number("d", n)), "cached");
	}
	node_crash(edge, false);
	for (int n = 0; n < 4; n++)
		set_xattrs(a, name_with_number("d", n), 40, XATTR_VALUE_MAX, n);
	node_start(edge);
	run_for(a, SECONDS(10));
	assert_subscription_lasts(edge);
	assert_xattrs(edge, "d/3", 40, XATTR_VALUE_MAX, 3);
}

static void an_edge_that_needs_more_files_than_the_limit_of_a_host_is_served(void **state)
{
	struct node *a = begin_small(state, LEVEL_2), *edge = add_peer(a, ROLE_EDGE);
	int files = SMALL_MEMORY / 64 + 1000;

	make_directory(a, "d");
	for (int n = 0; n < files; n++)
		assert_int_equal(try_make(a, name_with_number("d", n), S_IFREG | 0644), 0);
	pin(edge, id_of(edge, "d"));
	run_for(a, SECONDS(5));
	assert_int_equal(id_map_get(&a->peer->hosting.too_large, edge->id), 1);
	assert_subscription_lasts(edge);
	assert_int_equal(count_entries(edge, "d"), files);
}

static file_id make_in(struct node *node, file_id directory, uint32_t mode)
{
	struct future future;

	peer_change(
		node->peer,
		&(struct change){
			.kind = CHANGE_CREATE, .file = directory, .name = slice_of_text("n"), .mode = mode},
		future_begin(&future));
	assert_int_equal(future_await(node, &future), 0);
	return future.call.file;
}

static struct {
	bool (*seek)(struct disk *disk, struct read_txn *txn, struct slice from, size_t prefix,
		     struct slice *key, struct slice *value);
	uint8_t tag;
	uint64_t count;
} seeks;

static bool count_seek(struct disk *disk, struct read_txn *txn, struct slice from, size_t prefix,
		       struct slice *key, struct slice *value)
{
	seeks.count += from.data[0] == seeks.tag;
	return seeks.seek(disk, txn, from, prefix, key, value);
}

static void count_seeks(struct node *node, uint8_t tag)
{
	if (node->peer->env.disk->seek != count_seek)
		seeks.seek = node->peer->env.disk->seek;
	seeks.tag = tag;
	seeks.count = 0;
	node->peer->env.disk->seek = count_seek;
}

static void work_in_a_deep_tree_does_not_walk_to_the_top_for_each_file(void **state)
{
	enum { DEPTH = 3000 };
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *partial = add_peer(a, ROLE_PARTIAL);
	struct future future;
	struct inode inode;

	make_directory(a, "top");
	assert_int_equal(try_policy(a, "top", POLICY_PREFIX "window", "7"), 0);
	await_replication(a);
	file_id deepest = id_of(a, "top");

	pin(partial, deepest);
	count_seeks(a, TAG_PARENT);
	count_seeks(partial, TAG_PARENT);
	for (int depth = 0; depth < DEPTH; depth++) {
		deepest = make_in(a, deepest, S_IFDIR | 0755);
		peer_fsync(a->peer, deepest, future_begin(&future));
		assert_int_equal(future_await(a, &future), 0);
	}
	assert_int_equal(try_policy(a, "top", POLICY_PREFIX "window", "9"), 0);
	run_for(a, SECONDS(30));
	assert_int_equal(replica_stat(peer_replica(partial->peer), deepest, &inode), 0);
	assert_int_equal(view_stream_config(peer_view(a->peer), inode.stream)->policy.window, 9);
	assert_true(pins_cover(&partial->peer->pins, deepest));
	assert_in_range(seeks.count, DEPTH, 100 * DEPTH);
}

static void a_moved_tree_takes_the_policy_and_the_pin_of_its_new_place(void **state)
{
	struct node *a = scenario_begin_as(state, 1, DEFAULT_POLICY, ROLE_PARTIAL);

	make_directory(a, "special");
	make_directory(a, "tree");
	make_directory(a, "tree/below");
	make_file(a, "tree/below/file", "");
	file_id file = id_of(a, "tree/below/file");

	assert_int_equal(try_policy(a, "special", POLICY_PREFIX "window", "7"), 0);
	pin(a, id_of(a, "special"));
	run_for(a, SECONDS(2));
	for (int round = 0; round < 2; round++) {
		assert_true(policy_in_force(peer_replica(a->peer), peer_view(a->peer), file).policy.window !=
				    7 &&
			    !pins_cover(&a->peer->pins, file));
		assert_int_equal(try_rename(a, "tree", "special/tree"), 0);
		assert_true(policy_in_force(peer_replica(a->peer), peer_view(a->peer), file).policy.window ==
				    7 &&
			    pins_cover(&a->peer->pins, file));
		assert_int_equal(try_rename(a, "special/tree", "tree"), 0);
	}
}

static size_t largest[MESSAGE_KINDS];

static struct buffer *measure(struct cluster *cluster, struct buffer *bytes)
{
	struct message message;

	(void)cluster;
	assert_true(message_decode(buffer_slice(bytes), &message));
	largest[message.kind] = GREATER(largest[message.kind], bytes->size);
	return bytes;
}

static void begin_measuring(struct node *any)
{
	memset(largest, 0, sizeof(largest));
	any->cluster->intercept = measure;
}

/* A chunk that was all single bytes would not fit in one message. It is also too much for the simulator's
 * disk, so this writes only a part of them. */
static void a_chunk_of_single_bytes_is_fetched_in_parts(void **state)
{
	struct node *a = scenario_begin(state, 1, (struct policy){.shadows = 0});
	uint64_t start = (uint64_t)1 << 62;
	static uint8_t written[CHUNK], read[CHUNK];

	make_file(a, "bytes", "");
	struct change change = {.kind = CHANGE_WRITE, .file = id_of(a, "bytes")};

	for (size_t at = 0; at < CHUNK; at += at % 1000 == 50 ? 950 : 1) {
		written[at] = (uint8_t)(at % 251 + 1);
		change.offset = start + at;
		change.data = slice_of(written + at, 1);
		assert_int_equal(try_change(a, change), 0);
	}
	fill(a, "bytes", start + CHUNK, 1);
	begin_measuring(a);
	for (enum role role = ROLE_PARTIAL; role <= ROLE_EDGE; role++) {
		struct node *reader = add_peer(a, role);

		assert_int_equal(try_fetch(reader, "bytes", start, CHUNK), 0);
		assert_int_equal(replica_read(peer_replica(reader->peer), change.file, start, CHUNK, read),
				 CHUNK);
		assert_memory_equal(read, written, CHUNK);
	}
	assert_in_range(largest[MESSAGE_FETCHED], KIB, 100 * KIB);
}

static void a_check_of_a_chunk_of_many_extents_seldom_reads_them_all(void **state)
{
	enum { EXTENTS = 1000 };
	struct node *a = scenario_begin(state, 1, (struct policy){.shadows = 0});

	make_file(a, "bytes", "");
	struct change change = {.kind = CHANGE_WRITE, .file = id_of(a, "bytes"), .data = slice_of_text("x")};

	for (; change.offset < 2 * (uint64_t)EXTENTS; change.offset += 2)
		assert_int_equal(try_change(a, change), 0);
	struct node *partial = add_peer(a, ROLE_PARTIAL);
	struct replica *replica = peer_replica(partial->peer);
	struct extent extent;

	assert_int_equal(try_fetch(partial, "bytes", 0, CHUNK), 0);
	count_seeks(partial, TAG_EXTENT);
	assert_int_equal(content_check(replica, change.file, 0, CHUNK, false), 0);
	assert_in_range(seeks.count, 1, EXTENTS / 10);

	struct inode inode = inode_at(partial, "bytes");

	for (uint64_t at = EXTENTS; content_next(replica, inode.id, at, &extent); at = extent.end) {
		content_evict(replica, &inode, &extent);
		inode_save(replica, &inode);
		seeks.count = 0;
		assert_int_equal(content_check(replica, inode.id, 0, CHUNK, false), -ENOMEDIUM);
	}
	assert_in_range(seeks.count, 1, EXTENTS / 10);
	assert_int_equal(content_check(replica, inode.id, 0, EXTENTS, false), 0);
}

/* The epochs are made up, since it would take as many restarts to have them. */
static void make_up_epochs(struct node *node, uint32_t from, uint32_t to)
{
	for (uint32_t epoch = from; epoch < to; epoch++)
		stream_save_epoch_begin(streams_get(&node->peer->streams, 1), epoch,
					epoch_start(epoch - 1) + 1000000);
}

static void a_long_history_is_offered_in_messages_of_bounded_size(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	make_file(a, "note", "old");
	make_up_epochs(a, 1000, 71000);
	run_for(a, SECONDS(10));
	begin_measuring(a);
	assert_string_equal(read_text(add_peer(a, ROLE_MIRROR), "note"), "old");
	assert_in_range(largest[MESSAGE_OFFER], KIB, 513 * KIB);

	make_up_epochs(a, 71000, 600000);
	struct buffer *recent = history_offer_recent(&a->peer->streams);

	assert_in_range(recent->size, KIB, MESSAGE_MAX / 2);
	buffer_unref(recent);
}

static void a_tree_of_degree_1_takes_more_peers_than_it_may_be_deep(void **state)
{
	struct cluster *cluster = *state = cluster_found_with_capacity(
		70, 1, (struct policy){.degree = 1, .shadows = 0}, getenv("COPSE_VERBOSE"));

	assert_int_equal(await_scope(cluster->nodes, WAIT_SETTLED), 0);
	while (cluster->count < 67)
		assert_non_null(cluster_join(cluster, cluster->nodes, ROLE_MIRROR));
	run_for(cluster->nodes, SECONDS(10));
	for (size_t i = 0; i < cluster->count; i++)
		assert_true(streams_get(&cluster->nodes[i].peer->streams, 1)->tree.place.bounded);
}

int main(int count, char **words)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(an_edge_fetches_large_xattrs_as_they_are_read),
		SCENARIO(a_pin_keeps_all_xattrs_and_a_removal_leaves_none),
		SCENARIO(at_level_1_an_edge_lists_heavy_files_over_a_slow_link),
		SCENARIO(an_edge_that_has_missed_too_much_forgets_files_and_finds_a_host),
		SCENARIO(an_edge_that_needs_more_files_than_the_limit_of_a_host_is_served),
		SCENARIO(work_in_a_deep_tree_does_not_walk_to_the_top_for_each_file),
		SCENARIO(a_moved_tree_takes_the_policy_and_the_pin_of_its_new_place),
		SCENARIO(a_chunk_of_single_bytes_is_fetched_in_parts),
		SCENARIO(a_check_of_a_chunk_of_many_extents_seldom_reads_them_all),
		SCENARIO(a_long_history_is_offered_in_messages_of_bounded_size),
		SCENARIO(a_tree_of_degree_1_takes_more_peers_than_it_may_be_deep),
	};

	if (count > 1)
		cmocka_set_test_filter(words[1]);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
