/* The roster: the edges of a volume, from level 2 on. It is a part of the view that only members hold. An
 * edge's own view has just its own entry.
 *
 * There can be tens of thousands of entries, so they lie in pages that copies of a roster share, and only the
 * pages that have changed are stored or sent. A zeroed roster is empty. */
#ifndef COPSE_CORE_MODEL_ROSTER_H
#define COPSE_CORE_MODEL_ROSTER_H

#include "copse/core/util/wire.h"

#define PEER_NAME_MAX 64
#define KEY_SIZE 32        /* An Ed25519 public key. */
#define ROSTER_PAGE_IDS 64 /* A page has the entries of this many consecutive ids. */

enum member_state {
	MEMBER_UP,
	MEMBER_LEAVING, /* It is handing over its roots, its children and its vote. */
	MEMBER_LEFT,    /* Stopped cleanly, or admitted and not yet started. */
	MEMBER_DOWN,    /* A majority of the voters have lost touch with it; or of an edge, its host has. */
	MEMBER_REMOVED,
	MEMBER_STATES,
};

struct roster_entry {
	uint64_t changed_at; /* The index of the view that last changed it. */
	session_id session;  /* Its latest session, or 0. */
	peer_id id;
	uint32_t state; /* Up, left or down. */
	peer_id member; /* While it is up: the member that hosts it, itself or through other edges. */
	bool read_only, ephemeral, shares;
	uint8_t key[KEY_SIZE];
	char name[PEER_NAME_MAX + 1];
};

struct roster_page {
	uint32_t references;
	uint32_t number, count;
	uint64_t changed_at;
	struct roster_entry entries[]; /* By id. */
};

struct roster {
	uint32_t count, page_count;
	uint64_t page_dropped_at;   /* The index of the view that last emptied a page. */
	struct roster_page **pages; /* By number. None is empty. */
};

/* A name consists of letters, digits, '.', '_' and '-', so that it is safe in lists, logs and paths. */
bool peer_name_valid(const char *name);

struct roster roster_copy(const struct roster *roster);
/* A roster with only the entry of `id`, if there is one. */
struct roster roster_excerpt(const struct roster *roster, peer_id id);
void roster_clear(struct roster *roster);

/* These return NULL if there is no such entry. An entry lasts until the roster is changed. */
const struct roster_entry *roster_find(const struct roster *roster, peer_id id);
const struct roster_entry *roster_find_key(const struct roster *roster, const uint8_t key[KEY_SIZE]);
const struct roster_entry *roster_find_name(const struct roster *roster, const char *name);
/* The entry with the least id above `after`. */
const struct roster_entry *roster_next(const struct roster *roster, peer_id after);

/* NOLINTBEGIN(bugprone-macro-parentheses): `each` is a name to declare. */
#define EACH_EDGE(roster, each)                                                                              \
	for (const struct roster_entry *each = roster_next(roster, 0); each;                                 \
	     each = roster_next(roster, each->id))
/* NOLINTEND(bugprone-macro-parentheses) */

/* Add or replace an entry, or remove one, for the view with this index. */
void roster_put(struct roster *roster, struct roster_entry entry, uint64_t index);
void roster_remove(struct roster *roster, peer_id id, uint64_t index);

/* NULL if the roster has no entry in that page. */
const struct roster_page *roster_page(const struct roster *roster, uint32_t number);

void wire_roster_entry(struct wire *wire, struct roster_entry *entry);
/* What has changed after the view `since`; with 0, everything. Reading applies it to the roster, which must
 * be that of the view `since` or a later one. */
void wire_roster(struct wire *wire, struct roster *roster, uint64_t since);
/* One page. Reading adds it to the roster, and ignores `page`. */
void wire_roster_page(struct wire *wire, struct roster *roster, const struct roster_page *page,
		      uint64_t since);

#endif
