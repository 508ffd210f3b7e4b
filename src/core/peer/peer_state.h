/* A peer's parts. Only this folder sees them all; each other module sees its own, and the ones that it points
 * to. The simulator and the tests look inside too. */
#ifndef COPSE_CORE_PEER_PEER_STATE_H
#define COPSE_CORE_PEER_PEER_STATE_H

#include "core/cache/fill.h"
#include "core/cache/lost.h"
#include "core/catchup/catchup.h"
#include "core/catchup/supply.h"
#include "core/cluster/admission.h"
#include "core/cluster/edge_upkeep.h"
#include "core/cluster/heartbeats.h"
#include "core/cluster/leader.h"
#include "core/cluster/membership.h"
#include "core/cluster/recovery.h"
#include "core/edge/host_client.h"
#include "core/edge/host_source.h"
#include "core/ephemeral/expiry.h"
#include "core/fleet/fleet.h"
#include "core/gc/defragment.h"
#include "core/gc/slot_sweep.h"
#include "core/peer/condition.h"
#include "core/peer/read_flush.h"
#include "core/scrub/digests.h"
#include "core/scrub/scrub.h"
#include "core/stream/removal.h"
#include "core/stream/retirement.h"
#include "core/write/fsync.h"
#include "core/write/policy_sweep.h"

/* The parts are grouped by the folders of src/core, from the lowest up. */
struct peer {
	/* runtime and replica: what nearly every part uses. */
	struct env env;
	struct replica replica;
	struct usage_table usage;
	struct calls calls;

	/* cluster: the members, their liveness and the council. */
	struct session session;
	struct address_book book;
	struct gossip gossip;
	struct contacts contacts;
	struct disk_monitor disk_monitor;
	struct neighbours neighbours;
	struct leases leases;
	struct routes routes;
	struct quorum quorum;
	struct council council;
	struct voters voters;
	struct upgrade upgrade;
	struct leader leader;
	struct edge_upkeep upkeep;
	struct summary summary;
	struct heartbeats heartbeats;
	struct membership membership;
	struct admission admission;
	struct recovery recovery;

	/* stream: replicating records. */
	struct space space;
	struct streams streams;
	struct retirement retirement;
	struct removals removals;

	/* write: from a caller's change to its record. */
	struct claims claims;
	struct placement placement;
	struct transfers transfers;
	struct rules rules;
	struct ordering ordering;
	struct grants grants;
	struct change_queues queues;
	struct requests requests;
	struct fsyncs fsyncs;
	struct policy_sweep sweep;
	struct rebalancer rebalancer;

	/* ephemeral: files of lifetime `mount`. */
	struct expiry expiry;
	struct recreation recreation;

	/* hosting: serving edges. */
	struct hosted_edges hosted;
	struct checksums checksums;
	struct hosting hosting;

	/* cache: holding and fetching content. */
	const struct content_source *source;
	struct missing missing;
	struct pins pins;
	struct cache cache;
	struct fetches fetches;
	struct range_fetches range_fetches;
	struct eviction eviction;
	struct pinning pinning;
	struct fill fill;
	struct lost_files lost_files;
	struct arrivals arrivals;
	struct holding holding;

	/* gc: winning back space. */
	struct reclaim reclaim;
	struct compaction compaction;
	struct defragmenter defragmenter;
	struct slot_sweep slot_sweep;

	/* catchup: taking and supplying the difference in state. */
	struct staging staging;
	struct rescue_job rescue;
	struct supplies supplies;
	struct catchup catchup;

	/* scrub: checking this replica, and comparing it with others. */
	struct digests digests;
	struct repairer repairer;
	struct comparer comparer;
	struct scrubber scrubber;

	/* edge: being served by a host. */
	struct subscription subscription;
	struct queries queries;
	struct inventory inventory;
	struct trimmer trimmer;
	struct update_applier applier;
	struct host_client client;
	struct host_source host_source;

	/* fleet: serving and being served by other edges. */
	struct fleet fleet;

	/* peer: this peer's own condition, its flushes after reads, and the timer of peer_run(). */
	struct condition_monitor condition;
	struct read_flush read_flush;
	uint32_t relayed_surveys;
	usec next_tick;
};

#endif
