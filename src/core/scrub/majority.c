/* Chooses the replicas to compare, and counts their digests. */
#include "core/scrub/majority.h"

#define REPLICAS_WANTED 5 /* With this one. A majority is then left when two are wrong or away. */

static void add_peer(struct digest_set *set, peer_id peer)
{
	for (uint32_t i = 0; i < set->count; i++)
		if (set->all[i].peer == peer)
			return;
	if (peer)
		set->all[set->count++].peer = peer;
}

void majority_choose_peers(struct digest_set *set, const struct contacts *contacts, stream_id stream,
			   bool content)
{
	const struct view *view = contacts->env->view;
	const struct stream_config *config = view_stream_config(view, stream);

	*set = (struct digest_set){.root = config->root};
	add_peer(set, contacts->env->self);
	add_peer(set, config->root);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		add_peer(set, config->shadows[i]);
	for (int lap = 0; lap < 2; lap++) {
		for (peer_id other = 1; other <= view->member_count && set->count < REPLICAS_WANTED;
		     other++) {
			const struct member *member = view_member(view, other);

			if (member_may_keep(member) && member->state != MEMBER_REMOVED &&
			    (!content || view_holds_whole(view, config, other)) &&
			    (lap || contacts_reach(contacts, other)))
				add_peer(set, other);
		}
	}
}

const struct replica_digest *majority_find(const struct digest_set *set)
{
	const struct replica_digest *end = set->all + set->count, *best = NULL;
	uint32_t best_score = 0;
	bool complete = true, tie = false;

	for (const struct replica_digest *one = set->all; one < end; one++)
		complete &= one->state == DIGEST_KNOWN;
	for (const struct replica_digest *one = set->all; one < end; one++) {
		uint32_t score = 0;

		if (one->state != DIGEST_KNOWN || (best && one->digest == best->digest))
			continue;
		for (const struct replica_digest *other = set->all; other < end; other++)
			if (other->state == DIGEST_KNOWN && other->digest == one->digest)
				score += complete && other->peer == set->root ? 3 : 2;
		tie = score == best_score || (tie && score < best_score);
		if (score > best_score) {
			best = one;
			best_score = score;
		}
	}
	return tie ? NULL : best;
}
