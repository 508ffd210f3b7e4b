/* Keeps the table of cards, and encodes them. */
#include "core/cluster/address_book.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

struct card *address_book_find(const struct address_book *book, peer_id edge)
{
	struct card *card;

	HASH_FIND(hh, book->cards, &edge, sizeof(edge), card);
	return card;
}

void address_book_drop(struct address_book *book, struct card *card)
{
	assert(book->cards && (card == book->cards) == !card->hh.prev);
	HASH_DEL(book->cards, card);
	free(card);
}

void address_book_close(struct address_book *book)
{
	while (book->cards)
		address_book_drop(book, book->cards);
}

void address_book_put(struct address_book *book, peer_id edge, const char *name, const char *addresses)
{
	struct card *card = address_book_find(book, edge);

	if (card && strcmp(card->name, name) == 0 && strcmp(card->addresses, addresses) == 0) {
		card->kept = true;
		return;
	}
	if (card)
		address_book_drop(book, card);
	else if (HASH_COUNT(book->cards) == CARDS_MAX)
		address_book_drop(book,
				  book->cards->id == book->env->self ? book->cards->hh.next : book->cards);
	card = allocate(sizeof(*card) + strlen(name) + strlen(addresses) + 2);
	card->id = edge;
	card->kept = true;
	card->addresses = stpcpy(card->name, name) + 1;
	stpcpy(card->addresses, addresses);
	HASH_ADD(hh, book->cards, id, sizeof(edge), card);
}

const char *address_book_name(const struct address_book *book, peer_id peer)
{
	const char *name = view_name(book->env->view, peer);
	const struct card *card = *name ? NULL : address_book_find(book, peer);

	return card ? card->name : name;
}

/* A member keeps cards only to hand them out. It never dials an edge. */
const char *address_book_addresses(const struct address_book *book, peer_id peer)
{
	const struct member *member = view_member(book->env->view, peer);
	const struct card *card = book->env->role->needs_host && view_is_edge(book->env->view, peer)
					  ? address_book_find(book, peer)
					  : NULL;

	return card ? card->addresses : member ? member->profile.addresses : "";
}

static void wire_card(struct wire *wire, peer_id *edge, struct profile *profile)
{
	wire_u32(wire, edge);
	wire_text(wire, profile->name, sizeof(profile->name));
	wire_text(wire, profile->addresses, sizeof(profile->addresses));
	wire_require(wire, peer_name_valid(profile->name));
}

void address_book_write(const struct address_book *book, peer_id edge, struct wire *cards)
{
	const struct card *card = address_book_find(book, edge);
	struct profile profile;

	if (!card)
		return;
	stpcpy(profile.name, card->name);
	stpcpy(profile.addresses, card->addresses);
	wire_card(cards, &edge, &profile);
}

bool address_book_read(struct address_book *book, struct slice cards, peer_id only)
{
	struct wire wire = wire_reader(cards);

	while (wire.rest.size && !wire.failed) {
		struct profile profile;
		peer_id edge;

		wire_card(&wire, &edge, &profile);
		if (!wire.failed && edge != book->env->self && (!only || edge == only) &&
		    view_is_edge(book->env->view, edge))
			address_book_put(book, edge, profile.name, profile.addresses);
	}
	return !wire.failed;
}

void address_book_keep(struct address_book *book, peer_id edge)
{
	struct card *card = address_book_find(book, edge);

	if (card)
		card->kept = true;
}

void address_book_sweep(struct address_book *book)
{
	struct card *card, *next;

	HASH_ITER (hh, book->cards, card, next) {
		if (card->kept || card->id == book->env->self)
			card->kept = false;
		else
			address_book_drop(book, card);
	}
}
