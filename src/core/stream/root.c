/* Every stable record is durable on the root and on all shadows. The rules that keep this true:
 *
 * - A record becomes stable only when every shadow has it, and every peer that the council may yet enter.
 * - A peer is proposed as a shadow only once it has all that is stable.
 * - Only a keeper is made root, and an epoch goes on from all that its root holds.
 */
#include "core/peer/state.h"

#include <stdlib.h>

#define POLL_TIME SECONDS(1)     /* For a member that is up to tell a new root how far it got. */
#define TAKEOVER_TIME SECONDS(5) /* After which a new root gives up on records that it cannot apply. */
/* For peers to become shadows before an epoch's first fsync returns. */
#define MUSTER_TIME MILLISECONDS(500)
#define REJOIN_TIME MILLISECONDS(1500) /* For a shadow to be back among the root's children. */
#define FLUSH_TIME SECONDS(10) /* A shadow whose disk takes longer than the root's by this is replaced. */
#define BARRED_TIME SECONDS(60)
#define STABLE_WITHIN MILLISECONDS(500) /* With no fsync. */
#define SUMMON_INTERVAL MILLISECONDS(300)
#define YARDSTICK_AGE SECONDS(1)
#define DRAIN_TIME MILLISECONDS(300) /* The longest that writes pause for a stream to go home. */
#define YIELD_RETRY SECONDS(3)
#define EPOCH_RECORDS_MAX (epoch_start(1) - 1)

struct roster {
	uint32_t count;
	peer_id peers[SHADOWS_MAX];
};

void root_resign(struct stream *stream)
{
	if (!stream->reign)
		return;
	vector_clear(&stream->reign->declared);
	vector_clear(&stream->reign->yardstick);
	vector_clear(&stream->reign->kept);
	vector_clear(&stream->reign->marked);
	vector_clear(&stream->reign->vouching);
	free(stream->reign->waiters);
	free(stream->reign);
	stream->reign = NULL;
}

void root_follow_view(struct peer *peer, struct stream *stream)
{
	const struct charter *charter = stream->charter;

	if (charter->root != peer->self || !charter->root_session ||
	    charter->root_session != peer_session(peer)) {
		if (stream->reign)
			tree_reset(peer, stream);
		root_resign(stream);
		return;
	}
	if (!stream->reign) {
		stream->reign = allocate(sizeof(*stream->reign));
		stream->reign->since = peer->now;
		stream->reign->view = edition_of(peer->view);
		stream->reign->revision = charter->revision - 1;
	}
	struct reign *reign = stream->reign;

	if (reign->revision != charter->revision) {
		reign->revision = charter->revision;
		reign->proposal.shadow_count = 0;
		reign->proposing = reign->yielded = false;
		reign->successor = 0;
		for (uint32_t i = 0; i < SHADOWS_MAX; i++)
			reign->seen[i] = peer->now;
	}
}

bool root_active(const struct stream *stream)
{
	return stream->reign && stream->reign->active;
}

static bool epoch_full(const struct stream *stream)
{
	return stream->applied - epoch_start(stream->epoch) == EPOCH_RECORDS_MAX;
}

bool root_sure(const struct peer *peer, const struct stream *stream)
{
	return root_active(stream) && !stream->reign->successor && contacts_leased(peer);
}

bool roots_all_sure(const struct peer *peer)
{
	EACH_STREAM (peer, stream)
		if (root_active(stream) && stream->reign->successor)
			return false;
	return contacts_leased(peer);
}

bool root_in_reach(const struct peer *peer, const struct charter *charter)
{
	return view_root_present(peer->view, charter) && peer_hears(peer, charter->root);
}

bool root_may_write(const struct peer *peer, const struct stream *stream)
{
	return root_sure(peer, stream) && !epoch_full(stream);
}

static bool all_have_reported(const struct peer *peer, const struct reign *reign)
{
	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		const struct member *member = view_member(peer->view, other);
		const struct contact *contact = contact_of(peer, other);

		if (other != peer->self && member_present(member) && member_in_trees(member) &&
		    !(peer_hears(peer, other) && edition_reaches(contact->view, reign->view)) &&
		    peer->now - reign->since < POLL_TIME + 2 * contact->round_trip)
			return false;
	}
	return true;
}

