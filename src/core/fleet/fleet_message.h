/* The messages of the fleet. Each is a kind, a body, and the cards of its sender and of the edges that the
 * body mentions, so that the receiver can dial them. Links are made on demand, and a message may be lost. */
#ifndef CORE_FLEET_FLEET_MESSAGE_H
#define CORE_FLEET_FLEET_MESSAGE_H

#include "core/cluster/address_book.h"
#include "core/cluster/routes.h"

enum fleet_kind {
	FLEET_ENROL, /* To a member; see enrolment.h. */
	FLEET_ENROLLED,
	FLEET_DELEGATE, /* From a member; see delegation.h. */
	FLEET_CHOOSE,   /* See overlay.h. */
	FLEET_GET_NEIGHBOURS,
	FLEET_NEIGHBOURS,
	FLEET_DIAL_CHECK, /* See dial_check.h. */
	FLEET_RING,
	FLEET_WALKER,
	FLEET_CENSUS,
	FLEET_TREE,     /* See file_tree.h. */
	FLEET_CLAIM,    /* By way of the ring. */
	FLEET_MAINTAIN, /* By way of the ring. */
	FLEET_KINDS
};

struct fleet_sender {
	struct env *env;
	struct contacts *contacts;
	struct routes *routes;
	struct address_book *book;
};

/* A message that is being written. */
struct fleet_message {
	const struct fleet_sender *sender;
	uint32_t kind;
	struct wire body, cards;
};

struct fleet_message fleet_message_new(const struct fleet_sender *sender, enum fleet_kind kind);
void fleet_message_mention(struct fleet_message *message, peer_id edge);
/* Write a list of edges into the body, and mention them. Reading takes `*count` for the most that fit. */
void fleet_message_list(struct fleet_message *message, const peer_id *edges, uint32_t count);
void fleet_message_read_list(struct wire *body, peer_id *edges, uint32_t *count);
/* Both of these end the message. Sending returns false if that peer is known to be out of reach. */
struct buffer *fleet_message_finish(struct fleet_message *message);
bool fleet_message_send(struct fleet_message *message, peer_id to);
bool fleet_may_reach(const struct fleet_sender *sender, peer_id other);
/* Split a message into its parts. False if it is malformed. */
bool fleet_message_open(struct slice bytes, uint32_t *kind, struct slice *body, struct slice *cards);

#endif
