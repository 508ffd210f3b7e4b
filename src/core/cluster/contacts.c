#include "core/cluster/contacts.h"

#include "core/cluster/leases.h"
#include "core/peer/peer_state.h"

#include <stdlib.h>

#define SILENCE MILLISECONDS(1300)
#define START_ALLOWANCE SECONDS(2) /* For links to come up. */

struct contact *contact_of(const struct peer *peer, peer_id other)
{
	return other >= 1 && other <= peer->contacts.count ? &peer->contacts.all[other - 1] : NULL;
}

/* Whether it has missed heartbeats that it owed. They can be stuck behind data in a full link, so other
 * traffic stands in for them for a time, if it came after the next one was due. */
static bool silent_since(const struct peer *peer, const struct contact *contact, usec since)
{
	usec allowed = SILENCE + contact->round_trip;

	since = LESSER(GREATER(since, contact->active - BEAT), since + CONGESTION_MAX);
	return peer->now - since >= allowed + 2 * DISTANT_BEAT ||
	       (contact->fast && peer->now - GREATER(since, contact->fast_since) >= allowed);
}

bool peer_hears(const struct peer *peer, peer_id other)
{
	const struct contact *contact = contact_of(peer, other);

	return other == peer->self ||
	       (contact && contact->heard && !silent_since(peer, contact, contact->heard));
}

void contacts_announce(struct peer *peer)
{
	peer->contacts.next_heartbeat = 0;
	peer->contacts.announcing = true;
	peer_wake(peer, peer->now);
}

static void call_rolls(struct peer *peer)
{
	struct peer_list *voters = &peer->contacts.voters, *linkable = &peer->contacts.linkable;

	*voters =
		(struct peer_list){.ids = reallocate(voters->ids, peer->view->member_count, sizeof(peer_id))};
	*linkable = (struct peer_list){
		.ids = reallocate(linkable->ids, peer->view->member_count, sizeof(peer_id))};
	for (peer_id id = 1; id <= peer->view->member_count; id++) {
		if (view_member(peer->view, id)->voter)
			voters->ids[voters->count++] = id;
		if (id != peer->self && view_may_link(peer->view, peer->self, id))
			linkable->ids[linkable->count++] = id;
	}
}

void contacts_follow_view(struct peer *peer)
{
	struct contacts *contacts = &peer->contacts;
	bool starting = contacts->count == 0;

	leases_inherit(peer);
	contacts->all = reallocate(contacts->all, peer->view->member_count, sizeof(*contacts->all));
	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		const struct member *member = view_member(peer->view, other);
		struct contact *contact = &contacts->all[other - 1];

		if (other > contacts->count)
			*contact = (struct contact){.fast = true};
		/* An earlier process may have made a promise just before it died. */
		if (starting && other != peer->self && member_present(member))
			contact->granted_until = peer->now + LEASE;
		contact->present = member_present(member);
		if (contact->session != member->session) {
			contact->session = member->session;
			contact->suspected = false;
			contact->majority_suspects_since = 0;
			contact->silent_from = peer->now + (peer_hears(peer, other) ? 0 : START_ALLOWANCE);
		}
	}
	contacts->count = peer->view->member_count;
	call_rolls(peer);
	gossip_grow(&peer->gossip, contacts->count);
	leases_check_fence(peer);
	lease_renew(peer);
	contacts->next_heartbeat = 0;
	peer_wake(peer, peer->now);
}

static void forget_link(struct contact *contact)
{
	contact->linked = false;
	contact->their_sent = contact->heard = 0;
	contact->rate = RATE_SLOW;
	contact->view = (struct view_version){0};
	contact->level = 0;
	vector_clear(&contact->has);
	vector_clear(&contact->stable);
	vector_clear(&contact->told_applied);
	vector_clear(&contact->told_stable);
}

void contacts_close(struct contacts *contacts)
{
	for (uint32_t i = 0; i < contacts->count; i++) {
		forget_link(&contacts->all[i]);
		buffer_unref(contacts->all[i].suspects);
		buffer_unref(contacts->all[i].unlinked);
		buffer_unref(contacts->all[i].open_orphans);
		vector_clear(&contacts->all[i].unusable);
	}
	free(contacts->all);
	free(contacts->voters.ids);
	free(contacts->linkable.ids);
}

void contacts_allow_for_stall(struct peer *peer, usec stall)
{
	for (uint32_t i = 0; i < peer->contacts.count; i++) {
		struct contact *contact = &peer->contacts.all[i];

		contact->silent_from += stall;
		contact->active += stall;
		if (contact->heard)
			contact->heard += stall;
	}
}

void contacts_tick(struct peer *peer)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	{
		struct contact *contact = contact_of(peer, other);
		bool suspected = member_present(view_member(peer->view, other)) &&
				 silent_since(peer, contact, contact->silent_from);

		if (suspected && !contact->suspected)
			contacts_announce(peer);
		contact->suspected = suspected;
	}
	leases_check_fence(peer);
	lease_renew(peer);
}

void contact_link_down(struct peer *peer, peer_id other)
{
	forget_link(contact_of(peer, other));
	gossip_forget(&peer->gossip, other);
}

bool contact_lists(const struct buffer *list, uint64_t wanted)
{
	struct wire wire = wire_reader(list ? buffer_slice(list) : slice_of_text(""));
	uint64_t number;

	while (wire.rest.size) {
		wire_u64(&wire, &number);
		if (number == wanted)
			return true;
	}
	return false;
}

bool contact_reaches(const struct peer *peer, peer_id third, peer_id other)
{
	const struct contact *contact = contact_of(peer, third);

	return view_version_reaches(contact->view, view_version_of(peer->view)) &&
	       !contact_lists(contact->unlinked, other);
}

bool contacts_all_have(const struct peer *peer, struct stamp stamp)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	if (view_member(peer->view, other)->state == MEMBER_UP && view_role(peer->view, other)->has_files &&
	    !vector_covers(&contact_of(peer, other)->has, stamp))
		return false;
	return true;
}

bool contacts_have_open(const struct peer *peer, file_id file)
{
	EACH_PEER_IN(peer->contacts.linkable, other)
	if (member_present(view_member(peer->view, other)) &&
	    contact_lists(contact_of(peer, other)->open_orphans, file))
		return true;
	return false;
}

usec contacts_voter_round_trip(const struct peer *peer)
{
	usec longest = 0;

	EACH_PEER_IN(peer->contacts.voters, voter)
	longest = GREATER(longest, contact_of(peer, voter)->round_trip);
	return longest;
}