/* A keeper holds all that is stable. It also gathers what any live peer has beyond that, so that a
 * failover takes back nothing that anyone still running has seen. */
static void take_over(struct peer *peer, struct stream *stream)
{
	struct reign *reign = stream->reign;
	bool gathering = pull_ask(peer, stream) || stream->applied != stream_received(stream);

	/* A catch-up is worth waiting for only if this peer is no true keeper, as after a recovery. */
	if (stream->applied != reign->gathered ||
	    (gathering && catchup_busy(peer) && stream->claimed > stream->applied)) {
		reign->gathered = stream->applied;
		reign->gathered_at = peer->now;
	}
	if (!peer_readable(peer) || !contacts_leased(peer) || !contacts_fenced(peer, reign->view) ||
	    !all_have_reported(peer, reign) || epoch_of(stream->applied) >= stream->epoch ||
	    (gathering && peer->now - GREATER(reign->gathered_at, reign->since) < TAKEOVER_TIME))
		return;
	stream_drop_unapplied(stream);
	stream->gap_at = 0;
	window_reset(&stream->window, &stream->log);
	stream_write(peer, stream, &(struct record){.change.kind = CHANGE_EPOCH}, false);
	reign->active = true;
	reign->active_since = peer->now;
	root_want_stable(peer, stream, stream->applied, 0);
	contacts_announce(peer);
	if (stream->charter->home != peer->self)
		peer_log(peer, SEVERITY_INFO, "now the root of the files of %s",
			 view_name(peer->view, stream->charter->home));
}

static void tell_stable(struct peer *peer, const struct stream *stream, peer_id to)
{
	route_send(peer, to,
		   &(struct message){.kind = MESSAGE_STABLE, .stream = stream->id, .at = stream->stable});
}

void root_want_stable(struct peer *peer, struct stream *stream, position at, peer_id asker)
{
	struct reign *reign = stream->reign;

	if (at <= stream->stable) {
		if (asker)
			tell_stable(peer, stream, asker);
		return;
	}
	if (at > reign->wanted) {
		reign->wanted = at;
		stream->tree.urgent = true;
		peer->progress++;
	}
	for (uint32_t i = 0; i < reign->waiter_count && asker; i++) {
		if (reign->waiters[i].peer == asker) {
			reign->waiters[i].at = GREATER(reign->waiters[i].at, at);
			return;
		}
	}
	if (asker) {
		reign->waiters = reallocate(reign->waiters, reign->waiter_count + 1, sizeof(*reign->waiters));
		reign->waiters[reign->waiter_count++] = (struct waiter){asker, at};
	}
}

bool root_keepers_hold(struct peer *peer, struct stream *stream, struct stamp stamp)
{
	struct reign *reign = stream->reign;

	if (reign->mark && reign->mark <= stream->stable) {
		vector_clear(&reign->kept);
		reign->kept = reign->marked;
		reign->marked = (struct vector){0};
		reign->mark = 0;
	}
	if (vector_covers(&reign->kept, stamp))
		return true;
	if (reign->mark)
		return false;
	stream_write(peer, stream, &(struct record){.change.kind = CHANGE_MARK}, false);
	reign->mark = stream->applied;
	EACH_STREAM (peer, other)
		vector_set(&reign->marked, other->id, other->applied);
	root_want_stable(peer, stream, reign->mark, 0);
	return false;
}

static void declare_stable(struct peer *peer, struct stream *stream, position stable)
{
	struct reign *reign = stream->reign;

	stream_learn_stable(peer, stream, stable);
	reign->unstable_since = 0;
	for (uint32_t i = reign->waiter_count; i-- > 0;) {
		tell_stable(peer, stream, reign->waiters[i].peer);
		if (reign->waiters[i].at <= stable)
			reign->waiters[i] = reign->waiters[--reign->waiter_count];
	}
}

static bool leaving(const struct peer *peer)
{
	return view_member(peer->view, peer->self)->state == MEMBER_LEAVING;
}

static bool home_waits(const struct peer *peer, const struct stream *stream)
{
	return stream->charter->home != peer->self && view_may_keep(peer->view, stream->charter->home);
}

uint32_t root_shadows_wanted(const struct peer *peer, const struct stream *stream)
{
	const struct charter *charter = stream->charter;
	uint32_t others = view_count_may_keep(peer->view) - view_may_keep(peer->view, charter->root);

	return LESSER(charter->policy.shadows, others);
}

