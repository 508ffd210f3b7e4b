/* Tests of sharing edges in a whole volume: their hosts, the trees of files, and edges that fail. */
#include "core/peer/peer_state.h"
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define EDGES 12
#define FILE_SIZE (4 * MIB)
#define EACH_EDGE_NODE(mirror, edge) for (struct node *edge = (mirror) + 1; edge <= (mirror) + EDGES; edge++)

/* One mirror, and edges that are hosted in a binary tree below it. */
static struct node *begin_fleet(void **state)
{
	struct node *mirror = scenario_begin(state, 1, DEFAULT_POLICY);

	mirror->cluster->shares = true;
	mirror->cluster->host_degree = mirror->peer->hosting.degree = 2;
	for (int i = 0; i < EDGES; i++)
		add_peer(mirror, ROLE_EDGE);
	run_for(mirror, SECONDS(5));
	return mirror;
}

static struct node *host_of(struct node *edge)
{
	return cluster_node(edge->cluster, subscription_host(&edge->peer->subscription));
}

static struct node *deepest_edge(struct node *mirror)
{
	struct node *deepest = mirror + 1;

	EACH_EDGE_NODE (mirror, edge)
		if (edge->peer && status_at(edge, "").depth > status_at(deepest, "").depth)
			deepest = edge;
	return deepest;
}

static void read_all(struct node *edge, const char *path)
{
	assert_int_equal(try_fetch(edge, path, 0, FILE_SIZE), 0);
	assert_int_equal(inode_at(edge, path).missing, 0);
}

static void assert_same_content(struct node *edge, struct node *mirror, const char *path)
{
	struct inode inode = inode_at(mirror, path);
	struct buffer *there, *here;

	assert_int_equal(checksum_read_range(peer_replica(mirror->peer), inode.id, 0, inode.size, &there), 0);
	assert_int_equal(checksum_read_range(peer_replica(edge->peer), inode.id, 0, inode.size, &here), 0);
	assert_memory_equal(here->data, there->data, inode.size);
	buffer_unref(here);
	buffer_unref(there);
}

static void overwrite(struct node *node, const char *path, uint64_t offset, size_t size)
{
	struct buffer *bytes = buffer_new(size);

	memset(bytes->data, 0xee, size);
	assert_int_equal(try_change(node, (struct change){.kind = CHANGE_WRITE,
							  .file = id_of(node, path),
							  .offset = offset,
							  .data = buffer_slice(bytes)}),
			 0);
	buffer_unref(bytes);
}

/* All edges but the last read the file. */
static struct node *begin_shared_file(void **state)
{
	struct node *mirror = begin_fleet(state);

	assert_int_equal(try_save(mirror, "file", FILE_SIZE), 0);
	await_replication(mirror);
	for (struct node *edge = mirror + 1; edge < mirror + EDGES; edge++)
		read_all(edge, "file");
	return mirror;
}

static void edges_host_each_other_and_see_every_kind_of_change(void **state)
{
	struct node *mirror = begin_fleet(state), *edge = deepest_edge(mirror);

	assert_int_equal(mirror->peer->hosting.count, 2);
	assert_in_range(status_at(edge, "").depth, 3, 4);
	make_directory(mirror, "old");
	make_file(mirror, "old/note", "one");
	await_replication(mirror);
	assert_string_equal(list_names(edge, "old"), "note");
	assert_string_equal(fetch_text(edge, "old/note"), "one");
	append(mirror, "old/note", " two");
	make_file(mirror, "old/other", "");
	make_directory(mirror, "new");
	make_directory(mirror, "new/inner");
	assert_int_equal(try_rename(mirror, "old/note", "new/inner/note"), 0);
	await_replication(mirror);
	run_for(mirror, MILLISECONDS(100));

	network_isolate(edge, true);
	assert_string_equal(list_names(edge, "old"), "other");
	assert_string_equal(read_text(edge, "new/inner/note"), "one two");
}

