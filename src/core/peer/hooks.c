/* Passes each event of a lower part on to the parts that act on it. These are all the calls that point up.
 *
 * hook_PART_MEMBER() is the callback MEMBER of peer->PART, whose header has its contract. Where a part has a
 * table of hooks, the table follows its functions. */
#include "core/peer/hooks.h"

#include "core/hosting/update_flow.h"
#include "core/peer/dispatch.h"
#include "core/peer/peer_state.h"
#include "core/peer/view_change.h"
#include "core/stream/lifecycle.h"
#include "core/stream/pulse.h"
#include "core/stream/riders.h"

static void hook_env_stalled(struct env *env, usec duration)
{
	struct peer *peer = CONTAINER_OF(env, struct peer, env);

	contacts_allow_for_stall(&peer->contacts, duration);
	disk_monitor_allow_for_stall(&peer->disk_monitor, duration);
	condition_allow_for_stall(&peer->condition, duration);
}

static void hook_replica_saving(struct replica *replica, const struct inode *inode)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	usage_note_saving(&peer->usage, inode);
}

static void hook_replica_saved(struct replica *replica, const struct inode *inode)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	if (inode->ephemeral_session) {
		expiry_note_saved(&peer->expiry, inode);
		recreation_note_saved(&peer->recreation, inode);
	}
	fleet_note_file(&peer->fleet, inode);
	holding_note_saved(&peer->holding, inode);
}

static void hook_replica_dropped(struct replica *replica, const struct inode *inode)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	usage_note_dropped(&peer->usage, inode);
	hosting_note_dropped(&peer->hosting, inode->id);
	if (inode->ephemeral_session)
		expiry_note_dropped(&peer->replica, inode);
	fleet_note_file(&peer->fleet, inode);
	holding_note_dropped(&peer->holding, inode);
}

static void hook_replica_orphan_in_use(struct replica *replica, file_id file)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	reclaim_note_open_orphan(&peer->reclaim, file);
}

static void hook_replica_locks_changed(struct replica *replica, file_id file)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	change_queues_note_locks(&peer->queues, file);
}

static void hook_session_lost_vote(struct session *session)
{
	struct peer *peer = CONTAINER_OF(session, struct peer, session);

	council_quit(&peer->council);
}

static void hook_gossip_learned(struct gossip *gossip, peer_id origin)
{
	struct peer *peer = CONTAINER_OF(gossip, struct peer, gossip);

	freshness_learn(&peer->streams, origin);
}

static void hook_routes_opened(struct routes *routes, peer_id other)
{
	struct peer *peer = CONTAINER_OF(routes, struct peer, routes);

	fleet_note_route(&peer->fleet, other);
	heartbeats_start(&peer->heartbeats, other);
}

static void hook_routes_lost(struct routes *routes, peer_id other)
{
	struct peer *peer = CONTAINER_OF(routes, struct peer, routes);

	host_client_unsubscribe(&peer->client, other);
	hosting_unsubscribe(&peer->hosting, other);
	fleet_forget(&peer->fleet, other);
	streams_lose_route(&peer->streams, other);
	fetch_tick(&peer->fetches);
	ordering_forget(&peer->ordering, other);
	requests_link_down(&peer->requests, other);
	catchup_tick(&peer->catchup);
	supplies_tick(&peer->supplies);
}

static int hook_routes_deliver(struct routes *routes, peer_id from, struct buffer *bytes, bool direct)
{
	struct peer *peer = CONTAINER_OF(routes, struct peer, routes);

	return dispatch_message(peer, from, bytes, direct);
}

static const struct route_hooks route_hooks = {
	.opened = hook_routes_opened,
	.lost = hook_routes_lost,
	.deliver = hook_routes_deliver,
};

static void hook_council_adopt(struct council *council, struct view *view)
{
	struct peer *peer = CONTAINER_OF(council, struct peer, council);

	peer_adopt_view(peer, view);
}

static void hook_council_start_over(struct council *council, struct view *view)
{
	struct peer *peer = CONTAINER_OF(council, struct peer, council);

	peer_start_over(peer, view);
}

