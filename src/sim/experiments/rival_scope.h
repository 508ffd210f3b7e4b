/* The rival of the sliding window: SCOPE, as Hu, Bhuyan and Feng describe it. The space of ids is split again
 * and again, each part is represented by one of its peers, and the root takes an update only when all
 * replicas have acknowledged the one before. Here a part's representative is always a replica, and no peer
 * represents two parts, which is the rival's best case. */
#ifndef COPSE_SIM_RIVAL_SCOPE_H
#define COPSE_SIM_RIVAL_SCOPE_H

#include "sim/harness/net_model.h"

/* The times of one update. The network is otherwise idle and has one update at a time, so all take equally
 * long. */
struct scope_times {
	double to_each; /* The mean time from the root to a replica. */
	usec busy;      /* The time until the root is free again. */
};

/* The peers from 1 to `replicas` have a replica, and the first is the root. */
struct scope_times scope_spread(const struct net_model *net, uint32_t replicas, uint32_t degree, size_t size);

#endif
