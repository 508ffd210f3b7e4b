/* Calls into a simulated peer whose result the caller waits for, or ignores. */
#ifndef COPSE_SIM_FUTURE_H
#define COPSE_SIM_FUTURE_H

#include "sim/node.h"

/* A call whose result is awaited by running the cluster. */
struct future {
	struct call call;
	bool finished;
	int result;
};

struct call *future_begin(struct future *future);
int future_await(struct node *node, struct future *future);
/* A call that no one waits for. It frees itself. */
struct call *detached_call(void);

#endif
