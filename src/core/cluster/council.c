#include "core/cluster/council.h"

#include "core/cluster/leader.h"
#include "core/model/level.h"
#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"
#include "core/raft/raft_disk.h"

#include <errno.h>

#define RETRY MILLISECONDS(250) /* Plus two round trips. */

/* A pledged level follows the view. 0.1.0 refuses a store that has one, and changes nothing in it. */
void council_store_view(const struct cells *cells, const struct view *view, uint32_t known)
{
	uint32_t committed = level_committed(view, known);
	struct wire wire = wire_writer();
	struct view same = *view;
	struct key key;

	wire_view(&wire, &same);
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

const struct view *council_newest_view(const struct peer *peer)
{
	const struct council *council = &peer->council;

	return council->next ? council->next : council->syncing ? council->syncing : peer->view;
}

void council_quit(struct peer *peer)
{
	consensus_close(peer->council.consensus);
	peer->council.consensus = NULL;
	raft_disk_erase(&peer->replica.cells);
}

/* Takes the view over. It is stored at once, in one batch with the erasing of an older council's log. */
static void learn(struct peer *peer, struct view *view)
{
	struct council *council = &peer->council;

	council_store_view(&peer->replica.cells, view, peer->level);
	view_free(council->next);
	council->next = view;
	peer_wake(peer, peer->now);
}

void council_found_anew(struct peer *peer, struct view *view)
{
	council_quit(peer);
	raft_disk_found(&peer->replica.cells, peer->self, view);
	learn(peer, view);
}

static int receive_view(struct peer *peer, peer_id from, struct slice bytes)
{
	struct view *view = view_decode(bytes);

	if (!view)
		return -EPROTO;
	if (view_follows(view, council_newest_view(peer))) {
		if (view->generation != council_newest_view(peer)->generation)
			council_quit(peer);
		learn(peer, view);
		return 0;
	}
	/* A recovery spared this peer, but has undone members or streams that it knows. An edge can forget
	 * them, in one batch with the storing of the view. Any other peer must join anew. */
	if (peer_role(peer)->needs_host && view->level >= LEVEL_2 &&
	    view_recovers(view, council_newest_view(peer), peer->self)) {
		if (council_newest_view(peer) == peer->view) {
			council_store_view(&peer->replica.cells, view, peer->level);
			peer_start_over(peer, view);
			peer->disk->sync(peer->disk);
		} else {
			view_free(view); /* It is asked for again, by when the earlier one is in force. */
		}
		return 0;
	}
	if (view->generation > council_newest_view(peer)->generation &&
	    !member_may_vote(view_member(peer->view, peer->self)))
		peer_hear_removed(peer, from);
	else if (!view_version_reaches(view_version_of(council_newest_view(peer)), view_version_of(view)))
		peer_log(peer, SEVERITY_ERROR, "%s has a view of the volume that does not follow from ours",
			 view_name(peer->view, from));
	view_free(view);
	return 0;
}

void council_send_view(struct peer *peer, peer_id to)
{
	struct buffer *encoded = view_encode(peer->view);

	route_send(peer, to, &(struct message){.kind = MESSAGE_VIEW, .view = buffer_slice(encoded)});
	buffer_unref(encoded);
}

void council_compare(struct peer *peer, peer_id other)
{
	const struct contact *contact = contact_of(peer, other);

	if (view_version_reaches(view_version_of(council_newest_view(peer)), contact->view) ||
	    peer->now < peer->council.view_wanted_due)
		return;
	peer->council.view_wanted_due = peer->now + TICK + contact->round_trip;
	route_send(peer, other, &(struct message){.kind = MESSAGE_GET_VIEW});
}

/* The leader if it is in reach, or else any voter, which may be in reach of it. */
static peer_id way_to_leader(const struct peer *peer, bool direct)
{
	peer_id voter = 0;
	uint32_t voters = 0;

	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		if (other == peer->self || !peer_hears(peer, other))
			continue;
		if (contact_of(peer, other)->leads)
			return other;
		if (!direct && view_member(peer->view, other)->voter && peer_random(peer, ++voters) == 0)
			voter = other;
	}
	return voter;
}

