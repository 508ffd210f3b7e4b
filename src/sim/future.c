/* Implements futures by running the cluster's clock until the call has finished. */
#include "sim/future.h"

#include "sim/cluster.h"

#include <stdlib.h>

static void future_done(struct call *call, int result)
{
	struct future *future = CONTAINER_OF(call, struct future, call);

	future->finished = true;
	future->result = result;
}

struct call *future_begin(struct future *future)
{
	*future = (struct future){.call.done = future_done};
	return &future->call;
}

static void free_call(struct call *call, int result)
{
	(void)result;
	free(call);
}

struct call *detached_call(void)
{
	return duplicate(&(struct call){.done = free_call}, sizeof(struct call));
}

int future_await(struct node *node, struct future *future)
{
	node_schedule_run(node);
	while (!future->finished)
		clock_step(&node->cluster->clock, NEVER);
	return future->result;
}
