/* The supplier's side of a catch-up. catchup.h shows the exchange. */
#ifndef COPSE_CORE_CATCHUP_SUPPLY_H
#define COPSE_CORE_CATCHUP_SUPPLY_H

#include "core/cache/fetch.h"

#define SUPPLIES_MAX 4 /* At once; others ask again. */

struct supplies {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct routes *routes;
	struct streams *streams;
	struct fetches *fetches;

	struct supply *all[SUPPLIES_MAX];
};

void supplies_close(struct supplies *supplies);
void supplies_tick(struct supplies *supplies);
void supplies_run(struct supplies *supplies);
int supplies_receive(struct supplies *supplies, peer_id from, const struct message *message);

#endif
