/* Gives each part its pointers to the parts that it uses. Each points only to those before it in struct
 * peer. */
#include "core/peer/wiring.h"

#include "core/peer/hooks.h"
#include "core/peer/peer_state.h"

/* A pointer to a part has the name of that part. */
#define USES(part) .part = &peer->part

static void connect_cluster(struct peer *peer)
{
	peer->usage = (struct usage_table){USES(replica)};
	peer->book = (struct address_book){USES(env)};
	peer->calls = (struct calls){USES(env)};
	peer->session = (struct session){USES(env), USES(replica)};
	peer->contacts = (struct contacts){USES(env), USES(gossip)};
	peer->disk_monitor = (struct disk_monitor){USES(env), USES(contacts)};
	peer->neighbours = (struct neighbours){USES(env), USES(session), USES(gossip), USES(contacts)};
	peer->leases = (struct leases){USES(env), USES(session), USES(contacts)};
	peer->routes = (struct routes){USES(env), USES(contacts), USES(neighbours)};
	peer->quorum = (struct quorum){USES(env), USES(session), USES(contacts), USES(leases), USES(routes)};
	peer->council = (struct council){USES(env),      USES(neighbours), USES(replica), USES(session),
					 USES(contacts), USES(leases),     USES(routes),  USES(disk_monitor)};
	peer->voters = (struct voters){USES(env), USES(contacts), USES(council)};
	peer->upgrade = (struct upgrade){USES(env), USES(session), USES(contacts), USES(council)};
	peer->leader = (struct leader){USES(env),     USES(contacts), USES(quorum),
				       USES(council), USES(voters),   USES(upgrade)};
	peer->upkeep = (struct edge_upkeep){USES(env), USES(quorum), USES(council)};
	peer->summary = (struct summary){USES(env), USES(contacts)};
	peer->heartbeats = (struct heartbeats){USES(summary), USES(env),      USES(session),
					       USES(gossip),  USES(contacts), USES(neighbours),
					       USES(leases),  USES(routes),   USES(council)};
	peer->membership = (struct membership){USES(env),      USES(replica), USES(session),
					       USES(contacts), USES(leases),  USES(council)};
	peer->admission = (struct admission){USES(env), USES(calls), USES(council)};
	peer->recovery = (struct recovery){USES(env),    USES(calls),  USES(session), USES(contacts),
					   USES(leases), USES(quorum), USES(council)};
}

static void connect_writes(struct peer *peer)
{
	peer->space = (struct space){USES(env), USES(contacts), USES(usage)};
	peer->streams = (struct streams){USES(env),      USES(replica),    USES(session), USES(gossip),
					 USES(contacts), USES(neighbours), USES(leases),  USES(routes),
					 USES(quorum),   USES(council),    USES(usage),   USES(space)};
	peer->retirement = (struct retirement){USES(env), USES(streams)};
	peer->removals = (struct removals){USES(env), USES(calls), USES(streams)};
	peer->claims = (struct claims){USES(env), USES(streams)};
	peer->placement = (struct placement){USES(env), USES(replica), USES(council), USES(streams)};
	peer->transfers = (struct transfers){USES(env), USES(streams)};
	peer->rules = (struct rules){USES(env),     USES(replica), USES(quorum),
				     USES(streams), USES(claims),  USES(transfers)};
	peer->ordering = (struct ordering){USES(env),    USES(replica),   USES(routes), USES(streams),
					   USES(claims), USES(placement), USES(rules)};
	peer->grants = (struct grants){USES(env), USES(replica), USES(session)};
	peer->queues =
		(struct change_queues){USES(env), USES(replica), USES(calls), USES(leases), USES(grants)};
	peer->requests =
		(struct requests){USES(env),      USES(replica), USES(calls),  USES(session), USES(contacts),
				  USES(leases),   USES(routes),  USES(quorum), USES(streams), USES(placement),
				  USES(ordering), USES(grants),  USES(queues)};
	peer->fsyncs = (struct fsyncs){USES(env),    USES(replica), USES(calls),  USES(session),
				       USES(leases), USES(quorum),  USES(streams)};
	peer->sweep = (struct policy_sweep){USES(env),    USES(replica),   USES(streams),
					    USES(claims), USES(placement), USES(requests)};
	peer->rebalancer =
		(struct rebalancer){USES(env), USES(replica), USES(streams), USES(placement), USES(requests)};
	peer->expiry = (struct expiry){USES(env), USES(replica), USES(quorum), USES(streams), USES(ordering)};
	peer->recreation =
		(struct recreation){USES(env), USES(replica), USES(session), USES(leases), USES(requests)};
}

