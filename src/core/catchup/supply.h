/* The supplier's side of a catch-up. catchup.h shows the exchange. */
#ifndef COPSE_CORE_CATCHUP_SUPPLY_H
#define COPSE_CORE_CATCHUP_SUPPLY_H

#include "core/cache/fetch.h"

#define SUPPLIES_MAX 4 /* Catch-ups at once. Further takers are declined, and ask again. */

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
/* Send the next piece to each taker that is ready for one. */
void supplies_run(struct supplies *supplies);
/* Give up on the takers that are silent or have lost their links. */
void supplies_tick(struct supplies *supplies);
/* Handle a message from a taker. -EPROTO if it breaks the protocol. */
int supplies_receive(struct supplies *supplies, peer_id from, const struct message *message);

#endif
