/* Asks for the roster a page at a time, and answers such requests. */
#include "core/peer/edge_list.h"

#include <errno.h>

#include "copse/core/peer/status.h"

#define PAGE_ENTRIES 256

void edge_list_answer(struct peer *peer, peer_id from, const struct message *message)
{
	const struct roster *roster = &peer->env.view->roster;
	const struct roster_entry *entry =
		roster_next(roster, (peer_id)LESSER(message->roster.after, UINT32_MAX));
	struct wire entries = wire_writer();

	for (int count = 0; entry && count < PAGE_ENTRIES; count++, entry = roster_next(roster, entry->id))
		wire_roster_entry(&entries, &(struct roster_entry[]){*entry}[0]);
	route_send(&peer->routes, from,
		   &(struct message){.kind = MESSAGE_ROSTER,
				     .call_id = message->call_id,
				     .roster = {message->roster.after, buffer_slice(entries.out)}});
	buffer_unref(wire_finish(&entries));
}

struct edge_list_call {
	struct pending pending;
	peer_id asked, after;
	bool complete;
};

static struct edge_list *list_of(const struct pending *pending)
{
	return CONTAINER_OF(pending->call, struct edge_list, call);
}

static int step_list(struct pending *pending)
{
	struct peer *peer = pending->owner;
	struct edge_list_call *call = CONTAINER_OF(pending, struct edge_list_call, pending);
	peer_id member = subscription_member(&peer->subscription);

	if (call->complete)
		return 0;
	if (!member)
		return subscription_expected(&peer->subscription) && list_of(pending)->most == UINT32_MAX
			       ? CALL_WAITS
			       : -EHOSTUNREACH;
	if (call->asked != member)
		route_send(&peer->routes, member,
			   &(struct message){.kind = MESSAGE_GET_ROSTER,
					     .call_id = pending->id,
					     .roster.after = call->after});
	call->asked = member;
	return CALL_WAITS;
}

static void receive_page(struct pending *pending, peer_id from, const struct message *message)
{
	struct edge_list_call *call = CONTAINER_OF(pending, struct edge_list_call, pending);
	struct edge_list *list = list_of(pending);
	struct wire wire = wire_reader(message->roster.entries);
	uint32_t count = 0;

	if (message->kind != MESSAGE_ROSTER || from != call->asked || message->roster.after != call->after)
		return;
	for (; wire.rest.size && count < PAGE_ENTRIES; count++) {
		struct roster_entry entry = {0};

		wire_roster_entry(&wire, &entry);
		if (wire.failed || entry.id <= call->after)
			break;
		roster_put(&list->roster, entry, 1);
		call->after = entry.id;
	}
	call->complete = count < PAGE_ENTRIES || list->roster.count >= list->most;
	call->asked = 0;
}

void status_list_edges(struct peer *peer, struct edge_list *list)
{
	static const struct call_type type = {
		.step = step_list, .receive = receive_page, .timeout_error = -ETIMEDOUT};
	struct edge_list_call *call = allocate(sizeof(*call));

	list->roster = roster_copy(&peer->env.view->roster);
	call->complete = !peer->contacts.is_edge;
	calls_start(&peer->calls, &type, peer, &call->pending, &list->call);
}