static void connect_content(struct peer *peer)
{
	peer->hosted = (struct hosted_edges){USES(env), USES(contacts), USES(council)};
	peer->checksums = (struct checksums){USES(env), USES(replica)};
	peer->hosting = (struct hosting){USES(book),    USES(checksums), USES(hosted),   USES(env),
					 USES(replica), USES(session),   USES(contacts), USES(neighbours),
					 USES(routes),  USES(streams)};
	peer->missing = (struct missing){USES(replica), USES(streams)};
	peer->pins = (struct pins){USES(replica), .source = peer->source, USES(missing)};
	peer->cache = (struct cache){USES(env), USES(replica), USES(streams), USES(recreation), USES(pins)};
	peer->fetches = (struct fetches){USES(env),     USES(replica), USES(contacts),         USES(routes),
					 USES(streams), USES(hosting), .source = peer->source, USES(cache)};
	peer->range_fetches = (struct range_fetches){USES(env),    USES(replica), USES(calls),
						     USES(leases), USES(cache),   USES(fetches)};
	peer->eviction = (struct eviction){USES(env),   USES(replica), USES(leases),       USES(streams),
					   USES(cache), USES(fetches), USES(range_fetches)};
	peer->pinning = (struct pinning){USES(env),     USES(replica), USES(calls),
					 USES(missing), USES(pins),    USES(cache)};
	peer->fill = (struct fill){USES(env),      USES(replica), USES(streams), .source = peer->source,
				   USES(missing),  USES(pins),    USES(cache),   USES(range_fetches),
				   USES(eviction), USES(pinning)};
	peer->lost_files = (struct lost_files){USES(env), USES(replica), USES(fetches)};
	peer->arrivals =
		(struct arrivals){USES(env), USES(replica), USES(streams), USES(missing), USES(cache)};
	peer->holding = (struct holding){USES(env),  USES(replica), USES(missing),
					 USES(pins), USES(cache),   USES(fetches)};
	peer->reclaim = (struct reclaim){USES(env), USES(replica), USES(contacts), USES(streams)};
	peer->compaction =
		(struct compaction){USES(env), USES(replica), USES(streams), USES(cache), USES(fetches)};
	peer->slot_sweep = (struct slot_sweep){USES(env), USES(replica)};
	peer->defragmenter = (struct defragmenter){USES(env), USES(replica), USES(compaction)};
}

static void connect_catchup_and_edge(struct peer *peer)
{
	peer->staging = (struct staging){USES(env), USES(replica), USES(streams)};
	peer->rescue = (struct rescue_job){USES(env), USES(replica)};
	peer->supplies = (struct supplies){USES(env),    USES(replica), USES(contacts),
					   USES(routes), USES(streams), USES(fetches)};
	peer->catchup = (struct catchup){USES(env),     USES(replica), USES(session), USES(contacts),
					 USES(routes),  USES(streams), USES(hosting), USES(pins),
					 USES(reclaim), USES(staging), USES(rescue)};
	peer->subscription = (struct subscription){USES(env), USES(contacts), USES(routes)};
	peer->queries = (struct queries){USES(env), USES(replica), USES(calls), USES(subscription)};
	peer->inventory = (struct inventory){USES(replica), USES(requests), USES(subscription)};
	peer->trimmer = (struct trimmer){USES(replica), USES(cache), USES(reclaim), USES(subscription)};
	peer->applier = (struct update_applier){
		USES(env),        USES(replica), USES(session),      USES(streams), USES(requests),
		USES(recreation), USES(missing), USES(pins),         USES(cache),   USES(fetches),
		USES(holding),    USES(reclaim), USES(subscription), USES(queries), USES(hosting)};
	peer->client = (struct host_client){
		USES(env),     USES(calls),   USES(contacts), USES(neighbours),   USES(routes),
		USES(streams), USES(pins),    USES(fetches),  USES(subscription), USES(inventory),
		USES(trimmer), USES(applier), USES(hosting)};
}

static void connect_scrub(struct peer *peer)
{
	peer->digests =
		(struct digests){USES(env), USES(replica), USES(contacts), USES(routes), USES(streams)};
	peer->repairer = (struct repairer){USES(env),     USES(replica), USES(streams),
					   USES(hosting), USES(pins),    USES(catchup)};
	peer->comparer = (struct comparer){USES(env),    USES(replica), USES(contacts),
					   USES(routes), USES(streams), USES(repairer)};
	peer->scrubber = (struct scrubber){USES(env),   USES(replica), USES(calls),   USES(streams),
					   USES(cache), USES(fetches), USES(comparer)};
}

#define SHARES(part) .part = &fleet->part

static void connect_fleet(struct peer *peer, struct fleet *fleet)
{
	*fleet = (struct fleet){USES(env), USES(contacts), USES(subscription), USES(client)};
	fleet->sender = (struct fleet_sender){USES(env), USES(contacts), USES(routes), USES(book)};
	fleet->overlay = (struct overlay){USES(env), USES(contacts), SHARES(sender)};
	fleet->dial_check = (struct dial_check){USES(env), USES(contacts), SHARES(sender), SHARES(overlay)};
	fleet->enrolment = (struct enrolment){USES(env),      USES(contacts),  USES(subscription),
					      SHARES(sender), SHARES(overlay), SHARES(ring)};
	fleet->trees = (struct file_trees){USES(env),      USES(replica), USES(contacts),
					   USES(streams),  USES(cache),   USES(subscription),
					   SHARES(sender), SHARES(ring),  SHARES(walk)};
	fleet->blocks = (struct blocks){USES(env),       USES(replica), USES(contacts),     USES(routes),
					USES(checksums), USES(fetches), USES(subscription), SHARES(trees)};
	fleet->density = (struct density){USES(env),      USES(replica), USES(recreation),
					  USES(missing),  USES(cache),   USES(subscription),
					  SHARES(sender), SHARES(ring),  SHARES(census)};
	fleet->delegation = (struct delegation){USES(env),          USES(replica),  USES(hosting),
						USES(subscription), SHARES(sender), SHARES(density)};
}

void wiring_connect(struct peer *peer)
{
	peer->gossip.self = peer->env.self;
	peer->host_source = host_source_make(&peer->subscription, &peer->queries);
	peer->source = peer->env.role->needs_host ? &peer->host_source.source : source_of_trees();
	connect_cluster(peer);
	connect_writes(peer);
	connect_content(peer);
	connect_catchup_and_edge(peer);
	connect_scrub(peer);
	connect_fleet(peer, &peer->fleet);
	peer->read_flush = (struct read_flush){USES(env)};
	peer->condition = (struct condition_monitor){USES(env),          USES(session), USES(contacts),
						     USES(disk_monitor), USES(council), USES(streams),
						     USES(rebalancer),   USES(cache),   USES(fetches),
						     USES(arrivals),     USES(catchup), USES(compaction)};
	hooks_install(peer);
}