static bool eligible(const struct peer *peer, const struct stream *stream, const struct child *child)
{
	return child && child->bounded && view_may_keep(peer->view, child->peer) &&
	       peer->now >= child->barred_until &&
	       child->filled == (recruit_optional(peer, stream, child->peer) ? stream->charter->revision
									     : FILLED_FOR_GOOD);
}

/* The children that could be shadows with no recruiting. */
static uint32_t count_natural(const struct peer *peer, const struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	uint32_t count = 0;

	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		count += child_usable(peer, child) && member_may_keep(view_member(peer->view, child->peer)) &&
			 !recruit_optional(peer, stream, child->peer);
	return count;
}

bool root_needs(const struct peer *peer, const struct stream *stream, peer_id other)
{
	const struct charter *charter = stream->charter;
	bool relieves = false;

	if (charter_has_shadow(charter, other) || charter_has_recruit(charter, other))
		return true;
	for (uint32_t i = 0; i < charter->shadow_count; i++)
		relieves |= recruit_optional(peer, stream, charter->shadows[i]);
	return relieves && view_may_keep(peer->view, other) && !recruit_optional(peer, stream, other) &&
	       count_natural(peer, stream) + !tree_child(&stream->tree, other) <= charter->policy.shadows;
}

static bool keeps_up(struct peer *peer, struct stream *stream, uint32_t index)
{
	peer_id shadow = stream->charter->shadows[index];
	struct child *child = tree_child(&stream->tree, shadow);
	usec *seen = &stream->reign->seen[index];

	if (!view_may_keep(peer->view, shadow))
		return leaving(peer) && view_count_may_keep(peer->view) == 0 &&
		       view_member(peer->view, shadow)->state == MEMBER_LEAVING;
	if (!child)
		return peer->now - *seen < REJOIN_TIME + 4 * contact_of(peer, shadow)->round_trip;
	if (child->durable >= LESSER(child->flush_asked, stream->durable))
		child->flushed = peer->now;
	if (peer->now - child->flushed > FLUSH_TIME)
		child->barred_until = peer->now + BARRED_TIME;
	if (child->paced || child->advanced)
		*seen = child->paced ? peer->now : GREATER(*seen, child->progressed);
	return !child->gapped && peer->now >= child->barred_until &&
	       peer->now - *seen < REJOIN_TIME + 4 * contact_of(peer, shadow)->round_trip;
}

static void enlist(struct roster *roster, uint32_t most, peer_id peer)
{
	if (roster->count < most && !peers_include(roster->peers, roster->count, peer))
		roster->peers[roster->count++] = peer;
}

/* Partial peers are shadows only for want of others. One that has stepped down or is short of room comes
 * last. */
enum rank { RANK_NATURAL, RANK_RECRUITED, RANK_POOR, RANKS };

static enum rank rank_of(const struct peer *peer, const struct stream *stream, peer_id other)
{
	if (other == stream->reign->demoted && charter_has_shadow(stream->charter, other))
		return RANK_POOR;
	if (!recruit_optional(peer, stream, other))
		return RANK_NATURAL;
	return recruit_cramped(peer, other) ? RANK_POOR : RANK_RECRUITED;
}

/* The shadows that the stream should have: its home, and in each rank those that it has before others. */
static struct roster choose_shadows(struct peer *peer, struct stream *stream)
{
	const struct charter *charter = stream->charter;
	const struct tree *tree = &stream->tree;
	bool home_ready = home_waits(peer, stream) && eligible(peer, stream, tree_child(tree, charter->home));
	uint32_t most = GREATER(charter->policy.shadows, home_ready || leaving(peer));
	struct roster roster = {0};

	if (home_ready)
		enlist(&roster, most, charter->home);
	for (enum rank rank = RANK_NATURAL; rank < RANKS; rank++) {
		for (uint32_t i = 0; i < charter->shadow_count; i++)
			if (rank_of(peer, stream, charter->shadows[i]) == rank && keeps_up(peer, stream, i))
				enlist(&roster, most, charter->shadows[i]);
		for (const struct child *child = tree->children;
		     child < tree->children + tree->child_count && roster.count < most; child++)
			if (rank_of(peer, stream, child->peer) == rank && eligible(peer, stream, child))
				enlist(&roster, most, child->peer);
	}
	return roster;
}

