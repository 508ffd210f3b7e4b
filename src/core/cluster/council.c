/* Stores and spreads views, forwards proposals to the leader, and drives Raft. */
#include "core/cluster/council.h"

#include "core/cluster/view_store.h"
#include "core/model/view_encoding.h"
#include "core/raft/consensus.h"
#include "core/raft/raft_disk.h"

#include <errno.h>

#define PROPOSAL_RETRY MILLISECONDS(250) /* Between repeats of a proposal, plus two round trips. */
#define ATTEND_TIME SECONDS(1)

void council_close(struct council *council)
{
	consensus_close(council->consensus);
	view_free(council->syncing);
	view_free(council->next);
}

const struct view *council_newest_view(const struct council *council)
{
	return council->next ? council->next : council->syncing ? council->syncing : council->env->view;
}

void council_quit(struct council *council)
{
	consensus_close(council->consensus);
	council->consensus = NULL;
	raft_disk_erase(&council->replica->cells);
}

/* Takes ownership of the view. It is stored at once, so that it is in the same batch as the erasing of an
 * older council's log. */
static void learn_view(struct council *council, struct view *view)
{
	view_store(&council->replica->cells, view, council_newest_view(council), council->env->known_level);
	view_free(council->next);
	council->next = view;
	leases_note_pending(council->leases, view);
	env_wake(council->env, council->env->now);
}

void council_bootstrap(struct council *council, struct view *view)
{
	council_quit(council);
	raft_disk_bootstrap(&council->replica->cells, council->env->self, view);
	learn_view(council, view);
}

/* An edge keeps only its own entry of the roster. Another edge cannot send it that, and a member no longer
 * does once it is removed. */
static void keep_own_entry(const struct council *council, struct view *view)
{
	const struct view *old = council_newest_view(council);
	peer_id self = council->env->self;
	struct roster own =
		roster_excerpt(roster_find(&view->roster, self) ? &view->roster : &old->roster, self);

	if (!own.count && !view_is_edge(old, self)) {
		const struct member *member = view_member(old, self);
		struct roster_entry entry = {
			.id = self, .state = MEMBER_DOWN, .read_only = member->read_only};

		memcpy(entry.name, member->profile.name, sizeof(entry.name));
		memcpy(entry.key, member->profile.key, sizeof(entry.key));
		roster_put(&own, entry, view->index);
	}
	roster_clear(&view->roster);
	view->roster = own;
}

static int take_view(struct council *council, peer_id from, struct view *view)
{
	if (council->env->role->needs_host && view->level >= LEVEL_2) {
		keep_own_entry(council, view);
	} else if (view_is_edge(view, from)) {
		view_free(view);
		return 0;
	}
	if (view_descends_from(view, council_newest_view(council))) {
		if (view->generation != council_newest_view(council)->generation)
			council_quit(council);
		learn_view(council, view);
		return 0;
	}
	/* A recovery has kept this peer as a member, but has undone members or streams that it knows. An edge
	 * can forget them, in the same batch that stores the view. Any other peer must join anew. */
	if (council->env->role->needs_host && view->level >= LEVEL_2 &&
	    view_recovers(view, council_newest_view(council), council->env->self)) {
		if (council_newest_view(council) == council->env->view) {
			view_store(&council->replica->cells, view, council->env->view,
				   council->env->known_level);
			council->hooks->start_over(council, view);
			council->env->disk->sync(council->env->disk);
		} else {
			view_free(view); /* It is fetched again once the pending view is in force. */
		}
		return 0;
	}
	if (view->generation > council_newest_view(council)->generation &&
	    !member_may_vote(view_member(council->env->view, council->env->self)))
		session_hear_removed(council->session, from);
	else if (!view_version_reaches(view_version_of(council_newest_view(council)), view_version_of(view)))
		env_log(council->env, SEVERITY_ERROR,
			"%s has a view of the volume that does not follow from ours",
			view_name(council->env->view, from));
	view_free(view);
	return 0;
}

static int receive_view(struct council *council, peer_id from, const struct message *message)
{
	struct view *view = message->kind == MESSAGE_VIEW ? view_decode(message->view) : NULL;
	int error = message->kind == MESSAGE_VIEW
			    ? (view ? 0 : -EPROTO)
			    : view_apply_delta(council_newest_view(council), message->view, &view);

	if (error)
		return error == -EAGAIN ? 0 : error;
	return take_view(council, from, view);
}

/* `since` is a view of level 2 or above that `to` has, or is zero. An edge's view is of no use to a
 * member. */
