/* The fleet: the edges that were started with --share, and serve each other. None has a list of the others.
 * Each has a few neighbours (overlay.h), a place in one ring (ring.h), and a place in the tree of each file
 * that it holds (file_tree.h). This module runs those parts and connects them to the network.
 *
 * On a member it only enrols such edges, answers their requests for blocks, and names a deputy. */
#ifndef CORE_FLEET_FLEET_H
#define CORE_FLEET_FLEET_H

#include "core/edge/host_client.h"
#include "core/fleet/blocks.h"
#include "core/fleet/delegation.h"
#include "core/fleet/dial_check.h"
#include "core/fleet/enrolment.h"

struct fleet {
	struct env *env;
	struct contacts *contacts;
	struct subscription *subscription;
	struct host_client *client;
	struct fleet_sender sender;
	struct overlay overlay;
	struct dial_check dial_check;
	struct ring ring;
	struct walk walk;
	struct census census;
	struct enrolment enrolment;
	struct file_trees trees;
	struct blocks blocks;
	struct density density;
	struct delegation delegation;
	usec stabilize_due, census_due, sweep_due;
	uint32_t ring_joins;
	usec return_due; /* The end of its last withdrawal, or 0. */
	bool left;
};

void fleet_open(struct fleet *fleet, enum eviction_policy path_policy, uint32_t paths);
void fleet_close(struct fleet *fleet);
/* Tell the ring and the holders of this peer's files that it is leaving. */
void fleet_leave(struct fleet *fleet);
void fleet_tick(struct fleet *fleet);
/* A file has been saved or dropped. */
void fleet_note_file(struct fleet *fleet, const struct inode *inode);
/* Handle a MESSAGE_FLEET. -EPROTO if it is malformed. */
int fleet_receive(struct fleet *fleet, peer_id from, struct slice bytes);
/* A route to the peer has opened, or is lost. */
void fleet_note_route(struct fleet *fleet, peer_id other);
void fleet_forget(struct fleet *fleet, peer_id other);
/* Whether this peer is a sharing edge, in a volume whose level allows that, and has not withdrawn. */
bool fleet_active(const struct fleet *fleet);
/* The number of sharing edges, by the last census. */
uint32_t fleet_size(const struct fleet *fleet);

#endif
