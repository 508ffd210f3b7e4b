/* Passes each event of a lower part on to the parts that act on it. These are all the calls that point up. */
#include "core/peer/hooks.h"

#include "core/hosting/update_flow.h"
#include "core/peer/dispatch.h"
#include "core/peer/peer_state.h"
#include "core/peer/view_change.h"
#include "core/stream/lifecycle.h"

static void on_stall(struct env *env, usec duration)
{
	struct peer *peer = CONTAINER_OF(env, struct peer, env);

	contacts_allow_for_stall(&peer->contacts, duration);
}

static void on_inode_saved(struct replica *replica, const struct inode *inode)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	if (inode->ephemeral_session)
		expiry_note_saved(&peer->expiry, inode);
	holding_note_saved(&peer->holding, inode);
}

static void on_inode_dropped(struct replica *replica, const struct inode *inode)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	hosting_note_dropped(&peer->hosting, inode->id);
	if (inode->ephemeral_session)
		expiry_note_dropped(&peer->replica, inode);
	holding_note_dropped(&peer->holding, inode);
}

static void on_orphan_in_use(struct replica *replica, file_id file)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	reclaim_note_open_orphan(&peer->reclaim, file);
}

static void on_locks_changed(struct replica *replica, file_id file)
{
	struct peer *peer = CONTAINER_OF(replica, struct peer, replica);

	change_queues_note_locks(&peer->queues, file);
}

static void on_vote_lost(struct session *session)
{
	struct peer *peer = CONTAINER_OF(session, struct peer, session);

	council_quit(&peer->council);
}

static void on_gossip(struct gossip *gossip, peer_id origin)
{
	struct peer *peer = CONTAINER_OF(gossip, struct peer, gossip);

	freshness_learn(&peer->streams, origin);
}

static void on_route_opened(struct routes *routes, peer_id other)
{
	struct peer *peer = CONTAINER_OF(routes, struct peer, routes);

	heartbeats_start(&peer->heartbeats, other);
}

static void on_route_lost(struct routes *routes, peer_id other)
{
	struct peer *peer = CONTAINER_OF(routes, struct peer, routes);

	contact_link_down(&peer->contacts, other);
	host_client_unsubscribe(&peer->client, other);
	hosting_unsubscribe(&peer->hosting, other);
	streams_lose_route(&peer->streams, other);
	fetch_tick(&peer->fetches);
	ordering_forget(&peer->ordering, other);
	requests_link_down(&peer->requests, other);
	catchup_tick(&peer->catchup);
	supplies_tick(&peer->supplies);
}

static int on_message(struct routes *routes, peer_id from, struct buffer *bytes, bool direct)
{
	struct peer *peer = CONTAINER_OF(routes, struct peer, routes);

	return dispatch_message(peer, from, bytes, direct);
}

static void on_view(struct council *council, struct view *view)
{
	struct peer *peer = CONTAINER_OF(council, struct peer, council);

	peer_adopt_view(peer, view);
}

static void on_recovered_view(struct council *council, struct view *view)
{
	struct peer *peer = CONTAINER_OF(council, struct peer, council);

	peer_start_over(peer, view);
}

static void on_heartbeat_round(struct heartbeats *heartbeats)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	freshness_publish(&peer->streams);
}

static void fill_heartbeat(struct heartbeats *heartbeats, struct heartbeat_payload *payload)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	/* The last comes first, so that each vector grows once. */
	for (stream_id id = peer->streams.count; id > 0; id--) {
		vector_set(&payload->applied, id, streams_get(&peer->streams, id)->applied);
		vector_set(&payload->stable, id, streams_get(&peer->streams, id)->stable);
	}
	payload->root_ready = roots_all_unchallenged(&peer->streams);
	payload->room = cache_room(&peer->cache);
	reclaim_list_open_orphans(&peer->reclaim, &payload->open_orphans);
}

static void on_stable_heard(struct heartbeats *heartbeats, const struct vector *stable)
{
	struct peer *peer = CONTAINER_OF(heartbeats, struct peer, heartbeats);

	EACH_STREAM (&peer->streams, stream)
		stream_hear_stable(stream, vector_get(stable, stream->id));
}

