/* An edge as the client of its host: it chooses one, subscribes to it, receives its updates, and leaves it
 * when it fails. subscription.h has the state, which other modules read too. */
#ifndef COPSE_CORE_EDGE_HOST_CLIENT_H
#define COPSE_CORE_EDGE_HOST_CLIENT_H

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
	struct hosting *hosting;

	/* When it began to link to other members, and when it next does. */
	usec linking_since, candidates_due;
	usec active_since;
};

/* Take the next step: trim the replica, subscribe, send the inventory, or acknowledge updates. */
void host_client_run(struct host_client *client);
/* Leave a host that is silent, behind or out of reach. Also leave it to trim, if this edge has too many
 * files. */
void host_client_tick(struct host_client *client);
/* Handle a MESSAGE_UPDATES or a MESSAGE_UNSUBSCRIBE. -EPROTO if it breaks the protocol. */
int host_client_receive(struct host_client *client, peer_id from, const struct message *message);
/* End the subscription, if it is to that peer. */
void host_client_unsubscribe(struct host_client *client, peer_id other);

#endif
