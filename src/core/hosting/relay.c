/* Hands subscribers over, adopts them, and passes updates on to them. */
#include "core/hosting/relay.h"

#include "core/hosting/serve.h"
#include "core/hosting/update_flow.h"
#include "core/replica/entries.h"
#include "core/replica/inodes.h"

/* How many movable subscribers a host keeps. */
#define MEMBER_DEGREE 4
#define EDGE_DEGREE 8
#define HANDOVER_FILES_MAX 65536 /* An edge with more stays where it is. */

static void send_card(struct hosting *hosting, struct subscriber *to, struct edge_update update)
{
	struct wire card = wire_writer();

	address_book_write(hosting->book, update.peer, &card);
	update.bytes = buffer_slice(card.out);
	subscriber_send(to, update);
	buffer_unref(wire_finish(&card));
}

static void tell_new_host(struct hosting *hosting, struct subscriber *host, const struct subscriber *moved,
			  uint64_t subscription_id)
{
	for (const struct id_map_entry *each = moved->served.entries; each; each = each->hh.next) {
		if (!id_map_get(&host->served, each->id) && serve_if_new(hosting->replica, host, each->id))
			serve_path(hosting->replica, host, each->id);
		if (id_map_get(&host->served, each->id))
			id_map_set(&host->served, each->id,
				   id_map_get(&host->served, each->id) | (each->value & SERVED_LISTED));
	}
	send_card(hosting, host,
		  (struct edge_update){.kind = UPDATE_ADOPT, .peer = moved->peer, .to = subscription_id});
	for (const struct id_map_entry *each = moved->served.entries; each; each = each->hh.next)
		subscriber_send(
			host,
			(struct edge_update){.kind = UPDATE_ADOPT_FILE, .file = each->id, .to = each->value});
	hosting_set_below(hosting, host, moved->peer, true);
	for (const struct id_map_entry *each = moved->below.entries; each; each = each->hh.next) {
		subscriber_send(host,
				(struct edge_update){.kind = UPDATE_ADOPT_EDGE, .peer = (peer_id)each->id});
		hosting_set_below(hosting, host, (peer_id)each->id, true);
	}
}

/* If the last batch cannot go out at once, the edge is dropped and starts anew. */
static void hand_over(struct hosting *hosting, struct subscriber *moved, struct subscriber *host)
{
	uint64_t subscription_id = hosting->env->world->random(hosting->env->world) | 1;

	tell_new_host(hosting, host, moved, subscription_id);
	send_card(hosting, moved,
		  (struct edge_update){.kind = UPDATE_MOVED, .peer = host->peer, .to = subscription_id});
	if (hosting_flush(hosting, moved->peer))
		moved->subscription_id = 0;
	hosting_unsubscribe(hosting, moved->peer);
}

static bool is_settled(const struct hosting *hosting, const struct subscriber *subscriber)
{
	return subscriber->active && subscriber->in_fleet && !subscriber->adopted_at &&
	       !subscriber->overrun && STAILQ_EMPTY(&subscriber->parts) &&
	       subscriber_takes_data(subscriber) && contacts_hear(hosting->contacts, subscriber->peer);
}

/* Of those with the fewest edges below them, the last to come. */
static struct subscriber *smallest(const struct hosting *hosting)
{
	struct subscriber *best = NULL;

	for (uint32_t i = hosting->count; i-- > 0;) {
		struct subscriber *each = hosting->subscribers[i];

		if (each->movable && is_settled(hosting, each) &&
		    id_map_size(&each->served) <= HANDOVER_FILES_MAX &&
		    (!best || id_map_size(&each->below) < id_map_size(&best->below)))
			best = each;
	}
	return best;
}

/* The new host is one of those that are to stay, which are the ones with the most edges below them. */
static struct subscriber *choose_new_host(const struct hosting *hosting, const struct subscriber *moved,
					  uint32_t degree)
{
	struct subscriber *staying[EDGE_DEGREE];
	uint32_t count = 0;

	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *each = hosting->subscribers[i];
		uint32_t at = count;

		if (each == moved || !each->movable || !is_settled(hosting, each))
			continue;
		for (; at > 0 && id_map_size(&staying[at - 1]->below) < id_map_size(&each->below); at--)
			if (at < degree)
				staying[at] = staying[at - 1];
		if (at < degree)
			staying[at] = each;
		count += count < degree;
	}
	return count == degree ? staying[degree - 1] : NULL;
}

