/* Keeps the table of contacts, and tells which of them are silent. */
#include "core/cluster/contacts.h"

#include "core/proto/message.h"

#include <stdlib.h>

/* A fast contact is suspected after this much silence, plus a round trip. */
#define SUSPECT_AFTER MILLISECONDS(1300)
#define PARTED_AFTER SECONDS(6)    /* A link that has broken is made again in less. */
#define START_ALLOWANCE SECONDS(2) /* Extra time for the links of a new session to come up. */

struct contact *contact_of(const struct contacts *contacts, peer_id other)
{
	return other >= 1 && other <= contacts->count ? &contacts->all[other - 1] : NULL;
}

/* Whether the contact has missed its heartbeats since the given time. Heartbeats can be stuck behind data in
 * a full link, so other traffic counts in their place for up to CONGESTION_MAX, if it came after the next
 * heartbeat was due. */
static bool silent_since(const struct env *env, const struct contact *contact, usec since)
{
	usec allowed = SUSPECT_AFTER + contact->round_trip;

	since = LESSER(GREATER(since, contact->last_traffic - FAST_HEARTBEAT_INTERVAL),
		       since + CONGESTION_MAX);
	return env->now - since >= allowed + 2 * SLOW_HEARTBEAT_INTERVAL ||
	       (contact->fast && env->now - GREATER(since, contact->fast_since) >= allowed);
}

bool contacts_hear(const struct contacts *contacts, peer_id other)
{
	const struct contact *contact = contact_of(contacts, other);

	return other == contacts->env->self ||
	       (contact && contact->heard_at && !silent_since(contacts->env, contact, contact->heard_at));
}

bool contacts_report_hung(const struct contacts *contacts, peer_id other)
{
	const struct contact *contact = contact_of(contacts, other);

	return contact && contact->store.hung &&
	       contacts->env->now - contact->arrived < SUSPECT_AFTER + SLOW_HEARTBEAT_INTERVAL;
}

void contacts_announce(struct contacts *contacts)
{
	contacts->next_round = 0;
	contacts->announcing = true;
	env_wake(contacts->env, contacts->env->now);
}

static void update_peer_lists(struct contacts *contacts)
{
	struct peer_list *voters = &contacts->voters, *linkable = &contacts->linkable;

	*voters = (struct peer_list){
		.ids = reallocate(voters->ids, contacts->env->view->member_count, sizeof(peer_id))};
	*linkable = (struct peer_list){
		.ids = reallocate(linkable->ids, contacts->env->view->member_count, sizeof(peer_id))};
	for (peer_id id = 1; id <= contacts->env->view->member_count; id++) {
		if (view_member(contacts->env->view, id)->voter)
			voters->ids[voters->count++] = id;
		if (id != contacts->env->self && view_may_link(contacts->env->view, contacts->env->self, id))
			linkable->ids[linkable->count++] = id;
	}
}

void contacts_on_view(struct contacts *contacts)
{
	contacts->all = reallocate(contacts->all, contacts->env->view->member_count, sizeof(*contacts->all));
	for (peer_id other = 1; other <= contacts->env->view->member_count; other++) {
		const struct member *member = view_member(contacts->env->view, other);
		struct contact *contact = &contacts->all[other - 1];

		if (other > contacts->count)
			*contact = (struct contact){.fast = true};
		contact->present = member_present(member);
		if (contact->session != member->session) {
			contact->session = member->session;
			contact->suspected = false;
			contact->majority_suspects_since = 0;
			contact->silent_from =
				contacts->env->now + (contacts_hear(contacts, other) ? 0 : START_ALLOWANCE);
		}
	}
	contacts->count = contacts->env->view->member_count;
	update_peer_lists(contacts);

	contacts->next_round = 0;
	env_wake(contacts->env, contacts->env->now);
}

static void forget_route(struct contact *contact)
{
	contact->has_route = false;
	contact->their_sent = contact->heard_at = 0;
	contact->wanted_rate = RATE_SLOW;
	contact->view = (struct view_version){0};
	contact->level = 0;
	vector_clear(&contact->applied);
	vector_clear(&contact->stable);
	vector_clear(&contact->told_applied);
	vector_clear(&contact->told_stable);
}

void contacts_close(struct contacts *contacts)
{
	for (uint32_t i = 0; i < contacts->count; i++) {
		forget_route(&contacts->all[i]);
		buffer_unref(contacts->all[i].suspects);
		buffer_unref(contacts->all[i].unlinked);
		buffer_unref(contacts->all[i].undialables);
		buffer_unref(contacts->all[i].open_orphans);
		vector_clear(&contacts->all[i].unusable);
	}
	free(contacts->all);
	free(contacts->voters.ids);
	free(contacts->linkable.ids);
	ZERO_FROM(contacts, struct contacts, count);
}

