/* Keeps the table of contacts, and tells which of them are silent. */
#include "core/cluster/contacts.h"

#include "core/proto/message.h"

#include <assert.h>
#include <stdlib.h>

/* A fast contact is suspected after this much silence, plus a round trip. */
#define SUSPECT_AFTER MILLISECONDS(1300)
#define PARTED_AFTER SECONDS(6) /* A link that has broken is made again in less. */
/* A route on demand has this long to open, plus some round trips. */
#define OPENING_TIME SECONDS(2)
/* A contact that has failed and is no longer wanted is put to rest after this long. An edge's is dropped. */
#define IDLE_TIME SECONDS(5)
#define START_ALLOWANCE SECONDS(2) /* Extra time for the links of a new session to come up. */

struct contact *contacts_find(const struct contacts *contacts, peer_id other)
{
	struct contact *contact = NULL;

	if (other >= 1 && other <= contacts->count)
		return &contacts->all[other - 1];
	HASH_FIND(hh, contacts->edges, &other, sizeof(other), contact);
	return contact;
}

struct contact *contact_of(const struct contacts *contacts, peer_id other)
{
	struct contact *contact = contacts_find(contacts, other);

	if (contact || other <= MEMBERS_MAX || contacts->env->view->level < LEVEL_2)
		return contact;
	struct contacts *table = (struct contacts *)contacts;

	contact = allocate(sizeof(*contact));
	*contact = (struct contact){.id = other, .fast = true, .idle_since = contacts->env->now};
	HASH_ADD(hh, table->edges, id, sizeof(other), contact);
	return contact;
}

void contacts_activate(struct contacts *contacts, struct contact *contact)
{
	struct peer_list *active = &contacts->active;

	if (contact->reach == REACH_RESTING) {
		contact->reach = REACH_OPENING;
		contact->opening_until = contacts->env->now + OPENING_TIME + 8 * contact->round_trip;
		contact->silent_from = GREATER(contact->silent_from, contacts->env->now + START_ALLOWANCE);
		contact->route.due = contacts->env->now + OPENING_TIME / 2;
	}
	if (contact->active)
		return;
	contact->active = true;
	active->ids = reallocate(active->ids, active->count + 1, sizeof(peer_id));
	active->ids[active->count++] = contact->id;
	contacts->links_wanted++;
}

void contacts_want(struct contacts *contacts, peer_id other, usec time)
{
	struct contact *contact = other == contacts->env->self ? NULL : contact_of(contacts, other);

	if (!contact || (contact->wanted_until >= contacts->env->now + time && contact->active))
		return;
	if (view_member(contacts->env->view, other)->state == MEMBER_REMOVED ||
	    (contacts->env->view->level < LEVEL_2 &&
	     !view_may_link(contacts->env->view, contacts->env->self, other)))
		return;
	contact->wanted_until = GREATER(contact->wanted_until, contacts->env->now + time);
	contacts_activate(contacts, contact);
}

void contacts_want_members(struct contacts *contacts, usec time)
{
	EACH_PEER_IN (contacts->members, other)
		if (contact_of(contacts, other)->present)
			contacts_want(contacts, other, time);
}

/* Between members, a route that has failed is tried until it works, so that the other learns of the loss. */
bool contact_wanted(const struct contacts *contacts, const struct contact *contact)
{
	return contact->standing || contacts->env->now < contact->wanted_until ||
	       (!contacts->is_edge && contact->present && !view_is_edge(contacts->env->view, contact->id) &&
		!contacts_hear(contacts, contact->id) && contact->reach != REACH_RESTING);
}

bool contacts_opening(const struct contacts *contacts, peer_id other)
{
	const struct contact *contact = contacts_find(contacts, other);

	return contact && contacts->env->now < contact->opening_until;
}

bool contacts_reach(const struct contacts *contacts, peer_id other)
{
	const struct contact *contact = contacts_find(contacts, other);

	if (contacts_hear(contacts, other))
		return true;
	/* A member does not dial edges. */
	if (view_is_edge(contacts->env->view, other) ? !contacts->is_edge : !contact || !contact->present)
		return false;
	return !contact || (!contact->store.hung &&
			    (contact->reach == REACH_RESTING || contacts->env->now < contact->opening_until));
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
	const struct contact *contact = contacts_find(contacts, other);

	return other == contacts->env->self ||
	       (contact && contact->heard_at && !silent_since(contacts->env, contact, contact->heard_at));
}