void relay_hand_over(struct hosting *hosting)
{
	uint32_t degree = LESSER(hosting->contacts->is_edge ? EDGE_DEGREE : MEMBER_DEGREE,
				 hosting->degree ? hosting->degree : EDGE_DEGREE);

	while (hosting->count > degree) {
		struct subscriber *moved = smallest(hosting);
		struct subscriber *host = moved ? choose_new_host(hosting, moved, degree) : NULL;

		if (!host)
			return;
		hand_over(hosting, moved, host);
	}
}

static void adopt(struct hosting *hosting, const struct edge_update *update)
{
	struct subscriber *subscriber = hosting->adopting;

	if (update->kind == UPDATE_ADOPT_FILE && subscriber) {
		id_map_set(&subscriber->served, update->file, update->to & (SERVED_INODE | SERVED_LISTED));
	} else if (update->kind == UPDATE_ADOPT_EDGE && subscriber) {
		hosting_set_below(hosting, subscriber, update->peer, true);
	} else if (update->kind == UPDATE_ADOPT) {
		hosting->adopting = NULL;
		hosting_unsubscribe(hosting, update->peer);
		if (update->peer == hosting->env->self || !view_is_edge(hosting->env->view, update->peer) ||
		    hosting->count == SUBSCRIBERS_MAX)
			return;
		address_book_read(hosting->book, update->bytes, update->peer);
		hosting->adopting = subscriber = hosting_add(hosting, update->peer, update->to, true);
		subscriber->active = subscriber->in_fleet = true;
		subscriber->adopted_at = hosting->env->now;
		neighbours_keep_fast(hosting->neighbours, update->peer);
	}
}

void relay_before_update(struct hosting *hosting, const struct edge_update *update)
{
	struct entry displaced = {0};

	if (update->kind == UPDATE_ENTRY && hosting->count)
		replica_lookup(hosting->replica, update->file, update->entry.name, &displaced);
	hosting->displaced = displaced.file;
}

/* This does for a name what serve_record() does on a member. */
static void relay_entry(struct hosting *hosting, struct subscriber *subscriber,
			const struct edge_update *update)
{
	uint32_t flags = id_map_get(&subscriber->served, update->file);
	struct inode inode;

	if (replica_stat(hosting->replica, update->entry.file, &inode) == 0 &&
	    ((flags & SERVED_LISTED) || id_map_get(&subscriber->served, inode.id) ||
	     id_map_get(&subscriber->served, hosting->displaced))) {
		serve_entry(hosting->replica, subscriber, update->file, &update->entry);
		if (!flags)
			id_map_set(&subscriber->pathless, update->file, 1);
	} else if (flags) {
		subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_UNSERVED_NAME,
								 .file = update->file,
								 .name = update->entry.name});
	}
}

static void relay_to(struct hosting *hosting, struct subscriber *subscriber, const struct edge_update *update)
{
	if (update->kind == UPDATE_ENTRY)
		relay_entry(hosting, subscriber, update);
	else if (update->kind == UPDATE_EPOCH ||
		 (edge_update_is_of_file(update->kind) && update->kind != UPDATE_LISTED &&
		  id_map_get(&subscriber->served, update->file)))
		subscriber_send(subscriber, *update);
	if (update->kind == UPDATE_GONE)
		id_map_set(&subscriber->served, update->file, 0);
}

void relay_update(struct hosting *hosting, const struct edge_update *update)
{
	if (edge_update_is_handover(update->kind))
		adopt(hosting, update);
	else
		for (uint32_t i = 0; i < hosting->count && !update->asked; i++)
			relay_to(hosting, hosting->subscribers[i], update);
}

/* The entries above a directory may come later in a batch than the directory. */
void relay_end_batch(struct hosting *hosting)
{
	hosting->adopting = NULL;
	for (uint32_t i = 0; i < hosting->count; i++) {
		struct subscriber *subscriber = hosting->subscribers[i];

		for (const struct id_map_entry *each = subscriber->pathless.entries; each;
		     each = each->hh.next)
			serve_path(hosting->replica, subscriber, each->id);
		id_map_clear(&subscriber->pathless);
	}
}
