#include "sim/experiments/sharing.h"

#include <stdlib.h>

#define UPDATE_SIZE KIB
#define WIDE_WINDOW 1000 /* The paper has none, so ours is never full. */
/* A root tells its whole tree of each change in size. So that a tree does not take the square of its size in
 * messages to set up, its first replicas join in waves, and the news of a wave goes down together. */
#define WAVE_SHARE 16 /* One newcomer for so many replicas. */
#define WAVE_INTERVAL SECONDS(1)
#define WAVE_TURN MILLISECONDS(50)
#define SETTLING SECONDS(10)

const char *const scheme_names[SCHEMES] = {"static trees", "ring per file"};

static void plant(struct sharing *sharing, uint32_t index, peer_id peer, bool at_supplier)
{
	struct grove_file *file = &sharing->grove.files[index];
	peer_id supplier = roster_draw(&file->twigs, &sharing->fabric, &sharing->fabric.clock.random);

	if (supplier || file->twigs.count == 0)
		grove_plant(file, peer, supplier, at_supplier);
}

static void found_root(struct chord *ring, peer_id peer, uint64_t id, const struct ring_entry *entry)
{
	plant(CONTAINER_OF(ring, struct sharing, ring), (uint32_t)id, peer, !entry);
}

static void join_tree(struct sharing *sharing, uint32_t file, peer_id peer)
{
	bool to_root = draw_fraction(&sharing->fabric.clock.random) < sharing->to_root;

	if (to_root && sharing->directory)
		ring_get(chord_ring(&sharing->ring, peer), file);
	else
		plant(sharing, file, peer, !to_root);
}

/* By its root, whenever that is new. */
static void register_root(struct sharing *sharing, uint32_t file)
{
	const struct stream_config *config = &sharing->grove.files[file].config;

	if (sharing->directory)
		ring_put(chord_ring(&sharing->ring, config->root),
			 &(struct ring_entry){.id = file, .epoch = config->epoch, .root = config->root});
}

void sharing_open(struct sharing *sharing, const struct study *study)
{
	struct fabric *fabric = &sharing->fabric;

	fabric_open(fabric, study,
		    (struct terrain){sharing->peers + sharing->newcomers, MILLISECONDS(10), MILLISECONDS(50),
				     MIB});
	sharing->random = study_random(study, 1);
	sharing->holders = allocate(sharing->file_count * sizeof(*sharing->holders));
	sharing->grove = (struct grove){.fabric = fabric,
					.policy = {.degree = sharing->degree, .window = WIDE_WINDOW},
					.update_size = UPDATE_SIZE};
	grove_open(&sharing->grove, sharing->file_count);
	sharing->ring = (struct chord){fabric, &sharing->ring_messages, found_root, {0}};
	sharing->rivals = allocate(sharing->file_count * sizeof(*sharing->rivals));
	for (uint32_t i = 0; i < sharing->file_count; i++)
		sharing->rivals[i] = (struct rival_file){.chord = sharing->ring,
							 .degree = sharing->degree,
							 .update_size = UPDATE_SIZE,
							 .update_messages = &sharing->rival_updates};
	sharing->directory &= sharing->scheme == SCHEME_TREES;
	if (sharing->directory) {
		peer_id *order = draw_order(&fabric->clock.random, sharing->peers);

		chord_build(&sharing->ring, order, sharing->peers);
		free(order);
	}
}

void sharing_close(struct sharing *sharing)
{
	for (uint32_t i = 0; i < sharing->file_count; i++) {
		roster_clear(&sharing->holders[i]);
		chord_close(&sharing->rivals[i].chord);
		timeline_clear(&sharing->rivals[i].timeline);
	}
	free(sharing->holders);
	free(sharing->rivals);
	chord_close(&sharing->ring);
	grove_close(&sharing->grove);
	fabric_close(&sharing->fabric);
}