bool contacts_hung_by_own_word(const struct contacts *contacts, const struct contact *contact)
{
	return contact->store.hung &&
	       contacts->env->now - contact->arrived < SUSPECT_AFTER + SLOW_HEARTBEAT_INTERVAL;
}

bool contacts_report_hung(const struct contacts *contacts, peer_id other)
{
	const struct contact *contact = contacts_find(contacts, other);

	return contact && (contacts_hung_by_own_word(contacts, contact) ||
			   (contact->store.hung && contact->reach == REACH_RESTING));
}

void contacts_announce(struct contacts *contacts)
{
	contacts->next_round = 0;
	contacts->announcing = true;
	env_wake(contacts->env, contacts->env->now);
}

void contacts_hasten(struct contacts *contacts, peer_id other)
{
	contact_of(contacts, other)->heartbeat_due = 0;
	contacts->heartbeats_due = true;
}

static void update_peer_lists(struct contacts *contacts)
{
	const struct view *view = contacts->env->view;
	struct peer_list *voters = &contacts->voters, *members = &contacts->members;

	*voters = (struct peer_list){.ids = reallocate(voters->ids, view->member_count, sizeof(peer_id))};
	*members = (struct peer_list){.ids = reallocate(members->ids, view->member_count, sizeof(peer_id))};
	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);

		if (member->voter)
			voters->ids[voters->count++] = id;
		if (id != contacts->env->self && member->state != MEMBER_REMOVED && !view_is_edge(view, id) &&
		    view_may_link(view, contacts->env->self, id))
			members->ids[members->count++] = id;
	}
}

static void follow_presence(struct contacts *contacts, struct contact *contact)
{
	struct presence presence = view_presence(contacts->env->view, contact->id);

	contact->present = presence.state == MEMBER_UP || presence.state == MEMBER_LEAVING;
	contact->has_duties = false;
	if (contact->session == presence.session)
		return;
	contact->session = presence.session;
	contact->suspected = false;
	contact->majority_suspects_since = 0;
	contact->silent_from =
		contacts->env->now + (contacts_hear(contacts, contact->id) ? 0 : START_ALLOWANCE);
}

static void note_duties(struct contacts *contacts, const struct stream_config *config)
{
	contact_of(contacts, config->home)->has_duties = contact_of(contacts, config->root)->has_duties =
		true;
	for (uint32_t i = 0; i < config->shadow_count; i++)
		contact_of(contacts, config->shadows[i])->has_duties = true;
	for (uint32_t i = 0; i < config->learner_count; i++)
		contact_of(contacts, config->learners[i])->has_duties = true;
}

static bool has_edges_adrift(const struct contacts *contacts)
{
	const struct view *view = contacts->env->view;
	bool all_present = true;

	for (uint32_t i = 0; i < view->member_count; i++)
		all_present &= member_present(&view->members[i]) || !member_in_trees(&view->members[i]);
	if (all_present || contacts->is_edge)
		return false;
	EACH_EDGE (&view->roster, entry)
		if (entry->state == MEMBER_UP &&
		    !view_session_current(view, entry->member, view_presence(view, entry->member).session))
			return true;
	return false;
}

void contacts_on_view(struct contacts *contacts)
{
	const struct view *view = contacts->env->view;

	contacts->is_edge = view_is_edge(view, contacts->env->self);
	contacts->large = view_is_large(view);
	contacts->all = reallocate(contacts->all, view->member_count, sizeof(*contacts->all));
	for (; contacts->count < view->member_count; contacts->count++)
		contacts->all[contacts->count] = (struct contact){
			.id = contacts->count + 1,
			.fast = true,
			.reach = contacts->is_edge || contacts->large ? REACH_RESTING : REACH_TRIED};
	for (uint32_t i = 0; i < view->edge_session_count && view_member(view, contacts->env->self)->voter;
	     i++)
		contact_of(contacts, view->edge_sessions[i].edge);
	for (uint32_t i = 0; i < contacts->count; i++)
		follow_presence(contacts, &contacts->all[i]);
	for (struct contact *edge = contacts->edges; edge; edge = edge->hh.next)
		follow_presence(contacts, edge);
	for (uint32_t i = 0; i < view->stream_count; i++)
		if (!view->streams[i].retired)
			note_duties(contacts, &view->streams[i]);
	update_peer_lists(contacts);
	contacts->edges_adrift = has_edges_adrift(contacts);
	contacts->next_round = 0;
	env_wake(contacts->env, contacts->env->now);
}

