/* Choosing a host, subscribing to it, receiving its updates, and leaving it when it fails. */
#ifndef COPSE_CORE_EDGE_SUBSCRIBE_H
#define COPSE_CORE_EDGE_SUBSCRIBE_H

#include "core/edge/apply_updates.h"
#include "core/edge/inventory.h"
#include "core/edge/trim.h"

struct host_client {
	struct env *env;
	struct calls *calls;
	struct contacts *contacts;
	struct neighbours *neighbours;
	struct routes *routes;
	struct streams *streams;
	struct pins *pins;
	struct fetches *fetches;
	struct subscription *subscription;
	struct inventory *inventory;
	struct trimmer *trimmer;
	struct update_applier *applier;
};

int host_client_receive(struct host_client *client, peer_id from, const struct message *message);
void host_client_run(struct host_client *client);
void host_client_tick(struct host_client *client);
/* End the stay, if it is with that peer. */
void host_client_unsubscribe(struct host_client *client, peer_id other);

#endif