static bool prepare_record(struct stream *stream, struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	const struct pending *caller = requests_find(&peer->requests, &record->request);

	holding_prepare(&peer->holding, stream, record, caller ? requests_change(caller) : NULL);
	return caller;
}

static void before_record(struct stream *stream, const struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	hosting_before_record(&peer->hosting, record);
}

static void on_record_applied(struct stream *stream, const struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	holding_note_record(&peer->holding, stream, record);
	hosting_note_record(&peer->hosting, stream, record);
}

static void on_own_record(struct stream *stream, const struct record *record)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	requests_succeed(&peer->requests, requests_find(&peer->requests, &record->request), record->stamp,
			 record->change.child, record->change.lock.session);
	calls_deliver(&peer->calls);
}

static void on_roll_back(struct stream *stream, position end)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	fsyncs_fail_after(&peer->fsyncs, (struct stamp){stream->id, end});
}

static void on_whole_changed(struct stream *stream)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	holding_note_whole(&peer->holding, stream);
}

static bool lacks_content(const struct stream *stream)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	return missing_any(&peer->missing, stream->id);
}

static uint32_t count_local_followers(struct stream *stream, const struct inode *inode)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	return cache_follows(&peer->cache, inode) + hosting_followers(&peer->hosting, inode->id, NULL, 0);
}

static void on_unfollowed(struct stream *stream, file_id file)
{
	struct peer *peer = CONTAINER_OF(stream->streams, struct peer, streams);

	subscription_query(&peer->subscription, &(struct edge_query){.kind = QUERY_UNFOLLOW, .file = file});
}

static bool is_catching_up(const struct streams *streams)
{
	struct peer *peer = CONTAINER_OF(streams, struct peer, streams);

	return catchup_busy(&peer->catchup);
}

static bool is_catchup_advancing(const struct streams *streams)
{
	struct peer *peer = CONTAINER_OF(streams, struct peer, streams);

	return catchup_advancing(&peer->catchup);
}

static bool awaits_host(const struct streams *streams)
{
	struct peer *peer = CONTAINER_OF(streams, struct peer, streams);

	return peer->env.role->needs_host && !subscription_host(&peer->subscription);
}

static void request_move(struct claims *claims, file_id file, stream_id stream)
{
	struct peer *peer = CONTAINER_OF(claims, struct peer, claims);

	requests_move(&peer->requests, file, stream);
}

static void request_renewal(struct grants *grants, const struct change *change, struct call *call)
{
	struct peer *peer = CONTAINER_OF(grants, struct peer, grants);

	requests_renew(&peer->requests, change, call);
}

static uint64_t own_room(const struct placement *placement)
{
	struct peer *peer = CONTAINER_OF(placement, struct peer, placement);

	return cache_room(&peer->cache);
}

void hooks_install(struct peer *peer)
{
	static const struct route_hooks routes = {
		.opened = on_route_opened, .lost = on_route_lost, .deliver = on_message};
	static const struct council_hooks council = {.adopt = on_view, .start_over = on_recovered_view};
	static const struct heartbeat_hooks heartbeats = {.round_begins = on_heartbeat_round,
							  .fill_payload = fill_heartbeat,
							  .heard_stable = on_stable_heard};
	static const struct stream_hooks streams = {.prepare = prepare_record,
						    .before_apply = before_record,
						    .applied = on_record_applied,
						    .answered = on_own_record,
						    .rolled_back = on_roll_back,
						    .whole_changed = on_whole_changed,
						    .lacks_content = lacks_content,
						    .local_followers = count_local_followers,
						    .unfollowed = on_unfollowed,
						    .catching_up = is_catching_up,
						    .catchup_advancing = is_catchup_advancing,
						    .awaits_host = awaits_host};

	peer->env.stalled = on_stall;
	peer->replica.saved = on_inode_saved;
	peer->replica.dropped = on_inode_dropped;
	peer->replica.orphan_in_use = on_orphan_in_use;
	peer->replica.locks_changed = on_locks_changed;
	peer->session.lost_vote = on_vote_lost;
	peer->gossip.learned = on_gossip;
	peer->routes.hooks = &routes;
	peer->council.hooks = &council;
	peer->heartbeats.hooks = &heartbeats;
	peer->streams.hooks = &streams;
	peer->claims.move = request_move;
	peer->grants.renew = request_renewal;
	peer->placement.own_room = own_room;
}
