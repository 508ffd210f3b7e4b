/* How a sharing edge enters the fleet. It shows its card to a few members. Each answers with a certificate
 * and with the cards of some other sharing edges: a few at random, and those whose addresses are most like
 * its own. The edges that members host ask again now and then, which joins a fleet that has fallen apart. */
#ifndef CORE_FLEET_ENROLMENT_H
#define CORE_FLEET_ENROLMENT_H

#include "core/cluster/certificates.h"
#include "core/edge/subscription.h"
#include "core/fleet/overlay.h"
#include "core/fleet/ring.h"

struct enrolment {
	struct env *env;
	struct contacts *contacts;
	struct subscription *subscription;
	const struct fleet_sender *sender;
	struct overlay *overlay;
	struct ring *ring;

	struct certificate certificate;
	usec asked_at, interval;
};

/* On a sharing edge. */
void enrolment_tick(struct enrolment *enrolment);
bool enrolment_valid(const struct enrolment *enrolment);
/* False if the body is malformed. */
bool enrolment_receive(struct enrolment *enrolment, struct wire *body);

/* On a member: answer a FLEET_ENROL, whose card is in the address book. */
void enrolment_answer(struct enrolment *enrolment, peer_id from);
/* Keep the cards of the edges that are up. */
void enrolment_keep_cards(const struct enrolment *enrolment);

#endif