/* Ask these peers for what is wanted, and return how far all of them are durable. */
static position flush_all(struct peer *peer, struct stream *stream, const peer_id *peers, uint32_t count)
{
	position least = UINT64_MAX;

	for (uint32_t i = 0; i < count; i++) {
		struct child *child = tree_child(&stream->tree, peers[i]);

		least = LESSER(least, child ? child->durable : 0);
		if (!child || GREATER(child->durable, child->flush_asked) >= stream->flush_wanted)
			continue;
		child->flush_asked = stream->flush_wanted;
		route_send(peer, child->peer,
			   &(struct message){
				   .kind = MESSAGE_FLUSH, .stream = stream->id, .at = child->flush_asked});
	}
	return least;
}

static void stabilize(struct peer *peer, struct stream *stream, const struct roster *roster)
{
	const struct charter *charter = stream->charter;
	struct reign *reign = stream->reign;
	position stable = stream->durable;

	if (stream->applied > stream->stable && !reign->unstable_since)
		reign->unstable_since = peer->now;
	if (reign->unstable_since && peer->now - reign->unstable_since >= STABLE_WITHIN &&
	    reign->wanted <= stream->stable)
		root_want_stable(peer, stream, stream->applied, 0);
	reign->wanted = LESSER(reign->wanted, stream->applied);
	stream->flush_wanted = GREATER(reign->wanted, stream->stable);
	position others[] = {flush_all(peer, stream, charter->shadows, charter->shadow_count),
			     flush_all(peer, stream, reign->proposal.shadows, reign->proposal.shadow_count),
			     flush_all(peer, stream, roster->peers, roster->count)};

	for (size_t i = 0; i < COUNT(others); i++)
		stable = LESSER(stable, others[i]);
	if (roster->count < root_shadows_wanted(peer, stream) &&
	    peer->now - reign->active_since < MUSTER_TIME)
		return;
	if (stable > stream->stable && epoch_of(stable) == stream->epoch)
		declare_stable(peer, stream, stable);
}

/* The roster less those that lack something stable. Returns whether it differs from the charter. */
static bool draft_shadows(struct peer *peer, const struct stream *stream, const struct roster *roster,
			  struct decree *decree)
{
	const struct charter *charter = stream->charter;
	position needed = GREATER(stream->stable, epoch_start(stream->epoch));
	uint32_t kept = 0;

	for (uint32_t i = 0; i < roster->count; i++) {
		peer_id shadow = roster->peers[i];
		bool known = charter_has_shadow(charter, shadow);

		if (known || tree_child(&stream->tree, shadow)->intact >= needed)
			decree->shadows[decree->shadow_count++] = shadow;
		kept += known;
	}
	bool recruits_differ =
		peer->partial_members &&
		recruit_draft(peer, stream, GREATER(charter->policy.shadows, leaving(peer)), decree);

	return recruits_differ || kept < charter->shadow_count || kept < decree->shadow_count;
}

static void revise_shadows(struct peer *peer, struct stream *stream, const struct roster *roster)
{
	struct reign *reign = stream->reign;
	struct decree decree = {.kind = DECREE_SHADOWS, .stream = stream->id, .revision = reign->revision};

	/* A proposal stands until the revision changes, since any copy of it may still be enacted. */
	if (!reign->proposing && draft_shadows(peer, stream, roster, &decree)) {
		reign->proposing = true;
		reign->proposal = decree;
		reign->retry = (struct retry){0};
	}
	if (reign->proposing && council_retry_due(peer, &reign->retry))
		council_propose(peer, &reign->proposal);
}

/* Whether the peer is about as far as this one in all streams, as a root must be to serve others. */
static bool abreast(struct peer *peer, struct reign *reign, peer_id other)
{
	bool refresh = peer->now >= reign->yardstick_due, covered = true;

	if (refresh)
		reign->yardstick_due = peer->now + YARDSTICK_AGE + 2 * contact_of(peer, other)->round_trip;
	EACH_STREAM (peer, stream) {
		if (refresh)
			vector_set(&reign->yardstick, stream->id, stream->applied);
		covered &= vector_get(&contact_of(peer, other)->has, stream->id) >=
			   vector_get(&reign->yardstick, stream->id);
	}
	return covered;
}