static void a_host_that_lacks_the_value_of_an_xattr_does_not_pass_on_an_empty_one(void **state)
{
	static const uint8_t large[8 * KIB] = {1};
	struct node *mirror = begin_fleet(state), *edge = deepest_edge(mirror);
	struct slice name = slice_of_text("user.large"), value;
	struct future future;

	mirror->peer->env.memory = 32 * KIB; /* So that it leaves the value out. */
	make_file(mirror, "note", "");
	assert_int_equal(
		try_change(mirror, (struct change){.kind = CHANGE_SET,
						   .file = id_of(mirror, "note"),
						   .xattrs = {{name, slice_of(large, sizeof(large))}}}),
		0);
	await_replication(mirror);
	file_id file = id_of(edge, "note");

	assert_int_equal(replica_xattr(peer_replica(edge->peer), file, name, &value), -ENOMEDIUM);
	peer_fetch_xattr(edge->peer, file, name, future_begin(&future));
	assert_int_equal(future_await(edge, &future), 0);
	assert_int_equal(replica_xattr(peer_replica(edge->peer), file, name, &value), 0);
	assert_true(slice_equal(value, slice_of(large, sizeof(large))));
}

static void an_edge_that_writes_goes_to_a_member_and_back(void **state)
{
	struct node *mirror = begin_fleet(state), *edge = deepest_edge(mirror);

	make_file(edge, "own", "text");
	assert_ptr_equal(host_of(edge), mirror);
	assert_string_equal(read_text(edge, "own"), "text");
	run_for(mirror, SECONDS(20));
	assert_int_equal(mirror->peer->hosting.count, 2);
	assert_int_equal(cluster_view(mirror->cluster)->edge_session_count, 0);
}

static void the_mirror_sends_one_copy_of_a_file_and_of_an_edit(void **state)
{
	struct node *mirror = begin_shared_file(state);

	assert_int_equal(health_at(mirror).served_bytes, FILE_SIZE);
	overwrite(mirror, "file", MIB, MIB);
	run_for(mirror, SECONDS(1));
	assert_int_equal(health_at(mirror).served_bytes, FILE_SIZE + MIB);
	for (struct node *edge = mirror + 1; edge < mirror + EDGES; edge++) {
		assert_same_content(edge, mirror, "file");
		assert_in_range(status_at(edge, "file").child_count, 0, 2);
	}
}

static void edges_that_start_together_form_one_ring(void **state)
{
	struct node *mirror = begin_fleet(state), *edge = mirror + 1;

	for (int steps = 1; steps <= EDGES; steps++) {
		edge = cluster_node(edge->cluster, edge->peer->fleet.ring.successors[0]);
		assert_int_equal(edge == mirror + 1, steps == EDGES);
	}
}

static void the_ring_finds_the_tree_when_no_walk_does(void **state)
{
	struct node *mirror = begin_shared_file(state), *last = add_peer(mirror, ROLE_EDGE);
	struct fleet_status status;

	run_for(mirror, SECONDS(2));
	last->peer->fleet.walk.walkers = 0;
	read_all(last, "file");
	assert_true(status_of_fleet(last->peer, &status));
	assert_int_equal(status.ring_lookups, 1);
	assert_int_equal(status.walks_found, 0);
	assert_int_equal(health_at(mirror).served_bytes, FILE_SIZE);
}

static unsigned spoiled;

static struct buffer *spoil_blocks(struct cluster *cluster, struct buffer *bytes)
{
	struct message message;

	(void)cluster;
	assert_true(message_decode(buffer_slice(bytes), &message));
	if (message.kind != MESSAGE_BLOCK || spoiled >= 20)
		return bytes;
	struct buffer *copy = buffer_of(buffer_slice(bytes));

	spoiled++;
	copy->data[copy->size - 1] ^= 1;
	buffer_unref(bytes);
	return copy;
}

static void wrong_bytes_are_never_stored(void **state)
{
	struct node *mirror = begin_shared_file(state), *last = mirror + EDGES;

	spoiled = 0;
	mirror->cluster->intercept = spoil_blocks;
	read_all(last, "file");
	assert_int_equal(spoiled, 20);
	assert_same_content(last, mirror, "file");
}

static void a_reader_gets_past_edges_that_are_all_slow(void **state)
{
	struct node *mirror = begin_shared_file(state), *last = mirror + EDGES;
	usec start = mirror->cluster->clock.now;

	for (struct node *edge = mirror + 1; edge < last; edge++)
		edge->uplink = 10 * KIB;
	assert_int_equal(try_fetch(last, "file", 0, CHUNK), 0);
	assert_in_range(mirror->cluster->clock.now - start, SECONDS(1), SECONDS(7));
}

