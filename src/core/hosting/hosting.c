/* Keeps the table of subscribers, and queues updates for them. */
#include "core/hosting/hosting.h"

#include "core/runtime/budget.h"
#include "core/stream/follow.h"

#include <sys/stat.h>

#define PIECE_BYTES (512 * KIB) /* And a piece after any tiding that does. */

/* These follow from budget_hosting(). The figures are those of the default. */
#define BACKED_UP(budget) ((budget) / 16)    /* 8 MiB that are queued. */
#define ARRIVAL_LARGE(budget) ((budget) / 2) /* 64 MiB in the first bulletin. */
#define BULLETIN_MAX(budget) (6 * (budget))  /* 768 MiB, which an edge can still keep and apply. */

struct subscriber *hosting_find(const struct hosting *hosting, peer_id other)
{
	for (uint32_t i = 0; i < hosting->count; i++)
		if (hosting->subscribers[i]->peer == other)
			return hosting->subscribers[i];
	return NULL;
}

bool hosting_has(const struct hosting *hosting, peer_id other)
{
	return hosting_find(hosting, other);
}

void subscriber_seal_piece(struct subscriber *subscriber, bool last)
{
	struct buffer *tidings = wire_finish(&subscriber->open);
	struct piece *piece = allocate(sizeof(*piece));

	piece->size = tidings->size;
	piece->message =
		message_encode(&(struct message){.kind = MESSAGE_UPDATES,
						 .subscription_id = subscriber->subscription_id,
						 .updates.inventory_parts = subscriber->inventory_parts,
						 .updates.last = last && !subscriber->overrun,
						 .updates.bytes = buffer_slice(tidings)});
	STAILQ_INSERT_TAIL(&subscriber->pieces, piece, link);
	subscriber->queued += piece->size;
	subscriber->midway = !last;
	subscriber->open = wire_writer();
	buffer_unref(tidings);
}

uint64_t subscriber_bytes_sent(const struct subscriber *subscriber)
{
	return subscriber->sent + subscriber->queued + subscriber->open.out->size;
}

bool subscriber_backed_up(const struct subscriber *subscriber)
{
	size_t budget = budget_hosting(subscriber->env);

	return subscriber->queued >= BACKED_UP(budget) ||
	       (!subscriber->active && subscriber_bytes_sent(subscriber) >= ARRIVAL_LARGE(budget));
}

void subscriber_send(struct subscriber *subscriber, struct edge_update update)
{
	subscriber->overrun |= (subscriber->active ? subscriber->queued : subscriber_bytes_sent(subscriber)) >
			       BULLETIN_MAX(budget_hosting(subscriber->env));
	if (subscriber->overrun)
		return;
	update.asked = subscriber->asked;
	wire_edge_update(&subscriber->open, &update);
	if (subscriber->open.out->size > PIECE_BYTES)
		subscriber_seal_piece(subscriber, false);
}

void hosting_review_follows(struct hosting *hosting, file_id file)
{
	struct inode inode;

	if (replica_stat(hosting->replica, file, &inode) == 0 && S_ISREG(inode.mode) &&
	    streams_get(hosting->streams, inode.stream))
		follow_review(streams_get(hosting->streams, inode.stream), file);
}

void hosting_follow(struct hosting *hosting, peer_id other, file_id file, bool on)
{
	struct subscriber *subscriber = hosting_find(hosting, other);
	uint32_t loan = subscriber ? id_map_get(&subscriber->served, file) : 0;

	if (!loan || on == !!(loan & SERVED_FOLLOWED))
		return;
	id_map_set(&subscriber->served, file, loan ^ SERVED_FOLLOWED);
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