static void send_view(struct council *council, peer_id to, struct view_version since)
{
	const struct view *view = council->env->view;
	bool to_edge = view_takes_excerpt(view, to),
	     delta = since.index && since.generation == view->generation;

	if ((council->contacts->is_edge && !to_edge) || (delta && since.index >= view->index))
		return;
	struct buffer *encoded =
		delta ? view_encode_delta(view, since.index, to_edge ? to : 0) : view_encode_for(view, to);

	route_send(council->routes, to,
		   &(struct message){.kind = delta ? MESSAGE_DELTA : MESSAGE_VIEW,
				     .view = buffer_slice(encoded)});
	buffer_unref(encoded);
}

void council_send_view(struct council *council, peer_id to)
{
	const struct contact *contact = contact_of(council->contacts, to);

	send_view(council, to, contact->view_level >= LEVEL_2 ? contact->view : (struct view_version){0});
}

void council_attend(struct council *council)
{
	if (!council->contacts->is_edge)
		return;
	bool attended = neighbours_need_lease(council->neighbours);

	council->neighbours->council_needed_until = council->env->now + ATTEND_TIME;
	if (!attended)
		neighbours_choose_links(council->neighbours);
}

bool council_view_is_latest(const struct council *council)
{
	uint32_t heard = 0;

	EACH_PEER_IN (council->contacts->voters, voter) {
		if (!contacts_hear(council->contacts, voter))
			continue;
		if (!view_version_reaches(view_version_of(council->env->view),
					  contact_of(council->contacts, voter)->view))
			return false;
		heard++;
	}
	return 2 * heard > council->contacts->voters.count;
}

/* An idle edge takes only the views that change something for it, and from another edge only if that is its
 * host. */
static struct view_version version_to_take(const struct council *council, const struct contact *contact)
{
	bool from_edge = view_is_edge(council->env->view, contact->id);

	if (from_edge && (!council->contacts->is_edge || contact->id != council->contacts->upstream))
		return (struct view_version){0};
	if (council->contacts->is_edge && (from_edge || !neighbours_need_lease(council->neighbours)))
		return (struct view_version){contact->view.generation, contact->edge_index};
	return contact->view;
}

void council_request_newer_view(struct council *council, peer_id other)
{
	const struct contact *contact = contact_of(council->contacts, other);
	const struct view *newest = council_newest_view(council);

	if (view_version_reaches(view_version_of(newest), version_to_take(council, contact)) ||
	    council->env->now < council->view_request_due)
		return;
	council->view_request_due = council->env->now + TICK + contact->round_trip;
	route_send(council->routes, other,
		   &(struct message){.kind = newest->level >= LEVEL_2 && contact->view_level == newest->level
						     ? MESSAGE_GET_DELTA
						     : MESSAGE_GET_VIEW,
				     .since = view_version_of(newest)});
}

/* The leader if this peer hears it, or else a random voter, which may hear the leader. A proposal that is
 * being forwarded goes only to the leader. 0 if there is nobody. */
static peer_id next_hop_to_leader(const struct council *council, bool forwarded)
{
	peer_id voter = 0;
	uint32_t voters = 0;

	EACH_PEER_IN (council->contacts->active, other) {
		if (!contacts_hear(council->contacts, other))
			continue;
		if (contact_of(council->contacts, other)->leads)
			return other;
		if (!forwarded && view_member(council->env->view, other)->voter &&
		    env_random(council->env, ++voters) == 0)
			voter = other;
	}
	return voter;
}

static void submit_or_forward(struct council *council, const struct command *command, bool forwarded)
{
	if (consensus_leads(council->consensus)) {
		consensus_submit(council->consensus, command);
		env_wake(council->env, council->env->now);
		return;
	}
	peer_id to = next_hop_to_leader(council, forwarded);

	if (to)
		route_send(council->routes, to,
			   &(struct message){.kind = MESSAGE_PROPOSAL,
					     .proposal = {.command = *command, .forwarded = forwarded}});
}

bool council_permits(const struct env *env, peer_id proposer, const struct command *command)
{
	if (command->kind == COMMAND_LEVEL)
		return false; /* Only the leader can tell that all members have committed to it. */
	if (command->kind == COMMAND_RENEW_CERTIFICATES)
		return false;
	if (command->kind == COMMAND_EDGE_STATES)
		return !view_is_edge(env->view, proposer) &&
		       (command->peer == proposer || !view_is_read_only(env->view, proposer));
	if (!view_is_read_only(env->view, proposer))
		return true;
	if (command->kind == COMMAND_START_SESSION || command->kind == COMMAND_MEMBER_STATE ||
	    command->kind == COMMAND_ADDRESSES || command->kind == COMMAND_CONDITION ||
	    command->kind == COMMAND_EDGE_LEAVES)
		return command->peer == proposer;
	return command->kind == COMMAND_ADMIT || command->kind == COMMAND_EXPIRE;
}