static void an_edit_gets_past_a_frozen_top(void **state)
{
	struct node *mirror = begin_shared_file(state), *top = mirror + 1;

	assert_int_equal(status_at(top, "file").parent, mirror->id);
	node_freeze(top, true);
	overwrite(mirror, "file", 0, KIB);
	run_for(mirror, SECONDS(10));
	for (struct node *edge = top + 1; edge < mirror + EDGES; edge++) {
		struct file_status status = status_at(edge, "file");

		assert_same_content(edge, mirror, "file");
		assert_false(peers_include(status.ancestors, status.depth, top->id));
	}
}

static void an_edit_passes_through_an_edge_that_has_evicted_the_file(void **state)
{
	struct node *mirror = begin_shared_file(state), *top = mirror + 1;
	struct inode inode = inode_at(top, "file");

	run_for(mirror, SECONDS(2));
	eviction_evict_now(&top->peer->eviction, &inode);
	assert_int_equal(inode_at(top, "file").held, 0);
	overwrite(mirror, "file", 0, KIB);
	run_for(mirror, SECONDS(1));
	assert_int_equal(inode_at(top, "file").held, 0);
	assert_int_equal(health_at(mirror).served_bytes, FILE_SIZE + KIB);
	for (struct node *edge = top + 1; edge < mirror + EDGES; edge++)
		assert_same_content(edge, mirror, "file");
}

static void a_sparse_file_keeps_its_holes(void **state)
{
	struct node *mirror = begin_fleet(state), *edge = deepest_edge(mirror);

	make_file(mirror, "sparse", "");
	for (uint64_t at = 0; at < CHUNK; at += 8 * KIB)
		fill(mirror, "sparse", at, KIB);
	fill(mirror, "sparse", CHUNK + KIB, KIB);
	await_replication(mirror);
	assert_int_equal(try_fetch(edge, "sparse", 0, 2 * CHUNK), 0);
	assert_int_equal(inode_at(edge, "sparse").held, 33 * KIB);
}

static void edges_that_nobody_can_dial_still_read(void **state)
{
	struct node *mirror = begin_fleet(state);

	EACH_EDGE_NODE (mirror, edge) {
		edge->undialable = true;
		network_hang_up_all(edge, true);
	}
	make_file(mirror, "note", "text");
	run_for(mirror, SECONDS(1));
	EACH_EDGE_NODE (mirror, edge)
		assert_string_equal(fetch_text(edge, "note"), "text");
}

static void edges_behind_nat_withdraw_and_delay_nobody(void **state)
{
	struct node *mirror = scenario_begin(state, 1, DEFAULT_POLICY), *end = mirror + 41;

	mirror->cluster->shares = true;
	for (int i = 0; i < 40; i++) {
		struct node *edge = cluster_admit(mirror->cluster, mirror, ROLE_EDGE);

		edge->undialable = i % 4 == 3;
		node_start(edge);
		run_for(mirror, MILLISECONDS(200));
	}
	run_for(mirror, SECONDS(60));
	for (int n = 0; n < 5; n++) {
		assert_int_equal(try_save(mirror, numbered(n), CHUNK), 0);
		run_for(mirror, SECONDS(1));
		for (struct node *edge = mirror + 1; edge < end; edge++) {
			usec start = mirror->cluster->clock.now;

			assert_int_equal(fleet_active(&edge->peer->fleet), !edge->undialable);
			assert_int_equal(try_fetch(edge, numbered(n), 0, CHUNK), 0);
			assert_in_range(mirror->cluster->clock.now - start, 0, MILLISECONDS(100));
		}
	}
	assert_int_equal(health_at(mirror).served_bytes / CHUNK, 5 * (1 + 10));
}

static void an_edge_shares_again_when_its_port_has_been_opened(void **state)
{
	struct node *mirror = begin_shared_file(state),
		    *edge = cluster_admit(mirror->cluster, mirror, ROLE_EDGE);

	edge->undialable = true;
	node_start(edge);
	run_for(mirror, SECONDS(300));
	assert_false(fleet_active(&edge->peer->fleet));
	assert_false(roster_find(&peer_view(mirror->peer)->roster, edge->id)->shares);
	edge->undialable = false;
	run_for(mirror, SECONDS(1900));
	assert_true(roster_find(&peer_view(mirror->peer)->roster, edge->id)->shares);
	read_all(edge, "file");
	assert_int_equal(health_at(mirror).served_bytes, FILE_SIZE);
}

