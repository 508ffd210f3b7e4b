/* Finds out whether other edges can dial this one. One that they cannot, behind NAT or a firewall, would make
 * them wait wherever it lay on their way, so it withdraws from the fleet and tries again later.
 *
 * Any link that another edge opens is proof. Until one does, this edge has a neighbour ask one of its own
 * neighbours to open one. Edges that are behind the same NAT prove each other. */
#ifndef CORE_FLEET_DIAL_CHECK_H
#define CORE_FLEET_DIAL_CHECK_H

#include "core/fleet/overlay.h"

struct dial_check {
	struct env *env;
	struct contacts *contacts;
	const struct fleet_sender *sender;
	struct overlay *overlay;

	bool proven;
	uint32_t attempts; /* By edges that had no link to this one. */
	usec due, interval;
};

/* Forget the outcome, and begin again. */
void dial_check_restart(struct dial_check *check);
/* Returns false when the check has failed. */
bool dial_check_tick(struct dial_check *check);
/* A link to that peer has come up. */
void dial_check_note_link(struct dial_check *check, peer_id other);
/* False if the body is malformed. */
bool dial_check_receive(struct dial_check *check, struct wire *body);

#endif
