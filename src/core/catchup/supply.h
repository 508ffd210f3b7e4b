/* The supplier's side of a catch-up. catchup.h shows the exchange. */
#ifndef COPSE_CORE_CATCHUP_SUPPLY_H
#define COPSE_CORE_CATCHUP_SUPPLY_H

#include "core/proto/message.h"

struct peer;

#define SUPPLIES_MAX 4 /* At once; others ask again. */

struct supplies {
	struct supply *all[SUPPLIES_MAX];
	usec last_active;
};

void supplies_close(struct peer *peer);
void supplies_tick(struct peer *peer);
void supplies_run(struct peer *peer);
int supplies_receive(struct peer *peer, peer_id from, const struct message *message);

#endif