static void a_full_edge_gives_up_a_background_fetch_and_keeps_its_host(void **state)
{
	struct node *mirror = begin_fleet(state), *edge = deepest_edge(mirror), *host = host_of(edge);

	assert_int_equal(try_save(mirror, "file", CHUNK), 0);
	await_replication(mirror);
	file_id file = id_of(edge, "file");

	give_room(edge, 0);
	sim_disk_settings(edge->disk)->capacity -= sim_disk_interface(edge->disk)->margin / 2;
	fetch_prefetch(&edge->peer->fetches, file, 0, CHUNK, FETCH_BACKGROUND);
	run_for(mirror, SECONDS(2));
	assert_int_equal(edge->peer->fetches.count, 0);
	assert_int_equal(inode_at(edge, "file").held, 0);
	run_for(mirror, SECONDS(10));
	assert_ptr_equal(host_of(edge), host);
}

static void a_removed_edge_is_refused_by_the_others(void **state)
{
	struct node *mirror = begin_fleet(state), *removed = deepest_edge(mirror), *other = host_of(removed);
	struct buffer *credentials = peer_credentials(removed->peer);
	struct future future;
	peer_id id;

	assert_int_equal(peer_identify(other->peer, removed->profile.key, buffer_slice(credentials), &id), 0);
	assert_int_equal(id, removed->id);
	assert_int_equal(
		peer_identify(other->peer, host_of(other)->profile.key, buffer_slice(credentials), &id),
		-ENOKEY);
	peer_remove(mirror->peer, removed->id, false, future_begin(&future));
	assert_int_equal(future_await(mirror, &future), 0);
	run_for(mirror, SECONDS(2));
	assert_int_equal(peer_identify(other->peer, removed->profile.key, buffer_slice(credentials), &id),
			 -EKEYREVOKED);
	assert_false(peer_hears_directly(other->peer, removed->id));
	buffer_unref(credentials);
}

static usec two_offices(const struct node *from, const struct node *to)
{
	return from->index % 2 == to->index % 2 ? 200 : MILLISECONDS(20);
}

static void most_neighbours_are_near(void **state)
{
	struct node *mirror = scenario_begin(state, 1, DEFAULT_POLICY);
	unsigned near = 0, all = 0;

	mirror->cluster->shares = true;
	mirror->cluster->latency_between = two_offices;
	for (int i = 0; i < 40; i++)
		add_peer(mirror, ROLE_EDGE);
	run_for(mirror, SECONDS(120));
	for (struct node *edge = mirror + 1; edge <= mirror + 40; edge++) {
		const struct overlay *overlay = &edge->peer->fleet.overlay;

		for (uint32_t i = 0; i < overlay->count; i++, all++)
			near += two_offices(edge, cluster_node(edge->cluster, overlay->neighbours[i].peer)) ==
				200;
	}
	assert_in_range(all, 6 * 40, 10 * 40);
	assert_in_range(100 * near / all, 70, 95);
}

static void an_open_file_is_evicted_last(void **state)
{
	struct node *mirror = scenario_begin(state, 1, DEFAULT_POLICY);

	mirror->cluster->cache_size = 4 * MIB;
	struct node *edge = add_peer(mirror, ROLE_EDGE);

	for (int n = 0; n < 6; n++) {
		assert_int_equal(try_save(mirror, numbered(n), MIB), 0);
		await_replication(mirror);
		assert_int_equal(try_fetch(edge, numbered(n), 0, MIB), 0);
		edge->open_file = id_of(edge, "f0");
		run_for(mirror, SECONDS(1));
	}
	assert_int_equal(inode_at(edge, "f0").held, MIB);
	assert_int_equal(inode_at(edge, "f1").held, 0);
}

static void idle_edges_cost_the_council_nothing(void **state)
{
	struct node *mirror = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(mirror, ROLE_EDGE);

	make_file(edge, "own", "text");
	run_for(mirror, SECONDS(30));
	const struct view *view = cluster_view(mirror->cluster);
	uint64_t index = view->index;

	assert_int_equal(view->member_count, 3);
	assert_int_equal(view->edge_session_count, 0);
	assert_int_equal(edge->peer->contacts.active.count, 1);
	run_for(mirror, SECONDS(600));
	assert_int_equal(cluster_view(mirror->cluster)->index, index);
}

