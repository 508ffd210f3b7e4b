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
	if (!stream->root_state)
		return;
	vector_clear(&stream->root_state->declared);
	vector_clear(&stream->root_state->recent_positions);
	vector_clear(&stream->root_state->kept);
	vector_clear(&stream->root_state->marked);
	vector_clear(&stream->root_state->confirming);
	free(stream->root_state->waiters);
	free(stream->root_state);
	stream->root_state = NULL;
}

void root_follow_view(struct peer *peer, struct stream *stream)
{
	const struct stream_config *config = stream->config;

	if (config->root != peer->self || !config->root_session ||
	    config->root_session != peer_session(peer)) {
		if (stream->root_state)
			tree_reset(peer, stream);
		root_resign(stream);
		return;
	}
	if (!stream->root_state) {
		stream->root_state = allocate(sizeof(*stream->root_state));
		stream->root_state->since = peer->now;
		stream->root_state->view = view_version_of(peer->view);
		stream->root_state->revision = config->revision - 1;
	}
	struct root_state *root_state = stream->root_state;

	if (root_state->revision != config->revision) {
		root_state->revision = config->revision;
		root_state->proposal.shadow_count = 0;
		root_state->proposing = root_state->handover_proposed = false;
		root_state->successor = 0;
		for (uint32_t i = 0; i < SHADOWS_MAX; i++)
			root_state->seen[i] = peer->now;
	}
}

bool root_active(const struct stream *stream)
{
	return stream->root_state && stream->root_state->active;
}

static bool epoch_full(const struct stream *stream)
{
	return stream->applied - epoch_start(stream->epoch) == EPOCH_RECORDS_MAX;
}

bool root_unchallenged(const struct peer *peer, const struct stream *stream)
{
	return root_active(stream) && !stream->root_state->successor && lease_valid(peer);
}

bool roots_all_unchallenged(const struct peer *peer)
{
	EACH_STREAM (peer, stream)
		if (root_active(stream) && stream->root_state->successor)
			return false;
	return lease_valid(peer);
}

bool root_in_reach(const struct peer *peer, const struct stream_config *config)
{
	return view_root_present(peer->view, config) && peer_hears(peer, config->root);
}

bool root_may_write(const struct peer *peer, const struct stream *stream)
{
	return root_unchallenged(peer, stream) && !epoch_full(stream);
}

static bool all_have_reported(const struct peer *peer, const struct root_state *root_state)
{
	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		const struct member *member = view_member(peer->view, other);
		const struct contact *contact = contact_of(peer, other);

		if (other != peer->self && member_present(member) && member_in_trees(member) &&
		    !(peer_hears(peer, other) && view_version_reaches(contact->view, root_state->view)) &&
		    peer->now - root_state->since < POLL_TIME + 2 * contact->round_trip)
			return false;
	}
	return true;
}

/* A keeper holds all that is stable. It also gathers what any live peer has beyond that, so that a
 * failover takes back nothing that anyone still running has seen. */
static void take_over(struct peer *peer, struct stream *stream)
{
	struct root_state *root_state = stream->root_state;
	bool gathering = pull_ask(peer, stream) || stream->applied != stream_received(stream);

	/* A catch-up is worth waiting for only if this peer is no true keeper, as after a recovery. */
	if (stream->applied != root_state->gathered ||
	    (gathering && catchup_busy(peer) && stream->claimed > stream->applied)) {
		root_state->gathered = stream->applied;
		root_state->gathered_at = peer->now;
	}
	if (!peer_readable(peer) || !lease_valid(peer) || !quorum_fenced(peer, root_state->view) ||
	    !all_have_reported(peer, root_state) || epoch_of(stream->applied) >= stream->epoch ||
	    (gathering && peer->now - GREATER(root_state->gathered_at, root_state->since) < TAKEOVER_TIME))
		return;
	stream_drop_unapplied(stream);
	stream->gap_at = 0;
	window_reset(&stream->window, &stream->log);
	stream_order(peer, stream, &(struct record){.change.kind = CHANGE_EPOCH}, false);
	root_state->active = true;
	root_state->active_since = peer->now;
	root_want_stable(peer, stream, stream->applied, 0);
	contacts_announce(peer);
	if (stream->config->home != peer->self)
		peer_log(peer, SEVERITY_INFO, "now the root of the files of %s",
			 view_name(peer->view, stream->config->home));
}

