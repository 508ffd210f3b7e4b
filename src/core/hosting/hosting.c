/* Keeps the table of subscribers, and queues updates for them. */
#include "core/hosting/hosting.h"

#include "core/runtime/budget.h"
#include "core/stream/followers.h"

#include <sys/stat.h>

#define ALLOWANCE_FIRST (2 * MIB)
#define PART_BYTES (512 * KIB) /* A part of a batch ends after the update that takes it past this. */

/* These limits follow from budget_hosting(). The figures are those of the default. */
#define BACKED_UP(budget) ((budget) / 16)        /* 8 MiB that are queued for one subscriber. */
#define FIRST_BATCH_LARGE(budget) ((budget) / 2) /* 64 MiB in the first batch. */
#define BATCH_MAX(budget) (6 * (budget)) /* 768 MiB, which an edge can still keep in memory and apply. */

struct subscriber *hosting_find(const struct hosting *hosting, peer_id other)
{
	struct subscriber *subscriber;

	HASH_FIND(hh, hosting->by_peer, &other, sizeof(other), subscriber);
	return subscriber;
}

bool hosting_lower_to_edges(const struct hosting *hosting, struct vector *below)
{
	bool any = hosted_edges_lower(hosting->hosted, below);

	for (uint32_t i = 0; i < hosting->count; i++) {
		if (hosting->subscribers[i]->counted)
			contact_lower_to_progress(
				contact_of(hosting->contacts, hosting->subscribers[i]->peer), below);
		any |= hosting->subscribers[i]->counted;
	}
	return any;
}

void hosting_count(struct hosting *hosting, struct subscriber *subscriber)
{
	if (subscriber->counted || !view_is_edge(hosting->env->view, subscriber->peer))
		return;
	subscriber->counted = true;
	hosted_edges_add(hosting->hosted, subscriber->peer,
			 subscriber->shares ? HOSTED_SHARING : HOSTED_PLAIN);
}

struct subscriber *hosting_add(struct hosting *hosting, peer_id other, uint64_t subscription_id, bool shares)
{
	struct subscriber *subscriber = allocate(sizeof(*subscriber));

	hosting->subscribers =
		reallocate(hosting->subscribers, hosting->count + 1, sizeof(struct subscriber *));
	hosting->subscribers[hosting->count++] = subscriber;
	*subscriber = (struct subscriber){.env = hosting->env,
					  .peer = other,
					  .shares = shares,
					  .subscription_id = subscription_id,
					  .open_part = wire_writer(),
					  .allowance = ALLOWANCE_FIRST,
					  .progressed_at = hosting->env->now,
					  .sent_place_changes = hosting->streams->place_changes - 1};
	STAILQ_INIT(&subscriber->parts);
	HASH_ADD(hh, hosting->by_peer, peer, sizeof(other), subscriber);
	hosting_count(hosting, subscriber);
	return subscriber;
}

void hosting_set_below(struct hosting *hosting, struct subscriber *subscriber, peer_id edge, bool below)
{
	if (below == !!id_map_get(&subscriber->below, edge) || edge == hosting->env->self)
		return;
	id_map_set(&subscriber->below, edge, below);
	if (below)
		hosted_edges_add(hosting->hosted, edge, HOSTED_SHARING);
	else
		hosted_edges_remove(hosting->hosted, edge);
}

bool hosting_has(const struct hosting *hosting, peer_id other)
{
	return hosting_find(hosting, other);
}

void subscriber_end_part(struct subscriber *subscriber, bool last)
{
	struct buffer *updates = wire_finish(&subscriber->open_part);
	struct queued_part *part = allocate(sizeof(*part));

	part->size = updates->size;
	part->queued_at = subscriber->env->now;
	part->message =
		message_encode(&(struct message){.kind = MESSAGE_UPDATES,
						 .subscription_id = subscriber->subscription_id,
						 .updates.inventory_parts = subscriber->inventory_parts,
						 .updates.last = last && !subscriber->overrun,
						 .updates.bytes = buffer_slice(updates)});
	STAILQ_INSERT_TAIL(&subscriber->parts, part, link);
	subscriber->queued += part->size;
	subscriber->mid_batch = !last;
	subscriber->open_part = wire_writer();
	buffer_unref(updates);
}

uint64_t subscriber_bytes_written(const struct subscriber *subscriber)
{
	return subscriber->sent + subscriber->queued + subscriber->open_part.out->size;
}

bool subscriber_takes_data(const struct subscriber *subscriber)
{
	return subscriber_bytes_written(subscriber) - subscriber->acked < subscriber->allowance &&
	       !subscriber_backed_up(subscriber);
}

bool subscriber_backed_up(const struct subscriber *subscriber)
{
	size_t budget = budget_hosting(subscriber->env);

	return subscriber->queued >= BACKED_UP(budget) ||
	       (!subscriber->active && subscriber_bytes_written(subscriber) >= FIRST_BATCH_LARGE(budget));
}

void subscriber_send(struct subscriber *subscriber, struct edge_update update)
{
	subscriber->overrun |=
		(subscriber->active ? subscriber->queued : subscriber_bytes_written(subscriber)) >
		BATCH_MAX(budget_hosting(subscriber->env));
	if (subscriber->overrun)
		return;
	update.asked = subscriber->answering;
	wire_edge_update(&subscriber->open_part, &update);
	if (subscriber->open_part.out->size > PART_BYTES)
		subscriber_end_part(subscriber, false);
}

void hosting_review_follows(struct hosting *hosting, file_id file)
{
	struct inode inode;

	if (replica_stat(hosting->replica, file, &inode) == 0 && S_ISREG(inode.mode) &&
	    streams_get(hosting->streams, inode.stream))
		follow_recount(streams_get(hosting->streams, inode.stream), file);
}

void hosting_follow(struct hosting *hosting, peer_id other, file_id file, bool on)
{
	struct subscriber *subscriber = hosting_find(hosting, other);
	uint32_t flags = subscriber ? id_map_get(&subscriber->served, file) : 0;

	if (!flags || on == !!(flags & SERVED_FOLLOWED))
		return;
	id_map_set(&subscriber->served, file, flags ^ SERVED_FOLLOWED);
	hosting_review_follows(hosting, file);
}

uint32_t hosting_followers(const struct hosting *hosting, file_id file, peer_id *out, uint32_t room)
{
	uint32_t count = 0;

	for (uint32_t i = 0; i < hosting->count; i++) {
		const struct subscriber *subscriber = hosting->subscribers[i];

		if ((id_map_get(&subscriber->served, file) & (SERVED_FOLLOWED | SERVED_LISTED)) &&
		    count++ < room)
			out[count - 1] = subscriber->peer;
	}
	return count;
}