static void an_ephemeral_edge_is_forgotten_when_it_leaves_or_is_long_silent(void **state)
{
	struct node *mirror = scenario_begin(state, 1, DEFAULT_POLICY),
		    *lasting = add_peer(mirror, ROLE_EDGE);

	mirror->cluster->ephemeral = true;
	struct node *leaving = add_peer(mirror, ROLE_EDGE), *crashing = add_peer(mirror, ROLE_EDGE);

	stop_cleanly(leaving);
	node_crash(crashing, true);
	node_crash(lasting, true);
	run_for(mirror, SECONDS(200));
	assert_null(roster_find(&peer_view(mirror->peer)->roster, leaving->id));
	assert_int_equal(peer_view(mirror->peer)->roster.count, 2);
	run_for(mirror, SECONDS(200));
	assert_non_null(roster_find(&peer_view(mirror->peer)->roster, lasting->id));
	assert_int_equal(peer_view(mirror->peer)->roster.count, 1);
}

/* The share of the files in "alive" that the sharing edges hold whole, in percent. */
static unsigned percent_held(struct node *mirror, struct node *first_edge, int files)
{
	unsigned held = 0, edges = 0;
	char path[32];

	for (struct node *edge = first_edge; edge < first_edge + EDGES; edge++) {
		edges += edge->peer != NULL;
		for (int n = 0; n < files && edge->peer; n++) {
			struct inode inode;

			(void)snprintf(path, sizeof(path), "alive/%s", numbered(n));
			held += replica_stat(peer_replica(edge->peer), id_of(mirror, path), &inode) == 0 &&
				inode.held && !inode.missing && cache_retains(&edge->peer->cache, &inode);
		}
	}
	return 100 * held / (edges * (unsigned)files);
}

static void make_ephemeral_files(struct node *writer, int files, const char *density)
{
	char path[32];

	make_directory(writer, "alive");
	assert_int_equal(try_policy(writer, "alive", POLICY_PREFIX "lifetime", "mount"), 0);
	assert_int_equal(try_policy(writer, "alive", POLICY_PREFIX "density", density), 0);
	for (int n = 0; n < files; n++) {
		(void)snprintf(path, sizeof(path), "alive/%s", numbered(n));
		make_file(writer, path, "text");
	}
}

static unsigned count_maintainers(struct node *first_edge)
{
	unsigned count = 0;

	for (struct node *edge = first_edge; edge < first_edge + EDGES; edge++)
		count += edge->peer && edge->peer->fleet.density.maintainer.object_count;
	return count;
}

static void keep_density_for(struct node *mirror, struct node *writer)
{
	make_ephemeral_files(writer, 40, "0.25");
	run_for(mirror, SECONDS(50));
	assert_int_equal(count_maintainers(mirror + 1), 1);
	assert_in_range(percent_held(mirror, mirror + 1, 40), 17, 33);
	assert_int_equal(try_policy(writer, "alive", POLICY_PREFIX "density", "1"), 0);
	run_for(mirror, SECONDS(10));
	assert_in_range(percent_held(mirror, mirror + 1, 40), 95, 100);
	assert_int_equal(try_policy(writer, "alive", POLICY_PREFIX "density", "0.1"), 0);
	run_for(mirror, SECONDS(5));
	assert_in_range(percent_held(mirror, mirror + 1, 40), 5, 15);
	stop_cleanly(writer);
	run_for(mirror, SECONDS(5));
	assert_int_equal(count_maintainers(mirror + 1), 0);
	EACH_EDGE_NODE (mirror, edge)
		assert_int_equal(id_map_size(&edge->peer->cache.maintained), 0);
}

static void a_deputy_keeps_the_density_of_a_mirrors_files(void **state)
{
	struct node *mirror = begin_fleet(state);

	keep_density_for(mirror, add_peer(mirror, ROLE_MIRROR));
}

static void a_deputy_keeps_the_density_for_an_edge_that_does_not_share(void **state)
{
	struct node *mirror = begin_fleet(state);

	mirror->cluster->shares = false;
	keep_density_for(mirror, add_peer(mirror, ROLE_EDGE));
}