static void tell_stable(struct peer *peer, const struct stream *stream, peer_id to)
{
	route_send(peer, to,
		   &(struct message){.kind = MESSAGE_STABLE, .stream = stream->id, .up_to = stream->stable});
}

void root_want_stable(struct peer *peer, struct stream *stream, position at, peer_id asker)
{
	struct root_state *root_state = stream->root_state;

	if (at <= stream->stable) {
		if (asker)
			tell_stable(peer, stream, asker);
		return;
	}
	if (at > root_state->wanted) {
		root_state->wanted = at;
		stream->tree.urgent = true;
		peer->progress++;
	}
	for (uint32_t i = 0; i < root_state->waiter_count && asker; i++) {
		if (root_state->waiters[i].peer == asker) {
			root_state->waiters[i].at = GREATER(root_state->waiters[i].at, at);
			return;
		}
	}
	if (asker) {
		root_state->waiters = reallocate(root_state->waiters, root_state->waiter_count + 1,
						 sizeof(*root_state->waiters));
		root_state->waiters[root_state->waiter_count++] = (struct waiter){asker, at};
	}
}

bool root_keepers_have(struct peer *peer, struct stream *stream, struct stamp stamp)
{
	struct root_state *root_state = stream->root_state;

	if (root_state->mark && root_state->mark <= stream->stable) {
		vector_clear(&root_state->kept);
		root_state->kept = root_state->marked;
		root_state->marked = (struct vector){0};
		root_state->mark = 0;
	}
	if (vector_covers(&root_state->kept, stamp))
		return true;
	if (root_state->mark)
		return false;
	stream_order(peer, stream, &(struct record){.change.kind = CHANGE_MARK}, false);
	root_state->mark = stream->applied;
	EACH_STREAM (peer, other)
		vector_set(&root_state->marked, other->id, other->applied);
	root_want_stable(peer, stream, root_state->mark, 0);
	return false;
}

static void declare_stable(struct peer *peer, struct stream *stream, position stable)
{
	struct root_state *root_state = stream->root_state;

	stream_learn_stable(peer, stream, stable);
	root_state->unstable_since = 0;
	for (uint32_t i = root_state->waiter_count; i-- > 0;) {
		tell_stable(peer, stream, root_state->waiters[i].peer);
		if (root_state->waiters[i].at <= stable)
			root_state->waiters[i] = root_state->waiters[--root_state->waiter_count];
	}
}

static bool leaving(const struct peer *peer)
{
	return view_member(peer->view, peer->self)->state == MEMBER_LEAVING;
}

static bool home_waits(const struct peer *peer, const struct stream *stream)
{
	return stream->config->home != peer->self && view_may_keep(peer->view, stream->config->home);
}

uint32_t root_shadows_wanted(const struct peer *peer, const struct stream *stream)
{
	const struct stream_config *config = stream->config;
	uint32_t others = view_count_possible_keepers(peer->view) - view_may_keep(peer->view, config->root);

	return LESSER(config->policy.shadows, others);
}

static bool eligible(const struct peer *peer, const struct stream *stream, const struct child *child)
{
	return child && child->bounded && view_may_keep(peer->view, child->peer) &&
	       peer->now >= child->barred_until &&
	       child->filled ==
		       (learner_role(peer, stream, child->peer) ? stream->config->revision : FILLED_FOR_GOOD);
}

/* The children that could be shadows with no recruiting. */
static uint32_t count_natural(const struct peer *peer, const struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	uint32_t count = 0;

	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		count += child_usable(peer, child) && member_may_keep(view_member(peer->view, child->peer)) &&
			 !learner_role(peer, stream, child->peer);
	return count;
}

bool root_needs(const struct peer *peer, const struct stream *stream, peer_id other)
{
	const struct stream_config *config = stream->config;
	bool relieves = false;

	if (config_has_shadow(config, other) || config_has_learner(config, other))
		return true;
	for (uint32_t i = 0; i < config->shadow_count; i++)
		relieves |= learner_role(peer, stream, config->shadows[i]);
	return relieves && view_may_keep(peer->view, other) && !learner_role(peer, stream, other) &&
	       count_natural(peer, stream) + !tree_child(&stream->tree, other) <= config->policy.shadows;
}

