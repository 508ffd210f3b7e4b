/* Writes, sends and opens the messages of the fleet. */
#include "core/fleet/fleet_message.h"

#define BODY_MAX (64 * KIB)

struct fleet_message fleet_message_new(const struct fleet_sender *sender, enum fleet_kind kind)
{
	struct fleet_message message = {sender, kind, wire_writer(), wire_writer()};

	address_book_write(sender->book, sender->env->self, &message.cards);
	return message;
}

void fleet_message_mention(struct fleet_message *message, peer_id edge)
{
	if (edge != message->sender->env->self)
		address_book_write(message->sender->book, edge, &message->cards);
}

void fleet_message_list(struct fleet_message *message, const peer_id *edges, uint32_t count)
{
	wire_u32(&message->body, &count);
	for (uint32_t i = 0; i < count; i++) {
		wire_u32(&message->body, &(peer_id){edges[i]});
		fleet_message_mention(message, edges[i]);
	}
}

void fleet_message_read_list(struct wire *body, peer_id *edges, uint32_t *count)
{
	wire_bounded(body, count, *count);
	for (uint32_t i = 0; i < *count; i++) {
		wire_u32(body, &edges[i]);
		wire_require(body, edges[i] != 0);
	}
}

static void wire_parts(struct wire *wire, uint32_t *kind, struct slice *body, struct slice *cards)
{
	wire_bounded(wire, kind, FLEET_KINDS - 1);
	wire_slice(wire, body, BODY_MAX);
	wire_slice(wire, cards, BODY_MAX);
}

struct buffer *fleet_message_finish(struct fleet_message *message)
{
	struct slice body = buffer_slice(message->body.out), cards = buffer_slice(message->cards.out);
	struct wire wire = wire_writer();

	wire_parts(&wire, &message->kind, &body, &cards);
	buffer_unref(wire_finish(&message->body));
	buffer_unref(wire_finish(&message->cards));
	return wire_finish(&wire);
}

bool fleet_message_open(struct slice bytes, uint32_t *kind, struct slice *body, struct slice *cards)
{
	struct wire wire = wire_reader(bytes);

	wire_parts(&wire, kind, body, cards);
	return wire_done(&wire);
}

bool fleet_may_reach(const struct fleet_sender *sender, peer_id other)
{
	const struct contact *contact = contacts_find(sender->contacts, other);

	if (other == sender->env->self || routes_refuse(sender->routes, other))
		return false;
	return (contact && contact->has_route) ||
	       (contacts_reach(sender->contacts, other) && *address_book_addresses(sender->book, other));
}

bool fleet_message_send(struct fleet_message *message, peer_id to)
{
	struct buffer *bytes = fleet_message_finish(message);
	bool reachable = fleet_may_reach(message->sender, to);

	if (reachable)
		route_send(message->sender->routes, to,
			   &(struct message){.kind = MESSAGE_FLEET, .fleet = buffer_slice(bytes)});
	buffer_unref(bytes);
	return reachable;
}