static void the_files_of_a_sharing_edge_have_no_deputy(void **state)
{
	struct node *mirror = begin_fleet(state);

	make_ephemeral_files(deepest_edge(mirror), 40, "0.5");
	run_for(mirror, SECONDS(50));
	assert_int_equal(id_map_size(&mirror->peer->fleet.delegation.sent), 0);
	assert_int_equal(count_maintainers(mirror + 1), 1);
	assert_in_range(percent_held(mirror, mirror + 1, 40), 44, 64);
}

static void a_lone_sharing_edge_holds_its_share(void **state)
{
	struct node *mirror = scenario_begin(state, 1, DEFAULT_POLICY);
	struct fleet_status status;

	mirror->cluster->shares = true;
	struct node *edge = add_peer(mirror, ROLE_EDGE);

	make_ephemeral_files(mirror, 100, "0.5");
	run_for(mirror, SECONDS(50));
	assert_true(status_of_fleet(edge->peer, &status));
	assert_in_range(status.maintained_replicas, 35, 65);
}

static void the_density_outlasts_its_deputies_and_their_member(void **state)
{
	struct node *mirror = scenario_begin(state, 3, DEFAULT_POLICY), *writer = mirror + 2;

	mirror->cluster->shares = true;
	for (int i = 0; i < EDGES; i++)
		add_peer(mirror, ROLE_EDGE);
	make_ephemeral_files(writer, 40, "0.9");
	run_for(mirror, SECONDS(50));
	assert_in_range(percent_held(writer, writer + 1, 40), 82, 97);

	node_crash(cluster_node(mirror->cluster, mirror->peer->fleet.delegation.deputy), true);
	run_for(mirror, SECONDS(30));
	assert_int_equal(count_maintainers(writer + 1), 1);
	assert_in_range(percent_held(writer, writer + 1, 40), 82, 100);

	node_crash(mirror, true);
	for (int second = 0; second < 40; second++) {
		run_for(writer, SECONDS(1));
		assert_in_range(percent_held(writer, writer + 1, 40), 60, 100);
	}
	assert_int_equal(count_maintainers(writer + 1), 1);
	assert_in_range(percent_held(writer, writer + 1, 40), 82, 100);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(edges_host_each_other_and_see_every_kind_of_change),
		SCENARIO(a_host_that_lacks_the_value_of_an_xattr_does_not_pass_on_an_empty_one),
		SCENARIO(an_edge_that_writes_goes_to_a_member_and_back),
		SCENARIO(the_mirror_sends_one_copy_of_a_file_and_of_an_edit),
		SCENARIO(edges_that_start_together_form_one_ring),
		SCENARIO(the_ring_finds_the_tree_when_no_walk_does),
		SCENARIO(wrong_bytes_are_never_stored),
		SCENARIO(a_reader_gets_past_edges_that_are_all_slow),
		SCENARIO(an_edit_gets_past_a_frozen_top),
		SCENARIO(an_edit_passes_through_an_edge_that_has_evicted_the_file),
		SCENARIO(a_sparse_file_keeps_its_holes),
		SCENARIO(edges_that_nobody_can_dial_still_read),
		SCENARIO(edges_behind_nat_withdraw_and_delay_nobody),
		SCENARIO(an_edge_shares_again_when_its_port_has_been_opened),
		SCENARIO(a_full_edge_gives_up_a_background_fetch_and_keeps_its_host),
		SCENARIO(a_removed_edge_is_refused_by_the_others),
		SCENARIO(most_neighbours_are_near),
		SCENARIO(a_deputy_keeps_the_density_of_a_mirrors_files),
		SCENARIO(a_deputy_keeps_the_density_for_an_edge_that_does_not_share),
		SCENARIO(the_files_of_a_sharing_edge_have_no_deputy),
		SCENARIO(a_lone_sharing_edge_holds_its_share),
		SCENARIO(the_density_outlasts_its_deputies_and_their_member),
		SCENARIO(an_open_file_is_evicted_last),
		SCENARIO(idle_edges_cost_the_council_nothing),
		SCENARIO(an_ephemeral_edge_is_forgotten_when_it_leaves_or_is_long_silent),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