static peer_id choose_successor(struct peer *peer, struct stream *stream)
{
	const struct charter *charter = stream->charter;
	peer_id chosen = 0;

	for (uint32_t i = 0; i < charter->shadow_count; i++) {
		peer_id shadow = charter->shadows[i];

		if (!eligible(peer, stream, tree_child(&stream->tree, shadow)) ||
		    !contact_of(peer, shadow)->reigns)
			continue;
		if (shadow == charter->home && abreast(peer, stream->reign, shadow))
			return shadow;
		if (leaving(peer) && !chosen)
			chosen = shadow;
	}
	return !chosen && epoch_full(stream) ? peer->self : chosen;
}

/* The root stops writing, lets its successor apply the rest, and only then asks the council. */
static void hand_over(struct peer *peer, struct stream *stream)
{
	struct reign *reign = stream->reign;

	if (!reign->successor && !reign->proposing && (leaving(peer) || peer->now >= reign->yield_due)) {
		reign->successor = choose_successor(peer, stream);
		reign->yield_since = peer->now;
		reign->retry = (struct retry){0};
	}
	if (!reign->successor)
		return;
	struct child *child = tree_child(&stream->tree, reign->successor);

	reign->yielded |= reign->successor == peer->self || (child && child->applied == stream->applied);
	if (!reign->yielded &&
	    (!child ||
	     (!leaving(peer) &&
	      peer->now - reign->yield_since > DRAIN_TIME + 2 * contact_of(peer, child->peer)->round_trip))) {
		reign->successor = 0;
		reign->yield_due = peer->now + YIELD_RETRY;
		peer->progress++;
	} else if (reign->yielded && council_retry_due(peer, &reign->retry)) {
		council_propose(peer, &(struct decree){.kind = DECREE_HANDOVER,
						       .stream = stream->id,
						       .revision = reign->revision,
						       .peer = reign->successor});
	}
}

static bool may_summon(const struct peer *peer, const struct stream *stream, peer_id other)
{
	return other != peer->self && view_may_keep(peer->view, other) && peer_hears(peer, other) &&
	       !tree_child(&stream->tree, other);
}

static peer_id choose_summoned(const struct peer *peer, const struct stream *stream)
{
	uint32_t wanted = GREATER(root_shadows_wanted(peer, stream), leaving(peer)), seen = 0;
	uint32_t usable = count_natural(peer, stream);
	peer_id chosen = 0;

	if (may_summon(peer, stream, stream->charter->home))
		return stream->charter->home;
	for (uint32_t i = 0; i < stream->charter->recruit_count; i++)
		if (may_summon(peer, stream, stream->charter->recruits[i]))
			return stream->charter->recruits[i];
	for (peer_id other = 1; other <= peer->view->member_count && usable < wanted; other++)
		if (may_summon(peer, stream, other) && !recruit_optional(peer, stream, other) &&
		    vector_get(&contact_of(peer, other)->has, stream->id) >= stream->log.base &&
		    peer_dice(peer, ++seen) == 0)
			chosen = other;
	return chosen;
}

/* Shadows are children of the root, so it calls up from further down those that it needs. */
static void summon(struct peer *peer, struct stream *stream)
{
	struct reign *reign = stream->reign;

	if (peer->now < GREATER(reign->summon_due, reign->active_since + SUMMON_INTERVAL))
		return;
	peer_id chosen = choose_summoned(peer, stream);

	reign->summon_due = peer->now + TICK;
	if (!chosen)
		return;
	reign->summoned = chosen;
	if (chosen == reign->demoted)
		reign->demoted = 0;
	reign->summon_due = peer->now + SUMMON_INTERVAL + 2 * contact_of(peer, chosen)->round_trip;
	route_send(peer, chosen, &(struct message){.kind = MESSAGE_SUMMON, .stream = stream->id});
}

void root_run(struct peer *peer, struct stream *stream)
{
	if (stream->reign && !stream->reign->active)
		take_over(peer, stream);
	if (!root_active(stream))
		return;
	struct roster roster = choose_shadows(peer, stream);

	stabilize(peer, stream, &roster);
	if (!contacts_leased(peer))
		return;
	if (!stream->reign->successor)
		revise_shadows(peer, stream, &roster);
	hand_over(peer, stream);
	summon(peer, stream);
}
