/* The edges below this peer, from level 2 on: its subscribers, and theirs. An edge reports changes to its own
 * host. A member has the council put them in the roster, so that every member can tell who is up and no edge
 * needs heartbeats with more than its host. */
#ifndef COPSE_CORE_HOSTING_HOSTED_EDGES_H
#define COPSE_CORE_HOSTING_HOSTED_EDGES_H

#include "core/cluster/council.h"
#include "core/util/id_map.h"

/* As the value for an edge in a map or a report. */
enum hosted_as { HOSTED_NOT, HOSTED_PLAIN, HOSTED_SHARING };

struct hosted_edges {
	struct env *env;
	struct contacts *contacts;
	struct council *council;

	/* By edge: twice the number of ways in which it is below this peer, plus one if it shares. There are
	 * two for a moment when it moves. */
	struct id_map all;
	/* On an edge, those that its host has yet to be told of. On a member, those that have come and are
	 * not yet up below it in the roster. */
	struct id_map changed;
	struct id_map doubted; /* By edge: since when the roster has been wrong about it, in milliseconds. */
	bool review_wanted;
	usec review_due;
	uint64_t reviewed_index;
	/* An edge that is gone from here may be on its way to another host. Until the roster says, what it
	 * had counts as no more than `missing_had`. */
	usec missing_since;
	struct vector missing_had;
};

void hosted_edges_add(struct hosted_edges *hosted, peer_id edge, enum hosted_as as);
void hosted_edges_remove(struct hosted_edges *hosted, peer_id edge);
enum hosted_as hosted_edges_get(const struct hosted_edges *hosted, peer_id edge);
/* On a member: bring the roster in line. */
void hosted_edges_tick(struct hosted_edges *hosted);
/* Lower `below` to what the missing edges had. Returns whether there are any. */
bool hosted_edges_lower(const struct hosted_edges *hosted, struct vector *below);
void hosted_edges_close(struct hosted_edges *hosted);

#endif
