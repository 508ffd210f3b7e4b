/* Implements SCOPE's times by recursion over its partitions, without sending messages. */
#include "sim/experiments/rival_scope.h"

#include "core/util/hash.h"

#include <stdlib.h>

struct scope {
	const struct net_model *net;
	uint32_t degree;
	size_t size;
	double total;
};

struct id_partition {
	uint64_t first, width;
	peer_id holder; /* The peer that has the update, since `time`. */
	usec time;
};

/* Returns the time at which the holder has all acknowledgements. */
static usec spread(struct scope *scope, struct id_partition partition, const peer_id *peers, uint32_t count)
{
	const struct net_model *net = scope->net;
	usec copy = (usec)(scope->size * SECONDS(1) / net->peers[partition.holder].uplink);
	usec sent = partition.time, done = partition.time;
	uint64_t width = partition.width / scope->degree + 1;
	peer_id *inside = allocate(count * sizeof(*inside));

	for (uint32_t i = 0; i < scope->degree; i++) {
		uint64_t first = partition.first + i * width;
		uint32_t found = 0;

		for (uint32_t j = 0; j < count; j++)
			if (peers[j] != partition.holder &&
			    (hash_id(net->salt + peers[j]) - partition.first) / width == i)
				inside[found++] = peers[j];
		if (found == 0)
			continue;
		usec latency = net_model_latency(net, partition.holder, inside[0]);

		sent += copy;
		scope->total += (double)(sent + latency);
		usec ready = spread(scope, (struct id_partition){first, width, inside[0], sent + latency},
				    inside, found);

		done = GREATER(done, ready + latency);
	}
	free(inside);
	return done;
}

struct scope_times scope_spread(const struct net_model *net, uint32_t replicas, uint32_t degree, size_t size)
{
	struct scope scope = {net, degree, size, 0};
	peer_id *peers = allocate(replicas * sizeof(*peers));

	for (uint32_t i = 0; i < replicas; i++)
		peers[i] = i + 1;
	usec busy = spread(&scope, (struct id_partition){0, UINT64_MAX, 1, 0}, peers, replicas);

	free(peers);
	return (struct scope_times){scope.total / replicas, busy};
}
