/* Moving files off the partial peers that are fuller than others. Each root does this for its own streams, a
 * batch of files at a time. It also moves the files of a stream that lacks a shadow and fits on no one peer.
 */
#ifndef COPSE_CORE_WRITE_REBALANCE_H
#define COPSE_CORE_WRITE_REBALANCE_H

#include "core/write/requests.h"

struct rebalancer {
	struct env *env;
	struct replica *replica;
	struct streams *streams;
	struct placement *placement;
	struct requests *requests;

	bool active;        /* Files are being moved. */
	usec due;           /* When to go on. */
	file_id scanned;    /* The last file that the present pass has looked at. */
	uint64_t passed;    /* How many it has looked at. */
	bool found_work;    /* It has moved a file, or asked for a stream to move one to. */
	struct loads loads; /* With the moves of the present batch. */
};

void rebalance_run(struct rebalancer *rebalancer);
void rebalance_close(struct rebalancer *rebalancer);

#endif
