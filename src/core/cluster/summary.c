/* Sums up the members' heartbeats, and takes in such summaries. */
#include "core/cluster/summary.h"

/* A figure that has changed by one part in this is passed on at once. Smaller changes take turns, one member
 * in each round. */
#define NOTABLE_SHARE 64

static bool differs_notably(uint64_t a, uint64_t b)
{
	return (GREATER(a, b) - LESSER(a, b)) * NOTABLE_SHARE > GREATER(a, b);
}

static bool differs(uint64_t a, uint64_t b)
{
	return a != b;
}

/* Times are left out. They change all the time, and matter only between peers that have a link. */
static bool has_changed(const struct contact *contact, bool (*test)(uint64_t a, uint64_t b))
{
	const struct store_report *is = &contact->store, *was = &contact->summed_store;

	return is->hung != was->hung || is->rebalancing != was->rebalancing ||
	       is->lost_files != was->lost_files || is->margin != was->margin ||
	       test(contact->room - LESSER(contact->room, is->margin),
		    contact->summed_room - LESSER(contact->summed_room, is->margin)) ||
	       test(is->capacity / MIB, was->capacity / MIB) || test(is->reclaimable, was->reclaimable) ||
	       test(is->volume_bytes, was->volume_bytes) || test(is->volume_files, was->volume_files) ||
	       test(is->to_fetch, was->to_fetch);
}

static void review_report(struct summary *summary, struct contact *contact)
{
	usec interval = FAST_HEARTBEAT_INTERVAL * (usec)summary->contacts->members.count;

	if (!contact->store.margin ||
	    !has_changed(contact,
			 summary->env->now - contact->summed_at >= interval ? differs : differs_notably))
		return;
	contact->summed_store = contact->store;
	contact->summed_room = contact->room;
	contact->summed_at = summary->env->now;
	contact->report_serial = ++summary->last_serial;
}

static void sum_up_members(struct summary *summary)
{
	const struct view *view = summary->env->view;
	struct wire orphans = wire_writer();

	for (stream_id id = view->stream_count; id > 0; id--)
		vector_set(&summary->everywhere, id, UINT64_MAX);
	EACH_PEER_IN (summary->contacts->members, other) {
		const struct contact *contact = contact_of(summary->contacts, other);

		if (contact->present && contact->open_orphans &&
		    orphans.out->size + contact->open_orphans->size <= ORPHAN_BYTES_MAX)
			wire_bytes(&orphans, contact->open_orphans->data, contact->open_orphans->size);
		if (view_member(view, other)->state == MEMBER_UP && view_role(view, other)->has_files)
			contact_lower_to_progress(contact, &summary->everywhere);
	}
	buffer_unref(summary->open_orphans);
	summary->open_orphans = wire_finish(&orphans);
}

void summary_review(struct summary *summary)
{
	struct contacts *contacts = summary->contacts;

	if (summary->env->view->level < LEVEL_2)
		return;
	EACH_PEER_IN (contacts->members, other)
		review_report(summary, contact_of(contacts, other));
	if (!contacts->is_edge)
		review_report(summary, contact_of(contacts, summary->env->self));
	if (contacts->large && view_member(summary->env->view, summary->env->self)->voter)
		sum_up_members(summary);
	else
		summary_close(summary);
}

static void wire_member_report(struct wire *wire, peer_id *member, uint64_t *room, struct store_report *store)
{
	wire_u32(wire, member);
	wire_u64(wire, room);
	wire_store_report(wire, store);
	wire_require(wire, *room <= SPACE_MAX);
}

static void compose_report(struct summary *summary, const struct contact *to, peer_id member,
			   struct wire *wire)
{
	struct contact *contact = contact_of(summary->contacts, member);

	if (contact->report_serial > to->told_serial && member != to->id)
		wire_member_report(wire, &member, &(uint64_t){LESSER(contact->summed_room, SPACE_MAX)},
				   &contact->summed_store);
}

/* A summary is whether it speaks for all members, their positions and their orphans, and then the reports. */
void summary_compose(struct summary *summary, struct contact *to, struct wire *wire)
{
	bool to_edge = view_is_edge(summary->env->view, to->id), of_all = summary->open_orphans && !to_edge;

	if (!to_edge && !summary->contacts->large)
		return;
	wire_bool(wire, &(bool){of_all});
	if (of_all) {
		struct buffer *stamps = vector_encode_changes(&summary->everywhere, &to->told_everywhere);

		wire_slice(wire, &(struct slice){stamps->data, stamps->size}, MESSAGE_MAX);
		wire_slice(wire, &(struct slice){summary->open_orphans->data, summary->open_orphans->size},
			   MESSAGE_MAX);
		buffer_unref(stamps);
	}
	if (to->told_serial == summary->last_serial)
		return;
	EACH_PEER_IN (summary->contacts->members, other)
		compose_report(summary, to, other, wire);
	/* The receiver can use the reports only of members that its view has. */
	if (view_version_reaches(to->view, view_version_for_edges(summary->env->view)))
		to->told_serial = summary->last_serial;
}

static void take_report(struct summary *summary, peer_id member, uint64_t room,
			const struct store_report *store)
{
	struct contact *contact =
		member <= summary->contacts->count ? contact_of(summary->contacts, member) : NULL;

	if (!contact || contacts_hear(summary->contacts, member) ||
	    contacts_hung_by_own_word(summary->contacts, contact))
		return;
	contact->room = room;
	contact->store = *store;
	contact->arrived = GREATER(contact->arrived, 1);
	/* Until it is measured, a member is taken to be as far away as the voters. */
	if (!contact->least_round_trip)
		contact->least_round_trip = contact->last_round_trip = contact->round_trip =
			contacts_voter_round_trip(summary->contacts);
}

bool summary_receive(struct summary *summary, struct contact *from, struct slice bytes)
{
	struct wire wire = wire_reader(bytes);

	from->speaks_for_all = false;
	if (!bytes.size)
		return true;
	wire_bool(&wire, &from->speaks_for_all);
	if (from->speaks_for_all) {
		struct slice stamps, orphans;

		wire_slice(&wire, &stamps, MESSAGE_MAX);
		wire_slice(&wire, &orphans, MESSAGE_MAX);
		vector_apply_changes(&from->everywhere, stamps);
		contact_store_list(&from->all_open_orphans, orphans);
	}
	while (wire.rest.size && !wire.failed) {
		struct store_report store = {0};
		uint64_t room;
		peer_id member;

		wire_member_report(&wire, &member, &room, &store);
		if (!wire.failed)
			take_report(summary, member, room, &store);
	}
	return !wire.failed;
}

void summary_close(struct summary *summary)
{
	vector_clear(&summary->everywhere);
	buffer_unref(summary->open_orphans);
	summary->open_orphans = NULL;
}