static void pass_on(struct peer *peer, const struct command *command, bool direct)
{
	if (consensus_leads(peer->council.consensus)) {
		consensus_submit(peer->council.consensus, command);
		peer_wake(peer, peer->now);
		return;
	}
	peer_id to = way_to_leader(peer, direct);

	if (to)
		route_send(peer, to,
			   &(struct message){.kind = MESSAGE_PROPOSAL,
					     .proposal = {.command = *command, .forwarded = direct}});
}

bool council_permits(const struct peer *peer, peer_id proposer, const struct command *command)
{
	if (command->kind == COMMAND_LEVEL)
		return false; /* Only the leader can tell that all have pledged. */
	if (!view_member(peer->view, proposer)->read_only)
		return true;
	if (command->kind == COMMAND_START_SESSION || command->kind == COMMAND_MEMBER_STATE ||
	    command->kind == COMMAND_ADDRESSES)
		return command->peer == proposer;
	return command->kind == COMMAND_ADMIT || command->kind == COMMAND_EXPIRE;
}

void council_propose(struct peer *peer, const struct command *command)
{
	pass_on(peer, command, false);
}

bool council_retry_due(struct peer *peer, struct retry *retry)
{
	if (peer->now < retry->due && retry->changes == peer->council.changes)
		return false;
	*retry = (struct retry){peer->now + RETRY + 2 * contacts_voter_round_trip(peer),
				peer->council.changes};
	return true;
}

int council_receive(struct peer *peer, peer_id from, const struct message *message)
{
	struct council *council = &peer->council;

	switch (message->kind) {
	case MESSAGE_GET_VIEW:
		council_send_view(peer, from);
		return 0;
	case MESSAGE_VIEW:
		return receive_view(peer, from, message->view);
	case MESSAGE_PROPOSAL:
		if ((!message->proposal.forwarded || consensus_leads(council->consensus)) &&
		    council_permits(peer, from, &message->proposal.command))
			pass_on(peer, &message->proposal.command, true);
		return 0;
	default:
		return council->consensus ? consensus_receive(council->consensus, from, message) : 0;
	}
}

void council_tick(struct peer *peer)
{
	if (peer->council.consensus)
		consensus_tick(peer->council.consensus, contacts_voter_round_trip(peer));
	leader_run(peer);
}

static void send_ballot(void *peer, peer_id to, struct buffer *ballot)
{
	route_send_encoded(peer, to, LANE_CONTROL, ballot);
}

static void take_part(struct peer *peer)
{
	struct council *council = &peer->council;

	if (!council->consensus && session_may_vote(peer))
		council->consensus =
			consensus_open(peer->world, peer->disk, peer->self, council_newest_view(peer));
	if (!council->consensus)
		return;
	consensus_flush(council->consensus, send_ballot, peer);
	const struct view *state = consensus_state(council->consensus);

	if (state && state->index > council_newest_view(peer)->index &&
	    view_follows(state, council_newest_view(peer)))
		learn(peer, view_copy(state));
	if (council->led != consensus_leads(council->consensus)) {
		council->led = !council->led;
		council->changes++;
		contacts_announce(peer);
	}
}

static void publish(struct peer *peer)
{
	struct council *council = &peer->council;
	bool tell_all = council->led || council->syncing->level > peer->view->level;

	peer_adopt_view(peer, council->syncing);
	council->syncing = NULL;
	council->changes++;
	for (peer_id other = 1; tell_all && other <= peer->view->member_count; other++)
		if (contact_of(peer, other)->linked)
			council_send_view(peer, other);
	leader_run(peer);
}

void council_run(struct peer *peer)
{
	struct council *council = &peer->council;

	if (council->syncing && peer->disk->synced(peer->disk) >= council->ticket)
		publish(peer);
	take_part(peer);
	if (council->next && !council->syncing) {
		council->syncing = council->next;
		council->next = NULL;
		council->ticket = peer->disk->sync(peer->disk);
	}
}