static void forget_route(struct contact *contact)
{
	struct vector *vectors[] = {&contact->applied,        &contact->told_applied, &contact->stable,
				    &contact->told_stable,    &contact->below,        &contact->told_below,
				    &contact->heads,          &contact->told_heads,   &contact->everywhere,
				    &contact->told_everywhere};

	contact->has_route = contact->may_rest = contact->wants_pulse = contact->speaks_for_all = false;
	contact->their_sent = contact->heard_at = 0;
	contact->wanted_rate = RATE_SLOW;
	contact->view = (struct view_version){0};
	contact->level = contact->view_level = 0;
	contact->edge_index = contact->told_serial = 0;
	contact->messages_sent = contact->messages_confirmed = contact->messages_received = 0;
	for (size_t i = 0; i < COUNT(vectors); i++)
		vector_clear(vectors[i]);
}

void contact_drop_held(struct contact *contact)
{
	struct route *route = &contact->route;

	while (route->held_count)
		buffer_unref(route->held[--route->held_count].bytes);
	free(route->held);
	route->held = NULL;
	route->held_bytes = 0;
}

static void clear_contact(struct contact *contact)
{
	forget_route(contact);
	contact_drop_held(contact);
	buffer_unref(contact->suspects);
	buffer_unref(contact->unlinked);
	buffer_unref(contact->undialables);
	buffer_unref(contact->open_orphans);
	buffer_unref(contact->all_open_orphans);
	vector_clear(&contact->unusable);
}

static void drop_edge(struct contacts *contacts, struct contact *edge)
{
	assert(contacts->edges && (edge == contacts->edges) == !edge->hh.prev);
	HASH_DEL(contacts->edges, edge);
	clear_contact(edge);
	free(edge);
}

void contacts_close(struct contacts *contacts)
{
	for (uint32_t i = 0; i < contacts->count; i++)
		clear_contact(&contacts->all[i]);
	while (contacts->edges)
		drop_edge(contacts, contacts->edges);
	free(contacts->all);
	free(contacts->voters.ids);
	free(contacts->members.ids);
	free(contacts->active.ids);
	ZERO_FROM(contacts, struct contacts, count);
}