static const struct council_hooks council_hooks = {
	.adopt = hook_council_adopt,
	.start_over = hook_council_start_over,
};

static void hook_heartbeats_round_begins(struct heartbeats *heartbeats)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	freshness_publish(&peer->streams);
}

static void hook_heartbeats_fill_payload(struct heartbeats *heartbeats, struct heartbeat_payload *payload)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	/* The last comes first, so that each vector grows once. */
	for (stream_id id = peer->streams.count; id > 0; id--) {
		vector_set(&payload->applied, id, streams_get(&peer->streams, id)->applied);
		vector_set(&payload->stable, id, streams_get(&peer->streams, id)->stable);
	}
	vector_copy(&payload->below, &payload->applied);
	payload->has_edges = hosting_lower_to_edges(&peer->hosting, &payload->below);
	payload->root_ready = roots_all_unchallenged(&peer->streams);
	condition_report(&peer->condition);
	reclaim_list_open_orphans(&peer->reclaim, &payload->open_orphans);
}

static void hook_heartbeats_compose_pulse(struct heartbeats *heartbeats, struct contact *to,
					  struct wire *pulse)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	pulse_compose(&peer->streams, to, pulse);
}

static void hook_heartbeats_compose_riders(struct heartbeats *heartbeats, peer_id to, struct wire *riders)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	EACH_LIVE_STREAM (&peer->streams, stream)
		riders_compose(stream, to, riders);
}

static bool hook_heartbeats_heard(struct heartbeats *heartbeats, struct contact *from, struct slice pulse,
				  usec sent)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	EACH_LIVE_STREAM (&peer->streams, stream)
		stream_hear_stable(stream, vector_get(&from->stable, stream->id));
	freshness_hear_root(&peer->streams, from, sent);
	return pulse_receive(&peer->streams, from, pulse, sent);
}

static const struct heartbeat_hooks heartbeat_hooks = {
	.round_begins = hook_heartbeats_round_begins,
	.fill_payload = hook_heartbeats_fill_payload,
	.compose_pulse = hook_heartbeats_compose_pulse,
	.compose_riders = hook_heartbeats_compose_riders,
	.heard = hook_heartbeats_heard,
};

static bool hook_streams_prepare(struct stream *stream, struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);
	const struct pending *caller = requests_find(&peer->requests, &record->request);

	holding_prepare(&peer->holding, stream, record, caller ? requests_change(caller) : NULL);
	return caller;
}

static void hook_streams_before_apply(struct stream *stream, const struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	hosting_before_record(&peer->hosting, record);
}

static void hook_streams_applied(struct stream *stream, const struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	holding_note_record(&peer->holding, stream, record);
	hosting_note_record(&peer->hosting, record);
}

static void hook_streams_answered(struct stream *stream, const struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	requests_succeed(&peer->requests, requests_find(&peer->requests, &record->request), record->stamp,
			 record->change.child, record->change.lock.session);
	calls_deliver(&peer->calls);
}

static void hook_streams_rolled_back(struct stream *stream, position end)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	fsyncs_fail_after(&peer->fsyncs, (struct stamp){stream->id, end});
}

static void hook_streams_whole_changed(struct stream *stream)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	holding_note_whole(&peer->holding, stream);
}

static bool hook_streams_lacks_content(const struct stream *stream)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	return missing_any(&peer->missing, stream->id);
}

static uint32_t hook_streams_local_followers(struct stream *stream, const struct inode *inode)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	return cache_follows(&peer->cache, inode) + hosting_followers(&peer->hosting, inode->id, NULL, 0);
}

static void hook_streams_unfollowed(struct stream *stream, file_id file)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	subscription_query(&peer->subscription, &(struct edge_query){.kind = QUERY_UNFOLLOW, .file = file});
}

static bool hook_streams_catching_up(const struct streams *streams)
{
	struct peer *peer = CONTAINER_OF(streams, struct peer, streams);

	return catchup_busy(&peer->catchup);
}

static bool hook_streams_receiving_catchup(const struct streams *streams)
{
	struct peer *peer = CONTAINER_OF(streams, struct peer, streams);

	return catchup_advancing(&peer->catchup);
}

