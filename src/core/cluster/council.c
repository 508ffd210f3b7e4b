/* Stores and spreads views, forwards proposals to the leader, and drives Raft. */
#include "core/cluster/council.h"

#include "core/model/level.h"
#include "core/raft/consensus.h"
#include "core/raft/raft_disk.h"

#include <errno.h>

#define PROPOSAL_RETRY MILLISECONDS(250) /* Between repeats of a proposal, plus two round trips. */

/* If this peer commits to a higher level than the view's, that level is stored after the view. Release 0.1.0
 * refuses such a store, and changes nothing in it. */
void council_store_view(const struct cells *cells, const struct view *view, uint32_t known)
{
	uint32_t committed = level_committed(view, known);
	struct wire wire = wire_writer();
	struct view copy = *view;
	struct key key;

	wire_view(&wire, &copy);
	if (committed > view->level)
		wire_u32(&wire, &committed);
	key_start(&key, TAG_VIEW, 0);
	cells_put_wire(cells, &key, &wire);
}

int council_load_view(const struct cells *cells, uint32_t known, struct view **view)
{
	uint32_t committed = 0;
	struct key key;
	struct slice value;

	*view = NULL;
	key_start(&key, TAG_VIEW, 0);
	if (!cells_get(cells, &key, &value))
		return -EUCLEAN;
	if (view_level_of(value) > known)
		return -EPROTONOSUPPORT;
	struct wire wire = wire_reader(value);
	struct view *loaded = allocate(sizeof(*loaded));

	wire_view(&wire, loaded);
	if (wire.rest.size)
		wire_u32(&wire, &committed);
	if (!wire_done(&wire) || committed > known) {
		view_free(loaded);
		return wire_done(&wire) ? -EPROTONOSUPPORT : -EUCLEAN;
	}
	*view = loaded;
	return 0;
}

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
	council_store_view(&council->replica->cells, view, council->env->known_level);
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

static int receive_view(struct council *council, peer_id from, struct slice bytes)
{
	struct view *view = view_decode(bytes);

	if (!view)
		return -EPROTO;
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
			council_store_view(&council->replica->cells, view, council->env->known_level);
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

void council_send_view(struct council *council, peer_id to)
{
	struct buffer *encoded = view_encode(council->env->view);

	route_send(council->routes, to,
		   &(struct message){.kind = MESSAGE_VIEW, .view = buffer_slice(encoded)});
	buffer_unref(encoded);
}

void council_request_newer_view(struct council *council, peer_id other)
{
	const struct contact *contact = contact_of(council->contacts, other);

	if (view_version_reaches(view_version_of(council_newest_view(council)), contact->view) ||
	    council->env->now < council->view_request_due)
		return;
	council->view_request_due = council->env->now + TICK + contact->round_trip;
	route_send(council->routes, other, &(struct message){.kind = MESSAGE_GET_VIEW});
}

/* The leader if this peer hears it, or else a random voter, which may hear the leader. A proposal that is
 * being forwarded goes only to the leader. 0 if there is nobody. */
static peer_id next_hop_to_leader(const struct council *council, bool forwarded)
{
	peer_id voter = 0;
	uint32_t voters = 0;

	for (peer_id other = 1; other <= council->env->view->member_count; other++) {
		if (other == council->env->self || !contacts_hear(council->contacts, other))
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
	if (!view_member(env->view, proposer)->read_only)
		return true;
	if (command->kind == COMMAND_START_SESSION || command->kind == COMMAND_MEMBER_STATE ||
	    command->kind == COMMAND_ADDRESSES || command->kind == COMMAND_CONDITION)
		return command->peer == proposer;
	return command->kind == COMMAND_ADMIT || command->kind == COMMAND_EXPIRE;
}

void council_propose(struct council *council, const struct command *command)
{
	submit_or_forward(council, command, false);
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
		council_send_view(council, from);
		return 0;
	case MESSAGE_VIEW:
		return receive_view(council, from, message->view);
	case MESSAGE_PROPOSAL:
		if ((!message->proposal.forwarded || consensus_leads(council->consensus)) &&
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
	if (!council->consensus && session_may_vote(council->session))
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

bool council_adopt_synced_view(struct council *council)
{
	if (!council->syncing || council->env->disk->synced(council->env->disk) < council->sync_ticket)
		return false;
	bool tell_all = council->was_leader || council->syncing->level > council->env->view->level;

	leases_note_pending(council->leases, council->next);
	council->hooks->adopt(council, council->syncing);
	council->syncing = NULL;
	leases_note_pending(council->leases, council->next);
	council_note_change(council);
	for (peer_id other = 1; tell_all && other <= council->env->view->member_count; other++)
		if (contact_of(council->contacts, other)->has_route)
			council_send_view(council, other);
	return true;
}

void council_note_change(struct council *council)
{
	council->changes++;
}