static bool keeps_up(struct peer *peer, struct stream *stream, uint32_t index)
{
	peer_id shadow = stream->config->shadows[index];
	struct child *child = tree_child(&stream->tree, shadow);
	usec *seen = &stream->root_state->seen[index];

	if (!view_may_keep(peer->view, shadow))
		return leaving(peer) && view_count_possible_keepers(peer->view) == 0 &&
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
	if (other == stream->root_state->demoted && config_has_shadow(stream->config, other))
		return RANK_POOR;
	if (!learner_role(peer, stream, other))
		return RANK_NATURAL;
	return learner_low_on_space(peer, other) ? RANK_POOR : RANK_RECRUITED;
}

/* The shadows that the stream should have: its home, and in each rank those that it has before others. */
static struct roster choose_shadows(struct peer *peer, struct stream *stream)
{
	const struct stream_config *config = stream->config;
	const struct tree *tree = &stream->tree;
	bool home_ready = home_waits(peer, stream) && eligible(peer, stream, tree_child(tree, config->home));
	uint32_t most = GREATER(config->policy.shadows, home_ready || leaving(peer));
	struct roster roster = {0};

	if (home_ready)
		enlist(&roster, most, config->home);
	for (enum rank rank = RANK_NATURAL; rank < RANKS; rank++) {
		for (uint32_t i = 0; i < config->shadow_count; i++)
			if (rank_of(peer, stream, config->shadows[i]) == rank && keeps_up(peer, stream, i))
				enlist(&roster, most, config->shadows[i]);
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
				   .kind = MESSAGE_FLUSH, .stream = stream->id, .up_to = child->flush_asked});
	}
	return least;
}

static void stabilize(struct peer *peer, struct stream *stream, const struct roster *roster)
{
	const struct stream_config *config = stream->config;
	struct root_state *root_state = stream->root_state;
	position stable = stream->durable;

	if (stream->applied > stream->stable && !root_state->unstable_since)
		root_state->unstable_since = peer->now;
	if (root_state->unstable_since && peer->now - root_state->unstable_since >= STABLE_WITHIN &&
	    root_state->wanted <= stream->stable)
		root_want_stable(peer, stream, stream->applied, 0);
	root_state->wanted = LESSER(root_state->wanted, stream->applied);
	stream->flush_wanted = GREATER(root_state->wanted, stream->stable);
	position others[] = {
		flush_all(peer, stream, config->shadows, config->shadow_count),
		flush_all(peer, stream, root_state->proposal.shadows, root_state->proposal.shadow_count),
		flush_all(peer, stream, roster->peers, roster->count)};

	for (size_t i = 0; i < COUNT(others); i++)
		stable = LESSER(stable, others[i]);
	if (roster->count < root_shadows_wanted(peer, stream) &&
	    peer->now - root_state->active_since < MUSTER_TIME)
		return;
	if (stable > stream->stable && epoch_of(stable) == stream->epoch)
		declare_stable(peer, stream, stable);
}

/* The roster less those that lack something stable. Returns whether it differs from the charter. */
static bool draft_shadows(struct peer *peer, const struct stream *stream, const struct roster *roster,
			  struct command *command)
{
	const struct stream_config *config = stream->config;
	position needed = GREATER(stream->stable, epoch_start(stream->epoch));
	uint32_t kept = 0;

	for (uint32_t i = 0; i < roster->count; i++) {
		peer_id shadow = roster->peers[i];
		bool known = config_has_shadow(config, shadow);

		if (known || tree_child(&stream->tree, shadow)->intact >= needed)
			command->shadows[command->shadow_count++] = shadow;
		kept += known;
	}
	bool recruits_differ =
		peer->partial_members &&
		learners_choose(peer, stream, GREATER(config->policy.shadows, leaving(peer)), command);

	return recruits_differ || kept < config->shadow_count || kept < command->shadow_count;
}

static void revise_shadows(struct peer *peer, struct stream *stream, const struct roster *roster)
{
	struct root_state *root_state = stream->root_state;
	struct command command = {
		.kind = COMMAND_SHADOWS, .stream = stream->id, .revision = root_state->revision};

	/* A proposal stands until the revision changes, since any copy of it may still be enacted. */
	if (!root_state->proposing && draft_shadows(peer, stream, roster, &command)) {
		root_state->proposing = true;
		root_state->proposal = command;
		root_state->retry = (struct retry){0};
	}
	if (root_state->proposing && council_retry_due(peer, &root_state->retry))
		council_propose(peer, &root_state->proposal);
}

