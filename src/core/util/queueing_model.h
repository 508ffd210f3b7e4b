/* The queueing model and the tree arithmetic behind `--window auto` and `--degree auto`. */
#ifndef COPSE_CORE_UTIL_QUEUEING_MODEL_H
#define COPSE_CORE_UTIL_QUEUEING_MODEL_H

#include "copse/core/util/base.h"

#define LATENCY_RATIO 1.3 /* How much longer than with a window of 1 an update may take. */

/* The steady state of an M/M/1/K queue: random arrivals, one server, and room for K, counting the one being
 * served. */
struct queue_forecast {
	uint32_t room;
	double full;   /* The chance that an arrival finds no room. */
	double length; /* The mean length. */
};

/* `load` is the rate of arrivals times the mean service time. */
struct queue_forecast queue_forecast(double load, uint32_t room);
/* The mean time from an arrival that finds room to the end of its service, in service times. */
double queue_delay(double load, struct queue_forecast forecast);

/* The window of Hu, Bhuyan and Feng. A tree is one queue with room for `height` windows; this is the largest
 * window up to `most` whose delay is within LATENCY_RATIO of that of a window of 1. */
uint32_t queue_best_window(double load, uint32_t height, uint32_t most);

/* The height of the shallowest tree with this many replicas and this degree. */
uint32_t tree_least_height(uint32_t replicas, uint32_t degree);
/* How long an update takes to reach the last replica of a full tree, if a node needs the time `copy` to send
 * it to one child. */
double tree_spreading_time(uint32_t replicas, uint32_t degree, double copy, double round_trip);

#endif