void council_propose(struct council *council, const struct command *command)
{
	council_attend(council);
	submit_or_forward(council, command, false);
}

void council_propose_edges(struct council *council, struct command *command)
{
	command->kind = COMMAND_EDGE_STATES;
	command->index = council->env->view->index;
	if (command->edge_count)
		council_propose(council, command);
	command->edge_count = 0;
}

void council_add_edge(struct council *council, struct command *command, peer_id member, peer_id edge)
{
	if (command->edge_count == COMMAND_EDGES_MAX || command->peer != member)
		council_propose_edges(council, command);
	command->peer = member;
	command->edges[command->edge_count++] = edge;
}

bool council_retry_due(struct council *council, struct retry *retry)
{
	if (council->env->now < retry->due && retry->changes == council->changes)
		return false;
	*retry = (struct retry){council->env->now + PROPOSAL_RETRY +
					2 * contacts_voter_round_trip(council->contacts),
				council->changes};
	return true;
}

/* A leader with a hung disk can decide nothing, and must fall silent so that another is elected. */
static bool takes_part(const struct council *council)
{
	return council->consensus && !council->disk_monitor->withdrawn;
}

int council_receive(struct council *council, peer_id from, const struct message *message)
{
	switch (message->kind) {
	case MESSAGE_GET_VIEW:
	case MESSAGE_GET_DELTA:
		send_view(council, from,
			  message->kind == MESSAGE_GET_DELTA && council->env->view->level >= LEVEL_2
				  ? message->since
				  : (struct view_version){0});
		return 0;
	case MESSAGE_VIEW:
	case MESSAGE_DELTA:
		return receive_view(council, from, message);
	case MESSAGE_PROPOSAL:
		if (!council->contacts->is_edge &&
		    (!message->proposal.forwarded || consensus_leads(council->consensus)) &&
		    council_permits(council->env, from, &message->proposal.command))
			submit_or_forward(council, &message->proposal.command, true);
		return 0;
	default:
		return takes_part(council) ? consensus_receive(council->consensus, from, message) : 0;
	}
}

void council_tick(struct council *council)
{
	if (takes_part(council))
		consensus_tick(council->consensus, contacts_voter_round_trip(council->contacts));
}

static void send_raft_message(void *routes, peer_id to, struct buffer *message)
{
	route_send_encoded(routes, to, LANE_CONTROL, message);
}

static void run_consensus(struct council *council)
{
	if (council->contacts->is_edge && council->consensus)
		council_quit(council);
	if (!council->consensus && session_may_vote(council->session) && !council->contacts->is_edge)
		council->consensus = consensus_open(council->env->world, council->env->disk,
						    council->env->self, council_newest_view(council));
	if (!takes_part(council))
		return;
	consensus_flush(council->consensus, send_raft_message, council->routes);
	const struct view *state = consensus_state(council->consensus);

	if (state && state->index > council_newest_view(council)->index &&
	    view_descends_from(state, council_newest_view(council)))
		learn_view(council, view_copy(state));
	if (council->was_leader != consensus_leads(council->consensus)) {
		council->was_leader = !council->was_leader;
		council->changes++;
		contacts_announce(council->contacts);
	}
}

void council_run(struct council *council)
{
	run_consensus(council);
	if (council->next && !council->syncing) {
		council->syncing = council->next;
		council->next = NULL;
		council->sync_ticket = council->env->disk->sync(council->env->disk);
	}
}

/* The leader tells the members, and the edges that deal with the council. A host tells its edges what is for
 * them. All others learn of the view from heartbeats. */
static bool is_to_be_told(const struct council *council, const struct contact *contact, bool tell_all,
			  bool for_edges)
{
	if (!contact->has_route)
		return false;
	if (!view_is_edge(council->env->view, contact->id) || contact->view_level == LEVEL_1)
		return tell_all;
	return (tell_all && contact->attends) || (for_edges && contact->wants_pulse);
}

bool council_adopt_synced_view(struct council *council)
{
	if (!council->syncing || council->env->disk->synced(council->env->disk) < council->sync_ticket)
		return false;
	bool tell_all = council->was_leader || council->syncing->level > council->env->view->level;

	bool for_edges = !view_version_reaches(view_version_of(council->env->view),
					       view_version_for_edges(council->syncing));

	leases_note_pending(council->leases, council->next);
	council->hooks->adopt(council, council->syncing);
	council->syncing = NULL;
	leases_note_pending(council->leases, council->next);
	council_note_change(council);
	EACH_PEER_IN (council->contacts->active, other)
		if (is_to_be_told(council, contact_of(council->contacts, other), tell_all, for_edges))
			council_send_view(council, other);
	return true;
}

void council_note_change(struct council *council)
{
	council->changes++;
}
