/* The files of lifetime `mount` whose writers are outside the fleet. A sharing edge, the deputy, maintains
 * those in their writers' stead; see density.h.
 *
 * Every member knows all such files. The first member that hosts sharing edges makes one of its subscribers
 * the deputy, lists the files to it, and then sends what changes. That lasts as long as the subscription. A
 * former deputy deletes its replicas a little later, when the next one has taken over those that it needs. */
#ifndef CORE_FLEET_DELEGATION_H
#define CORE_FLEET_DELEGATION_H

#include "core/fleet/density.h"
#include "core/hosting/hosting.h"

struct delegation {
	struct env *env;
	struct replica *replica;
	struct hosting *hosting;
	struct subscription *subscription;
	const struct fleet_sender *sender;
	struct density *density;

	uint64_t subscription_id; /* Of the deputy, on both sides; or 0. */

	/* On a member. */
	peer_id deputy;
	uint64_t view_index;   /* Of the view for which `delegates` was worked out. */
	bool delegates;        /* No earlier member hosts sharing edges. */
	struct id_map sent;    /* The density that the deputy has for each file. */
	struct id_map changed; /* The files that are to be sent in the next round. */
	/* A density is inherited, so the files take turns to be looked at. The first pass goes faster. */
	session_id next_session;
	file_id next_file;
	bool first_pass;
	usec round_due;

	/* On an edge. */
	struct id_map current; /* The files that it has been sent in the present subscription. */
	usec release_due;      /* When it gives up the others, or 0. */
};

void delegation_close(struct delegation *delegation);

/* On a member. A file has been saved or dropped. */
void delegation_note_file(struct delegation *delegation, const struct inode *inode);
void delegation_tick_member(struct delegation *delegation);

/* On a sharing edge. */
void delegation_tick_edge(struct delegation *delegation);
/* False if the body is malformed. */
bool delegation_receive(struct delegation *delegation, peer_id from, struct wire *body);

#endif