void contacts_allow_for_stall(struct contacts *contacts, usec stall)
{
	for (uint32_t i = 0; i < contacts->count; i++) {
		struct contact *contact = &contacts->all[i];

		contact->silent_from += stall;
		contact->last_traffic += stall;
		if (contact->heard_at)
			contact->heard_at += stall;
	}
}

static bool is_up_and_heard(const struct contacts *contacts, peer_id member)
{
	return contacts_hear(contacts, member) &&
	       view_member(contacts->env->view, member)->state == MEMBER_UP;
}

/* Edges are left out, since they need no link but that to their hosts. */
static peer_id first_unlinked(const struct contacts *contacts, peer_id member)
{
	const struct buffer *list = contact_of(contacts, member)->unlinked;
	struct wire wire = wire_reader(list ? buffer_slice(list) : slice_of_text(""));
	peer_id other;

	while (wire.rest.size && view_role(contacts->env->view, member)->listens &&
	       is_up_and_heard(contacts, member)) {
		wire_u32(&wire, &other);
		if (other != member && is_up_and_heard(contacts, other) &&
		    view_role(contacts->env->view, other)->listens)
			return other;
	}
	return 0;
}

void contacts_review_links(struct contacts *contacts)
{
	for (peer_id member = 1; member <= contacts->count; member++) {
		struct contact *contact = contact_of(contacts, member);
		peer_id other = first_unlinked(contacts, member);

		if (other != contact->parted_from)
			contact->parted_since = contacts->env->now;
		contact->parted_from = other;
	}
}

peer_id contacts_parted_from(const struct contacts *contacts, peer_id member)
{
	const struct contact *contact = contact_of(contacts, member);

	return contacts->env->now - contact->parted_since >= PARTED_AFTER ? contact->parted_from : 0;
}

peer_id contacts_undialable_from(const struct contacts *contacts, peer_id member)
{
	if (contact_of(contacts, member)->undialable)
		return contacts->env->self;
	EACH_PEER_IN (contacts->linkable, other)
		if (contacts_hear(contacts, other) &&
		    contact_list_contains(contact_of(contacts, other)->undialables, member))
			return other;
	return 0;
}

void contacts_tick(struct contacts *contacts)
{
	EACH_PEER_IN (contacts->linkable, other) {
		struct contact *contact = contact_of(contacts, other);
		bool suspected = member_present(view_member(contacts->env->view, other)) &&
				 (contacts_report_hung(contacts, other) ||
				  silent_since(contacts->env, contact, contact->silent_from));

		if (suspected && !contact->suspected)
			contacts_announce(contacts);
		contact->suspected = suspected;
	}
}

void contacts_lose_route(struct contacts *contacts, peer_id other)
{
	forget_route(contact_of(contacts, other));
	gossip_forget(contacts->gossip, other);
}

bool contact_list_contains(const struct buffer *list, uint64_t wanted)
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

bool contact_has_link_to(const struct contacts *contacts, peer_id third, peer_id other)
{
	const struct contact *contact = contact_of(contacts, third);

	return view_version_reaches(contact->view, view_version_of(contacts->env->view)) &&
	       !contact_list_contains(contact->unlinked, other);
}

bool contacts_all_have(const struct contacts *contacts, struct stamp stamp)
{
	EACH_PEER_IN (contacts->linkable, other)
		if (view_member(contacts->env->view, other)->state == MEMBER_UP &&
		    view_role(contacts->env->view, other)->has_files &&
		    !vector_covers(&contact_of(contacts, other)->applied, stamp))
			return false;
	return true;
}

uint64_t contacts_to_fetch(const struct contacts *contacts)
{
	uint64_t bytes = 0;

	for (peer_id member = 1; member <= contacts->count; member++) {
		const struct store_report *report = &contact_of(contacts, member)->store;

		if (view_is_fit(contacts->env->view, member) && contacts_hear(contacts, member) &&
		    !report->lost_files)
			bytes += report->to_fetch;
	}
	return bytes;
}

bool contacts_have_open(const struct contacts *contacts, file_id file)
{
	EACH_PEER_IN (contacts->linkable, other)
		if (member_present(view_member(contacts->env->view, other)) &&
		    contact_list_contains(contact_of(contacts, other)->open_orphans, file))
			return true;
	return false;
}

usec contacts_voter_round_trip(const struct contacts *contacts)
{
	usec longest = 0;

	EACH_PEER_IN (contacts->voters, voter)
		longest = GREATER(longest, contact_of(contacts, voter)->round_trip);
	return longest;
}

void contact_mark_unusable(struct contact *contact, stream_id stream)
{
	vector_set(&contact->unusable, stream, vector_get(&contact->applied, stream));
}

void contacts_note_traffic(struct contacts *contacts, peer_id from)
{
	contact_of(contacts, from)->last_traffic = contacts->env->now;
}
