/* Implements the file sharing system on the tree harness and on Chord rings. */
#include "sim/experiments/sharing.h"

#include "sim/harness/distributions.h"

#include <stdlib.h>

#define UPDATE_SIZE KIB
#define WIDE_WINDOW 1000 /* The paper has no window, so ours is too wide ever to be full. */
/* A root tells its whole tree of each change in size. So that a tree does not take the square of its size in
 * messages to set up, its first replicas join in waves, and the news of a wave goes down together. */
#define WAVE_SHARE 16 /* A wave has one newcomer for this many replicas. */
#define WAVE_INTERVAL SECONDS(1)
#define WAVE_BATCH_DELAY MILLISECONDS(50)
#define SETTLING SECONDS(10)

const char *const scheme_names[SCHEMES] = {"static trees", "ring per file"};

static void add_replica(struct sharing *sharing, uint32_t index, peer_id peer, bool at_supplier)
{
	struct tree_file *file = &sharing->trees.files[index];
	peer_id supplier = peer_map_draw_live(&file->replicas, &sharing->net, &sharing->net.clock.random);

	if (supplier || file->replicas.count == 0)
		tree_harness_add_replica(file, peer, supplier, at_supplier);
}

static void found_root(struct chord *ring, peer_id peer, uint64_t id, const struct ring_entry *entry)
{
	add_replica(CONTAINER_OF(ring, struct sharing, ring), (uint32_t)id, peer, !entry);
}

static void join_tree(struct sharing *sharing, uint32_t file, peer_id peer)
{
	bool to_root = random_fraction(&sharing->net.clock.random) < sharing->to_root;

	if (to_root && sharing->directory)
		chord_look_up(&sharing->ring, peer, file);
	else
		add_replica(sharing, file, peer, !to_root);
}

/* A file's root enters itself in the directory whenever it is new. */
static void register_root(struct sharing *sharing, uint32_t file)
{
	const struct stream_config *config = &sharing->trees.files[file].config;

	if (sharing->directory)
		ring_put(chord_ring(&sharing->ring, config->root),
			 &(struct ring_entry){.id = file, .epoch = config->epoch, .root = config->root});
}

void sharing_open(struct sharing *sharing, const struct experiment_run *run)
{
	struct net_model *net = &sharing->net;

	net_model_open(net, run,
		       (struct net_params){sharing->peers + sharing->newcomers, MILLISECONDS(10),
					   MILLISECONDS(50), MIB});
	sharing->random = experiment_random(run, 1);
	sharing->holders = allocate(sharing->file_count * sizeof(*sharing->holders));
	sharing->trees = (struct tree_harness){.net = net,
					       .policy = {.degree = sharing->degree, .window = WIDE_WINDOW},
					       .update_size = UPDATE_SIZE,
					       .pings = sharing->directory};
	tree_harness_open(&sharing->trees, sharing->file_count);
	sharing->ring = (struct chord){net, &sharing->ring_messages, found_root, {0}};
	sharing->rivals = allocate(sharing->file_count * sizeof(*sharing->rivals));
	for (uint32_t i = 0; i < sharing->file_count; i++)
		sharing->rivals[i] = (struct rival_file){.chord = sharing->ring,
							 .degree = sharing->degree,
							 .update_size = UPDATE_SIZE,
							 .update_messages = &sharing->rival_updates};
	sharing->directory &= sharing->scheme == SCHEME_TREES;
	if (sharing->directory) {
		peer_id *order = random_permutation(&net->clock.random, sharing->peers);

		chord_build(&sharing->ring, order, sharing->peers);
		free(order);
	}
}

void sharing_close(struct sharing *sharing)
{
	for (uint32_t i = 0; i < sharing->file_count; i++) {
		peer_map_clear(&sharing->holders[i]);
		chord_close(&sharing->rivals[i].chord);
		timeline_clear(&sharing->rivals[i].timeline);
	}
	free(sharing->holders);
	free(sharing->rivals);
	chord_close(&sharing->ring);
	tree_harness_close(&sharing->trees);
	net_model_close(&sharing->net);
}