void contacts_allow_for_stall(struct contacts *contacts, usec stall)
{
	EACH_PEER_IN (contacts->active, other) {
		struct contact *contact = contact_of(contacts, other);

		contact->silent_from += stall;
		contact->last_traffic += stall;
		contact->opening_until += contact->opening_until ? stall : 0;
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

		if (!contact->unlinked && !contact->parted_from)
			continue;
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
	EACH_PEER_IN (contacts->active, other)
		if (contacts_hear(contacts, other) &&
		    contact_list_contains(contact_of(contacts, other)->undialables, member))
			return other;
	return 0;
}

static bool is_idle(const struct contacts *contacts, const struct contact *contact)
{
	return !contact->active && contacts->env->now - contact->idle_since >= IDLE_TIME;
}

/* What an edge has reported counts until its contact is dropped, which gives it time to find another host. */
static void sweep(struct contacts *contacts)
{
	struct contact *edge, *next;

	contacts->sweep_due = contacts->env->now + IDLE_TIME / 4;
	for (struct contact *member = contacts->all; member < contacts->all + contacts->count; member++) {
		if (!is_idle(contacts, member))
			continue;
		member->reach = REACH_RESTING;
		if (view_is_edge(contacts->env->view, member->id))
			contact_store_list(&member->open_orphans, slice_of_text(""));
	}
	HASH_ITER (hh, contacts->edges, edge, next)
		if (is_idle(contacts, edge) && edge->id != contacts->env->self &&
		    edge->granted_until <= contacts->env->now)
			drop_edge(contacts, edge);
}

void contacts_tick(struct contacts *contacts)
{
	uint32_t kept = 0;

	EACH_PEER_IN (contacts->active, other) {
		struct contact *contact = contact_of(contacts, other);
		bool suspected =
			contact->present && (contacts_report_hung(contacts, other) ||
					     silent_since(contacts->env, contact, contact->silent_from));

		if (suspected && !contact->suspected && !contacts->is_edge)
			contacts_announce(contacts);
		contact->suspected = suspected;
		if (contact->has_route || contact->route.link != LINK_NONE ||
		    contact->reach == REACH_OPENING || contact_wanted(contacts, contact)) {
			contacts->active.ids[kept++] = other;
			continue;
		}
		contact->active = contact->suspected = false;
		contact->idle_since = contacts->env->now;
	}
	contacts->active.count = kept;
	if (contacts->env->now >= contacts->sweep_due)
		sweep(contacts);
}

void contact_store_list(struct buffer **kept, struct slice list)
{
	buffer_unref(*kept);
	*kept = list.size ? buffer_of(list) : NULL;
}

void contacts_lose_route(struct contacts *contacts, peer_id other)
{
	forget_route(contact_of(contacts, other));
	if (other <= contacts->gossip->count)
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

position contact_progress(const struct contact *contact, stream_id stream)
{
	position applied = vector_get(&contact->applied, stream);

	return contact->has_edges ? LESSER(applied, vector_get(&contact->below, stream)) : applied;
}

void contact_lower_to_progress(const struct contact *contact, struct vector *vector)
{
	for (stream_id id = 1; id <= vector->count; id++)
		vector->at[id - 1] = LESSER(vector->at[id - 1], contact_progress(contact, id));
}

/* The contact whose summary stands for the members that are at rest, or NULL. */
static const struct contact *speaker_for_all(const struct contacts *contacts)
{
	const struct contact *upstream = contacts_find(contacts, contacts->upstream);

	return upstream && upstream->speaks_for_all ? upstream : NULL;
}

bool contacts_all_have(const struct contacts *contacts, struct stamp stamp)
{
	const struct contact *speaker = speaker_for_all(contacts);
	bool summed_up = speaker && vector_covers(&speaker->everywhere, stamp) &&
			 view_version_reaches(speaker->view, view_version_for_edges(contacts->env->view));
	const struct contact *own = contact_of(contacts, contacts->env->self);

	if (contacts->is_edge)
		return !own->has_edges || vector_covers(&own->below, stamp);
	if (contacts->edges_adrift || (own->has_edges && !vector_covers(&own->below, stamp)))
		return false;
	EACH_PEER_IN (contacts->members, other)
		if (view_member(contacts->env->view, other)->state == MEMBER_UP &&
		    view_role(contacts->env->view, other)->has_files &&
		    contact_progress(contact_of(contacts, other), stamp.stream) < stamp.at &&
		    !(summed_up && other != speaker->id))
			return false;
	return true;
}

uint64_t contacts_to_fetch(const struct contacts *contacts)
{
	uint64_t bytes = 0;

	for (peer_id member = 1; member <= contacts->count; member++) {
		const struct store_report *report = &contact_of(contacts, member)->store;

		if (view_is_fit(contacts->env->view, member) && contacts_reach(contacts, member) &&
		    !report->lost_files)
			bytes += report->to_fetch;
	}
	return bytes;
}

bool contacts_have_open(const struct contacts *contacts, file_id file)
{
	const struct contact *speaker = speaker_for_all(contacts);

	/* This peer's own list has those of its edges. */
	if (contact_list_contains(contact_of(contacts, contacts->env->self)->open_orphans, file) ||
	    (speaker && contact_list_contains(speaker->all_open_orphans, file)))
		return true;
	EACH_PEER_IN (contacts->members, other) {
		const struct contact *contact = contact_of(contacts, other);

		if (!contacts->is_edge && contact->present && contact->reach != REACH_RESTING &&
		    contact_list_contains(contact->open_orphans, file))
			return true;
	}
	return false;
}

static void append_open_orphans(const struct contact *contact, struct wire *list)
{
	if (contact->open_orphans && list->out->size + contact->open_orphans->size <= ORPHAN_BYTES_MAX)
		wire_bytes(list, contact->open_orphans->data, contact->open_orphans->size);
}

void contacts_list_orphans_below(const struct contacts *contacts, struct wire *list)
{
	for (uint32_t i = 0; i < contacts->count; i++)
		if (contacts->all[i].open_orphans && i + 1 != contacts->env->self &&
		    view_is_edge(contacts->env->view, i + 1))
			append_open_orphans(&contacts->all[i], list);
	for (const struct contact *edge = contacts->edges; edge; edge = edge->hh.next)
		if (edge->id != contacts->env->self)
			append_open_orphans(edge, list);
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
