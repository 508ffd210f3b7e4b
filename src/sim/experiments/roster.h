/* What some of the peers have for one file, by their ids. */
#ifndef COPSE_SIM_ROSTER_H
#define COPSE_SIM_ROSTER_H

#include "sim/experiments/fabric.h"

struct roster {
	uint32_t count;
	peer_id *peers; /* Rising. */
	void **items;
};

void roster_add(struct roster *roster, peer_id peer, void *item);
void *roster_find(const struct roster *roster, peer_id peer); /* Or NULL. */
/* Any that is alive, or 0. */
peer_id roster_draw(const struct roster *roster, const struct fabric *fabric, struct random *random);
/* Frees the items too. */
void roster_clear(struct roster *roster);

#endif