void sharing_add_file(struct sharing *sharing, uint32_t file, uint32_t replicas)
{
	peer_id *peers = allocate(replicas * sizeof(*peers));

	for (uint32_t count = 0; count < replicas;) {
		peer_id peer = (peer_id)random_between(&sharing->random, 1, sharing->peers);

		if (!peer_map_find(&sharing->holders[file], peer))
			peer_map_add(&sharing->holders[file], peers[count++] = peer, allocate(1));
	}
	if (sharing->scheme == SCHEME_RINGS) {
		chord_build(&sharing->rivals[file].chord, peers, replicas);
	} else {
		add_replica(sharing, file, peers[0], false);
		register_root(sharing, file);
		sharing->trees.batch_delay = WAVE_BATCH_DELAY;
		for (uint32_t i = 1, next_wave = 1; i < replicas; i++) {
			if (i == next_wave) {
				clock_run(&sharing->net.clock, WAVE_INTERVAL);
				next_wave += i / WAVE_SHARE + 1;
			}
			join_tree(sharing, file, peers[i]);
		}
	}
	clock_run(&sharing->net.clock, SETTLING);
	sharing->trees.batch_delay = 0;
	free(peers);
}

/* This runs once a newcomer has had time to join the directory's ring. */
static void take_replica(void *context, uint64_t file_and_peer)
{
	struct sharing *sharing = context;
	uint32_t file = file_and_peer >> 32;
	peer_id peer = (peer_id)file_and_peer;
	peer_id supplier = peer_map_draw_live(&sharing->holders[file], &sharing->net, &sharing->random);

	if (!supplier || sharing->net.peers[peer].dead)
		return;
	peer_map_add(&sharing->holders[file], peer, allocate(1));
	if (sharing->scheme == SCHEME_RINGS)
		chord_join(&sharing->rivals[file].chord, peer, supplier);
	else
		join_tree(sharing, file, peer);
}

void sharing_admit(struct sharing *sharing, peer_id peer, uint32_t file)
{
	struct net_model *net = &sharing->net;

	if (sharing->directory)
		chord_join(&sharing->ring, peer,
			   peer_map_draw_live(&sharing->ring.members, net, &net->clock.random));
	clock_schedule(&net->clock, net->clock.now + SECONDS(1), take_replica, sharing,
		       (uint64_t)file << 32 | peer);
}

void sharing_update(struct sharing *sharing, uint32_t file)
{
	peer_id writer = peer_map_draw_live(&sharing->holders[file], &sharing->net, &sharing->random);

	if (writer && sharing->scheme == SCHEME_RINGS)
		rival_update(&sharing->rivals[file], writer);
	else if (writer)
		tree_harness_update(&sharing->trees.files[file], writer);
}

static void handle_failures(void *context, uint64_t peer)
{
	struct sharing *sharing = context;
	uint32_t *epochs = allocate(sharing->file_count * sizeof(*epochs));

	for (uint32_t i = 0; i < sharing->file_count; i++)
		epochs[i] = sharing->trees.files[i].config.epoch;
	if (view_member(&sharing->trees.view, (peer_id)peer)->state != MEMBER_DOWN)
		tree_harness_handle_failures(&sharing->trees);
	for (uint32_t i = 0; i < sharing->file_count; i++)
		if (epochs[i] != sharing->trees.files[i].config.epoch)
			register_root(sharing, i);
	free(epochs);
}

void sharing_kill(struct sharing *sharing, peer_id peer)
{
	struct net_model *net = &sharing->net;

	net_model_kill(net, peer, SHARING_DETECTION_TIME);
	clock_schedule(&net->clock, net->peers[peer].missed_at, handle_failures, sharing, peer);
}

void sharing_stabilize(struct sharing *sharing)
{
	chord_stabilize(&sharing->ring);
	for (uint32_t i = 0; i < sharing->file_count; i++)
		chord_stabilize(&sharing->rivals[i].chord);
}

const struct timeline *sharing_timeline(const struct sharing *sharing, uint32_t file)
{
	return sharing->scheme == SCHEME_RINGS ? &sharing->rivals[file].timeline
					       : &sharing->trees.files[file].timeline;
}

uint32_t sharing_live_replicas(const struct sharing *sharing, uint32_t file)
{
	const struct peer_map *holders = &sharing->holders[file];
	uint32_t live = 0;

	for (uint32_t i = 0; i < holders->count; i++)
		live += !sharing->net.peers[holders->peers[i]].dead;
	return live;
}
