/* Calls into a simulated peer whose result the caller waits for, or ignores. */
#ifndef COPSE_SIM_FUTURE_H
#define COPSE_SIM_FUTURE_H

#include "sim/node.h"

/* A call into the core, with a place for its result. */
struct future {
	struct call call;
	bool finished;
	int result;
};

/* Reset the future, and return the call to pass to the core. */
struct call *future_begin(struct future *future);
/* Run the cluster until the call, which was made on `node`, has finished. Returns its result. */
int future_await(struct node *node, struct future *future);
/* A call that no one waits for. It frees itself. */
struct call *detached_call(void);

#endif
