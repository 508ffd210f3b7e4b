/* Tells whether an edge has a host, and sends messages to it. */
#include "core/edge/subscription.h"

#include "core/peer/peer_state.h"

#define START_ALLOWANCE SECONDS(2) /* For links to come up. */
#define HOMELESS_MAX SECONDS(8)    /* Calls wait no longer for a host that will have this peer. */

peer_id subscription_host(const struct peer *peer)
{
	return peer->subscription.stage == SUBSCRIPTION_ACTIVE ? peer->subscription.host : 0;
}

bool subscription_receiving(const struct peer *peer)
{
	return peer->subscription.piece_count > 0 && peer->now < peer->subscription.due;
}

bool subscription_may_use(const struct peer *peer, peer_id other)
{
	const struct member *member = view_member(peer->view, other);

	return member_in_trees(member) && member->state != MEMBER_REMOVED &&
	       member->state != MEMBER_LEAVING && peer_hears(peer, other);
}

bool subscription_expected(const struct peer *peer)
{
	const struct subscription *subscription = &peer->subscription;

	if (subscription->stage != SUBSCRIPTION_NONE)
		return true;
	for (peer_id other = 1; other <= peer->view->member_count; other++)
		if (subscription_may_use(peer, other))
			return peer->now - subscription->hostless_since < HOMELESS_MAX;
	return peer->now - peer->started < START_ALLOWANCE;
}

void subscription_send(struct peer *peer, struct message message)
{
	message.subscription_id = peer->subscription.id;
	route_send(peer, peer->subscription.host, &message);
}

void subscription_query(struct peer *peer, const struct edge_query *query)
{
	if (subscription_host(peer))
		subscription_send(peer, (struct message){.kind = MESSAGE_QUERY, .query = *query});
}