/* Whether the peer is about as far as this one in all streams, as a root must be to serve others. */
static bool abreast(struct peer *peer, struct root_state *root_state, peer_id other)
{
	bool refresh = peer->now >= root_state->recent_positions_due, covered = true;

	if (refresh)
		root_state->recent_positions_due =
			peer->now + YARDSTICK_AGE + 2 * contact_of(peer, other)->round_trip;
	EACH_STREAM (peer, stream) {
		if (refresh)
			vector_set(&root_state->recent_positions, stream->id, stream->applied);
		covered &= vector_get(&contact_of(peer, other)->has, stream->id) >=
			   vector_get(&root_state->recent_positions, stream->id);
	}
	return covered;
}

static peer_id choose_successor(struct peer *peer, struct stream *stream)
{
	const struct stream_config *config = stream->config;
	peer_id chosen = 0;

	for (uint32_t i = 0; i < config->shadow_count; i++) {
		peer_id shadow = config->shadows[i];

		if (!eligible(peer, stream, tree_child(&stream->tree, shadow)) ||
		    !contact_of(peer, shadow)->root_ready)
			continue;
		if (shadow == config->home && abreast(peer, stream->root_state, shadow))
			return shadow;
		if (leaving(peer) && !chosen)
			chosen = shadow;
	}
	return !chosen && epoch_full(stream) ? peer->self : chosen;
}

/* The root stops writing, lets its successor apply the rest, and only then asks the council. */
static void hand_over(struct peer *peer, struct stream *stream)
{
	struct root_state *root_state = stream->root_state;

	if (!root_state->successor && !root_state->proposing &&
	    (leaving(peer) || peer->now >= root_state->handover_due)) {
		root_state->successor = choose_successor(peer, stream);
		root_state->handover_since = peer->now;
		root_state->retry = (struct retry){0};
	}
	if (!root_state->successor)
		return;
	struct child *child = tree_child(&stream->tree, root_state->successor);

	root_state->handover_proposed |=
		root_state->successor == peer->self || (child && child->applied == stream->applied);
	if (!root_state->handover_proposed &&
	    (!child ||
	     (!leaving(peer) && peer->now - root_state->handover_since >
					DRAIN_TIME + 2 * contact_of(peer, child->peer)->round_trip))) {
		root_state->successor = 0;
		root_state->handover_due = peer->now + YIELD_RETRY;
		peer->progress++;
	} else if (root_state->handover_proposed && council_retry_due(peer, &root_state->retry)) {
		council_propose(peer, &(struct command){.kind = COMMAND_HANDOVER,
							.stream = stream->id,
							.revision = root_state->revision,
							.peer = root_state->successor});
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

	if (may_summon(peer, stream, stream->config->home))
		return stream->config->home;
	for (uint32_t i = 0; i < stream->config->learner_count; i++)
		if (may_summon(peer, stream, stream->config->learners[i]))
			return stream->config->learners[i];
	for (peer_id other = 1; other <= peer->view->member_count && usable < wanted; other++)
		if (may_summon(peer, stream, other) && !learner_role(peer, stream, other) &&
		    vector_get(&contact_of(peer, other)->has, stream->id) >= stream->log.base &&
		    peer_random(peer, ++seen) == 0)
			chosen = other;
	return chosen;
}

/* Shadows are children of the root, so it calls up from further down those that it needs. */
static void summon(struct peer *peer, struct stream *stream)
{
	struct root_state *root_state = stream->root_state;

	if (peer->now < GREATER(root_state->invite_due, root_state->active_since + SUMMON_INTERVAL))
		return;
	peer_id chosen = choose_summoned(peer, stream);

	root_state->invite_due = peer->now + TICK;
	if (!chosen)
		return;
	root_state->invited_child = chosen;
	if (chosen == root_state->demoted)
		root_state->demoted = 0;
	root_state->invite_due = peer->now + SUMMON_INTERVAL + 2 * contact_of(peer, chosen)->round_trip;
	route_send(peer, chosen, &(struct message){.kind = MESSAGE_REPARENT, .stream = stream->id});
}

void root_run(struct peer *peer, struct stream *stream)
{
	if (stream->root_state && !stream->root_state->active)
		take_over(peer, stream);
	if (!root_active(stream))
		return;
	struct roster roster = choose_shadows(peer, stream);

	stabilize(peer, stream, &roster);
	if (!lease_valid(peer))
		return;
	if (!stream->root_state->successor)
		revise_shadows(peer, stream, &roster);
	hand_over(peer, stream);
	summon(peer, stream);
}
