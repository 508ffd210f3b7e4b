/* Opens and closes a peer, and runs its parts in order. */
#include "copse/core/peer/peer.h"

#include "core/hosting/relay.h"
#include "core/hosting/update_flow.h"
#include "core/peer/format.h"
#include "core/peer/peer_state.h"
#include "core/peer/view_change.h"
#include "core/peer/wiring.h"
#include "core/stream/apply.h"
#include "core/stream/lifecycle.h"

#include <stdlib.h>

#define PASSES_MAX 4 /* Calls of advance() in one run, while parts keep making work for each other. */
#define DEFAULT_MEMORY (128 * MIB)

int peer_open(struct peer **opened, struct world *world, struct disk *disk,
	      const struct peer_options *options)
{
	struct env env = {.world = world,
			  .disk = disk,
			  .known_level = options->level ? options->level : LEVEL_NEWEST,
			  .memory = options->memory ? options->memory : DEFAULT_MEMORY};
	struct cells cells = {.disk = disk};
	struct store_identity identity;
	int error = format_inspect(disk, env.known_level, &env.self, &env.view);

	if (error)
		return error;
	struct peer *peer = allocate(sizeof(*peer));

	env.role = view_role(env.view, env.self);
	env.now = env.started = world->now(world);
	peer->env = env;
	replica_open(&peer->replica, cells);
	if (env.role->needs_host)
		replica_make_sparse(&peer->replica);
	wiring_connect(peer);
	usage_open(&peer->usage);
	usage_count_more(&peer->usage);
	fetch_open(&peer->fetches);
	digests_open(&peer->digests);
	missing_open(&peer->missing);
	pins_open(&peer->pins);
	struct eviction_policies eviction =
		options->eviction ? *options->eviction
				  : (struct eviction_policies){EVICT_DATA_DEFAULT, EVICT_PATHS_DEFAULT};

	peer->subscription.shares = options->shares && env.role->needs_host;
	cache_open(&peer->cache, options->cache_size, eviction.data);
	peer->hosting.degree = options->host_degree;
	fleet_open(&peer->fleet, eviction.paths, options->paths ? options->paths : PATHS_DEFAULT);
	calls_open(&peer->calls, world->random(world), options->write_timeout);
	grants_open(&peer->grants);
	ordering_open(&peer->ordering);
	reclaim_open(&peer->reclaim);
	store_identity_load(&cells, &identity);
	session_open(&peer->session, &identity, options->copied);
	peer_set_addresses(peer, options->addresses ? options->addresses
						    : session_member(&peer->env)->profile.addresses);
	peer_on_view(peer, true);
	catchup_open(&peer->catchup);
	*opened = peer;
	return 0;
}

void peer_close(struct peer *peer)
{
	peer->env.closing = true;
	calls_close(&peer->calls);
	condition_close(&peer->condition);
	rebalance_close(&peer->rebalancer);
	transfers_close(&peer->transfers);
	arrivals_close(&peer->arrivals);
	grants_close(&peer->grants);
	ordering_close(&peer->ordering);
	fleet_close(&peer->fleet);
	host_client_unsubscribe(&peer->client, peer->subscription.host);
	hosting_close(&peer->hosting);
	hosted_edges_close(&peer->hosted);
	checksums_clear(&peer->checksums);
	address_book_close(&peer->book);
	fetch_close(&peer->fetches);
	cache_close(&peer->cache);
	eviction_close(&peer->eviction);
	missing_close(&peer->missing);
	recreation_close(&peer->recreation);
	catchup_close(&peer->catchup);
	supplies_close(&peer->supplies);
	digests_close(&peer->digests);
	reclaim_close(&peer->reclaim);
	streams_close(&peer->streams);
	retirement_close(&peer->retirement);
	space_close(&peer->space);
	admission_close(&peer->admission);
	council_close(&peer->council);
	edge_upkeep_close(&peer->upkeep);
	summary_close(&peer->summary);
	contacts_close(&peer->contacts);
	gossip_close(&peer->gossip);
	usage_close(&peer->usage);
	replica_close(&peer->replica);
	view_free(peer->env.view);
	free(peer);
}

/* The session of a process that crashed would last for as long as the voters hear this one. */
static bool has_stale_session(const struct peer *peer)
{
	const struct edge_session *row = view_edge_session(peer->env.view, peer->env.self);

	return row && !row->down && row->nonce != peer->session.nonce;
}