static bool hook_streams_awaits_host(const struct streams *streams)
{
	struct peer *peer = CONTAINER_OF(streams, struct peer, streams);

	return peer->env.role->needs_host && !subscription_host(&peer->subscription);
}

static const struct stream_hooks stream_hooks = {
	.prepare = hook_streams_prepare,
	.before_apply = hook_streams_before_apply,
	.applied = hook_streams_applied,
	.answered = hook_streams_answered,
	.rolled_back = hook_streams_rolled_back,
	.whole_changed = hook_streams_whole_changed,
	.lacks_content = hook_streams_lacks_content,
	.local_followers = hook_streams_local_followers,
	.unfollowed = hook_streams_unfollowed,
	.catching_up = hook_streams_catching_up,
	.receiving_catchup = hook_streams_receiving_catchup,
	.awaits_host = hook_streams_awaits_host,
};

static uint64_t hook_space_own_room(const struct space *space)
{
	struct peer *peer = CONTAINER_OF(space, struct peer, space);

	return cache_room(&peer->cache);
}

static void hook_claims_move(struct claims *claims, file_id file, stream_id stream, uint64_t rank)
{
	struct peer *peer = CONTAINER_OF(claims, struct peer, claims);

	requests_move(&peer->requests, file, stream, rank);
}

static void hook_grants_renew(struct grants *grants, const struct change *change, struct call *call)
{
	struct peer *peer = CONTAINER_OF(grants, struct peer, grants);

	requests_renew(&peer->requests, change, call);
}

static void hook_checksums_ask(struct checksums *checksums, const struct edge_query *query)
{
	struct peer *peer = CONTAINER_OF(checksums, struct peer, checksums);

	subscription_query(&peer->subscription, query);
}

static bool hook_hosting_is_hosted(const struct hosting *hosting)
{
	struct peer *peer = CONTAINER_OF(hosting, struct peer, hosting);

	return fleet_active(&peer->fleet) && subscription_host(&peer->subscription);
}

static bool hook_hosting_fetch(struct hosting *hosting, file_id file, uint64_t chunk, bool damaged)
{
	struct peer *peer = CONTAINER_OF(hosting, struct peer, hosting);

	return fetch_chunk(&peer->fetches, file, chunk, damaged ? FETCH_VERIFY : 0) == MISS_NONE;
}

static const struct hosting_hooks hosting_hooks = {
	.is_hosted = hook_hosting_is_hosted,
	.fetch = hook_hosting_fetch,
};

static void hook_cache_emptied(struct cache *cache, file_id file)
{
	struct peer *peer = CONTAINER_OF(cache, struct peer, cache);

	file_tree_note_content(&peer->fleet.trees, file, false);
}

static bool hook_fetches_share(struct fetches *fetches, const struct wanted_chunk *wanted)
{
	struct peer *peer = CONTAINER_OF(fetches, struct peer, fetches);

	return (peer->subscription.in_fleet || subscription_relayed(&peer->subscription)) &&
	       blocks_share(&peer->fleet.blocks, wanted);
}

void hooks_install(struct peer *peer)
{
	peer->env.stalled = hook_env_stalled;
	peer->replica.saving = hook_replica_saving;
	peer->replica.saved = hook_replica_saved;
	peer->replica.dropped = hook_replica_dropped;
	peer->replica.orphan_in_use = hook_replica_orphan_in_use;
	peer->replica.locks_changed = hook_replica_locks_changed;
	peer->session.lost_vote = hook_session_lost_vote;
	peer->gossip.learned = hook_gossip_learned;
	peer->routes.hooks = &route_hooks;
	peer->council.hooks = &council_hooks;
	peer->heartbeats.hooks = &heartbeat_hooks;
	peer->space.own_room = hook_space_own_room;
	peer->streams.hooks = &stream_hooks;
	peer->claims.move = hook_claims_move;
	peer->grants.renew = hook_grants_renew;
	peer->checksums.ask = hook_checksums_ask;
	peer->hosting.hooks = &hosting_hooks;
	peer->cache.emptied = hook_cache_emptied;
	peer->fetches.share = hook_fetches_share;
}
