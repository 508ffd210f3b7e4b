/* The fleet: the edges that were started with --share, and serve each other. None has a list of the others.
 * Each has a few neighbours (overlay.h), a place in one ring (ring.h), and a place in the tree of each file
 * that it holds (file_tree.h). This module runs those parts and connects them to the network.
 *
 * On a member it only enrols such edges and answers their requests for blocks. */
#ifndef CORE_FLEET_FLEET_H
#define CORE_FLEET_FLEET_H

#include "core/fleet/blocks.h"
#include "core/fleet/density.h"
#include "core/fleet/enrolment.h"

struct fleet {
	struct env *env;
	struct contacts *contacts;
	struct subscription *subscription;
	struct fleet_sender sender;
	struct overlay overlay;
	struct ring ring;
	struct walk walk;
	struct census census;
	struct enrolment enrolment;
	struct file_trees trees;
	struct blocks blocks;
	struct density density;
	usec stabilize_due, census_due, sweep_due;
	uint32_t ring_joins;
	bool left;
};

void fleet_open(struct fleet *fleet, enum eviction_policy path_policy, uint32_t paths);
void fleet_close(struct fleet *fleet);
/* Tell the ring and the holders of this peer's files that it is leaving. */
void fleet_leave(struct fleet *fleet);
void fleet_tick(struct fleet *fleet);
/* Handle a MESSAGE_FLEET. -EPROTO if it is malformed. */
int fleet_receive(struct fleet *fleet, peer_id from, struct slice bytes);
/* The route to the peer is lost. */
void fleet_forget(struct fleet *fleet, peer_id other);
/* Whether this peer is a sharing edge, in a volume whose level allows that. */
bool fleet_active(const struct fleet *fleet);
/* The number of sharing edges, by the last census. */
uint32_t fleet_size(const struct fleet *fleet);

#endif
