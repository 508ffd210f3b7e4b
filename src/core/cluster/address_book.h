/* The names and addresses of the sharing edges that this peer has dealings with. They are in no view, so a
 * message that mentions such an edge brings its card. A card is only a hint: the certificate shows who
 * answers. */
#ifndef CORE_CLUSTER_ADDRESS_BOOK_H
#define CORE_CLUSTER_ADDRESS_BOOK_H

#include "core/runtime/env.h"
#include "core/util/id_map.h"

#define CARDS_MAX 8192 /* Beyond this, the oldest are dropped. */

struct card {
	peer_id id;
	bool kept; /* It has come, or has been kept, since the last sweep. */
	UT_hash_handle hh;
	char *addresses;
	char name[];
};

struct address_book {
	struct env *env;
	struct card *cards; /* A hash table, oldest first. */
};

void address_book_close(struct address_book *book);
void address_book_put(struct address_book *book, peer_id edge, const char *name, const char *addresses);
void address_book_drop(struct address_book *book, struct card *card);
/* NULL if there is none. */
struct card *address_book_find(const struct address_book *book, peer_id edge);
/* These are for members too, and give "" for what is not known. */
const char *address_book_name(const struct address_book *book, peer_id peer);
const char *address_book_addresses(const struct address_book *book, peer_id peer);

/* Append the edge's card to a list, if there is one. */
void address_book_write(const struct address_book *book, peer_id edge, struct wire *cards);
/* Take in such a list: all of it, or if `only` is not 0, the card of that edge. False if it is malformed. */
bool address_book_read(struct address_book *book, struct slice cards, peer_id only);

/* A sweep drops the cards that have neither come nor been kept since the last one. */
void address_book_keep(struct address_book *book, peer_id edge);
void address_book_sweep(struct address_book *book);

#endif
