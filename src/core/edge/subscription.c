/* Tells whether an edge has a host, and sends messages to it. */
#include "core/edge/subscription.h"
#include "core/hosting/update_flow.h"

#define START_ALLOWANCE SECONDS(2) /* After a start, how long calls wait for links to come up. */
#define STAY_TIME SECONDS(10)      /* How long an edge stays with a member after it has needed one. */
#define HOSTLESS_MAX SECONDS(8)    /* How long calls wait for a host in reach to accept this edge. */

peer_id subscription_host(const struct subscription *subscription)
{
	return subscription->stage == SUBSCRIPTION_ACTIVE ? subscription->host : 0;
}

peer_id subscription_member(const struct subscription *subscription)
{
	return subscription_relayed(subscription) ? subscription->member : subscription_host(subscription);
}

bool subscription_shares(const struct subscription *subscription)
{
	return subscription->shares && subscription->contacts->is_edge && !subscription->withdrawn;
}

bool subscription_relayed(const struct subscription *subscription)
{
	return view_is_edge(subscription->env->view, subscription->host);
}

bool subscription_need_member(struct subscription *subscription)
{
	subscription->unmovable_until =
		GREATER(subscription->unmovable_until, subscription->env->now + STAY_TIME);
	subscription->needs_member = subscription_relayed(subscription);
	if (subscription->needs_member)
		env_wake(subscription->env, subscription->env->now);
	return !subscription->needs_member;
}

bool subscription_receiving(const struct subscription *subscription)
{
	return subscription->part_count > 0 && subscription->env->now < subscription->due;
}

bool subscription_may_use(const struct subscription *subscription, peer_id other)
{
	const struct member *member = view_member(subscription->env->view, other);

	if (view_is_edge(subscription->env->view, other))
		return other == subscription->host && !routes_refuse(subscription->routes, other) &&
		       (subscription->moved_at
				? subscription->env->now - subscription->moved_at < HANDOVER_TIME
				: contacts_hear(subscription->contacts, other) ||
					  contacts_opening(subscription->contacts, other));
	return member_in_trees(member) && member->state != MEMBER_REMOVED &&
	       member->state != MEMBER_LEAVING && contacts_hear(subscription->contacts, other);
}

bool subscription_expected(const struct subscription *subscription)
{
	if (subscription->stage != SUBSCRIPTION_NONE)
		return true;
	for (peer_id other = 1; other <= subscription->env->view->member_count; other++)
		if (subscription_may_use(subscription, other))
			return subscription->env->now - subscription->hostless_since < HOSTLESS_MAX;
	return subscription->env->now - subscription->env->started < START_ALLOWANCE ||
	       (subscription->contacts->is_edge &&
		(!subscription->links_due || subscription->env->now < subscription->links_due));
}

void subscription_send(struct subscription *subscription, struct message message)
{
	message.subscription_id = subscription->id;
	route_send(subscription->routes, subscription->host, &message);
}

void subscription_query(struct subscription *subscription, const struct edge_query *query)
{
	if (subscription_host(subscription))
		subscription_send(subscription, (struct message){.kind = MESSAGE_QUERY, .query = *query});
}
