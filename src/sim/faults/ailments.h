/* The faults that leave a peer running, but unwell. */
#ifndef COPSE_SIM_FAULTS_AILMENTS_H
#define COPSE_SIM_FAULTS_AILMENTS_H

#include "sim/node.h"

enum ailment {
	AILMENT_NONE,
	AILMENT_FULL, /* Other data leaves the store little room, or none. */
	AILMENT_HUNG,
	AILMENT_SLOW_DISK,
	AILMENT_NARROW_LINK,
	AILMENT_FAR,
	/* Blobs go bad, one after another. It comes last, since only some runs can bear it. */
	AILMENT_DAMAGE,
	AILMENTS,
};

struct fault_run;

/* This replaces any ailment that the node has. */
void ailment_begin(struct fault_run *run, struct node *node, enum ailment ailment);
/* Blobs that are damaged stay so. */
void ailment_end(struct fault_run *run, struct node *node);

#endif