void sharing_found(struct sharing *sharing, uint32_t file, uint32_t replicas)
{
	peer_id *peers = allocate(replicas * sizeof(*peers));

	for (uint32_t count = 0; count < replicas;) {
		peer_id peer = (peer_id)random_between(&sharing->random, 1, sharing->peers);

		if (!roster_find(&sharing->holders[file], peer))
			roster_add(&sharing->holders[file], peers[count++] = peer, allocate(1));
	}
	if (sharing->scheme == SCHEME_RINGS) {
		chord_build(&sharing->rivals[file].chord, peers, replicas);
	} else {
		plant(sharing, file, peers[0], false);
		register_root(sharing, file);
		sharing->grove.turn = WAVE_TURN;
		for (uint32_t i = 1, next_wave = 1; i < replicas; i++) {
			if (i == next_wave) {
				clock_run(&sharing->fabric.clock, WAVE_INTERVAL);
				next_wave += i / WAVE_SHARE + 1;
			}
			join_tree(sharing, file, peers[i]);
		}
	}
	clock_run(&sharing->fabric.clock, SETTLING);
	sharing->grove.turn = 0;
	free(peers);
}

/* Once the peer is in the one ring. */
static void take_replica(void *context, uint64_t file_and_peer)
{
	struct sharing *sharing = context;
	uint32_t file = file_and_peer >> 32;
	peer_id peer = (peer_id)file_and_peer;
	peer_id supplier = roster_draw(&sharing->holders[file], &sharing->fabric, &sharing->random);

	if (!supplier || sharing->fabric.hosts[peer].dead)
		return;
	roster_add(&sharing->holders[file], peer, allocate(1));
	if (sharing->scheme == SCHEME_RINGS)
		chord_join(&sharing->rivals[file].chord, peer, supplier);
	else
		join_tree(sharing, file, peer);
}

void sharing_admit(struct sharing *sharing, peer_id peer, uint32_t file)
{
	struct fabric *fabric = &sharing->fabric;

	if (sharing->directory)
		chord_join(&sharing->ring, peer,
			   roster_draw(&sharing->ring.members, fabric, &fabric->clock.random));
	clock_schedule(&fabric->clock, fabric->clock.now + SECONDS(1), take_replica, sharing,
		       (uint64_t)file << 32 | peer);
}

void sharing_update(struct sharing *sharing, uint32_t file)
{
	peer_id writer = roster_draw(&sharing->holders[file], &sharing->fabric, &sharing->random);

	if (writer && sharing->scheme == SCHEME_RINGS)
		rival_update(&sharing->rivals[file], writer);
	else if (writer)
		grove_update(&sharing->grove.files[file], writer);
}

static void mourn(void *context, uint64_t peer)
{
	struct sharing *sharing = context;
	uint32_t *epochs = allocate(sharing->file_count * sizeof(*epochs));

	for (uint32_t i = 0; i < sharing->file_count; i++)
		epochs[i] = sharing->grove.files[i].config.epoch;
	if (view_member(&sharing->grove.view, (peer_id)peer)->state != MEMBER_DOWN)
		grove_mourn(&sharing->grove);
	for (uint32_t i = 0; i < sharing->file_count; i++)
		if (epochs[i] != sharing->grove.files[i].config.epoch)
			register_root(sharing, i);
	free(epochs);
}

void sharing_kill(struct sharing *sharing, peer_id peer)
{
	struct fabric *fabric = &sharing->fabric;

	fabric_kill(fabric, peer, SHARING_SILENCE);
	clock_schedule(&fabric->clock, fabric->hosts[peer].missed_at, mourn, sharing, peer);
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
					       : &sharing->grove.files[file].timeline;
}

uint32_t sharing_live_replicas(const struct sharing *sharing, uint32_t file)
{
	const struct roster *holders = &sharing->holders[file];
	uint32_t live = 0;

	for (uint32_t i = 0; i < holders->count; i++)
		live += !sharing->fabric.hosts[holders->peers[i]].dead;
	return live;
}