/* Locks and files of lifetime `mount` last only as long as their session, and a catch-up takes less room
 * under a lease. */
static void keep_session(struct peer *peer)
{
	if (peer->session.needed_until - peer->env.now > SECONDS(1) ||
	    (!peer->contacts.is_edge && !peer->contacts.large))
		return;
	if (peer->grants.files || peer->requests.slots_used ||
	    (peer->contacts.is_edge ? has_stale_session(peer) : catchup_busy(&peer->catchup)) ||
	    recreation_needs_session(&peer->recreation))
		session_need(&peer->session);
}

static void tick(struct peer *peer)
{
	peer->next_tick = peer->env.now + TICK;
	calls_tick(&peer->calls);
	keep_session(peer);
	if (peer->session.leaving)
		fleet_leave(&peer->fleet);
	heartbeats_tick(&peer->heartbeats);
	disk_monitor_tick(&peer->disk_monitor);
	routes_tick(&peer->routes);
	council_tick(&peer->council);
	leader_run(&peer->leader);
	edge_upkeep_tick(&peer->upkeep);
	admission_tick(&peer->admission);
	catchup_tick(&peer->catchup);
	supplies_tick(&peer->supplies);
	fleet_tick(&peer->fleet);
	hosting_tick(&peer->hosting);
	relay_hand_over(&peer->hosting);
	hosted_edges_tick(&peer->hosted);
	host_client_tick(&peer->client);
	fetch_tick(&peer->fetches);
	lost_files_tick(&peer->lost_files);
	transfers_tick(&peer->transfers);
	condition_tick(&peer->condition);
	streams_tick(&peer->streams);
	retirement_tick(&peer->retirement);
	removals_tick(&peer->removals);
}

static void collect_garbage(struct peer *peer)
{
	if (peer->env.disk->busy(peer->env.disk))
		return;
	reclaim_run(&peer->reclaim);
	slot_sweep_run(&peer->slot_sweep);
	/* The blobs of a catch-up are in no file until it is switched in. */
	if (catchup_busy(&peer->catchup))
		return;
	compact_run(&peer->compaction);
	defragment_run(&peer->defragmenter);
}

/* Run the parts that calls wait for, in the order in which one step leads to the next. */
static void advance(struct peer *peer)
{
	if (council_adopt_synced_view(&peer->council))
		leader_run(&peer->leader);
	council_run(&peer->council);
	membership_run(&peer->membership);
	streams_apply(&peer->streams);
	ordering_run(&peer->ordering);
	if (peer->env.role->needs_host)
		host_client_run(&peer->client);
	grants_run(&peer->grants);
	requests_offer_slots(&peer->requests);
	calls_run(&peer->calls);
	if (replica_readable(&peer->replica))
		fetch_run(&peer->fetches);
	blocks_run(&peer->fleet.blocks);
	hosting_hasten_records(&peer->hosting);
	streams_run(&peer->streams);
	hosting_run(&peer->hosting);
	checksums_run(&peer->checksums);
}

usec peer_run(struct peer *peer)
{
	uint64_t progress;
	int passes = 0;

	env_read_clock(&peer->env);
	peer->env.wake = NEVER;
	disk_monitor_run(&peer->disk_monitor);
	if (peer->env.now >= peer->next_tick)
		tick(peer);
	recreation_save_files(&peer->recreation);
	if (usage_count_more(&peer->usage))
		env_wake(&peer->env, peer->env.now);
	catchup_run(&peer->catchup);
	supplies_run(&peer->supplies);
	if (replica_readable(&peer->replica)) {
		collect_garbage(peer);
		policy_sweep_run(&peer->sweep);
		rebalance_run(&peer->rebalancer);
		expiry_run(&peer->expiry);
		recreation_run(&peer->recreation);
		pinning_run(&peer->pinning);
		arrivals_run(&peer->arrivals);
		fill_run(&peer->fill);
		eviction_run(&peer->eviction);
		digests_run(&peer->digests);
	}
	do {
		progress = peer->env.progress;
		advance(peer);
	} while (progress != peer->env.progress && ++passes < PASSES_MAX);
	read_flush_run(&peer->read_flush);
	disk_monitor_run(&peer->disk_monitor);
	heartbeats_run(&peer->heartbeats);
	return progress != peer->env.progress ? peer->env.now : LESSER(peer->env.wake, peer->next_tick);
}
