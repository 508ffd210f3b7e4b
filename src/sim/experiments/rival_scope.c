#include "sim/experiments/rival_scope.h"

#include "core/util/hash.h"

#include <stdlib.h>

struct scope {
	const struct fabric *fabric;
	uint32_t degree;
	size_t size;
	double total;
};

struct part {
	uint64_t first, width;
	peer_id holder; /* Of the update, which it has had since `time`. */
	usec time;
};

/* Returns when the holder has all acknowledgements. */
static usec spread(struct scope *scope, struct part part, const peer_id *peers, uint32_t count)
{
	const struct fabric *fabric = scope->fabric;
	usec copy = (usec)(scope->size * SECONDS(1) / fabric->hosts[part.holder].uplink);
	usec sent = part.time, done = part.time;
	uint64_t width = part.width / scope->degree + 1;
	peer_id *inside = allocate(count * sizeof(*inside));

	for (uint32_t i = 0; i < scope->degree; i++) {
		uint64_t first = part.first + i * width;
		uint32_t found = 0;

		for (uint32_t j = 0; j < count; j++)
			if (peers[j] != part.holder &&
			    (hash_id(fabric->salt + peers[j]) - part.first) / width == i)
				inside[found++] = peers[j];
		if (found == 0)
			continue;
		usec latency = fabric_latency(fabric, part.holder, inside[0]);

		sent += copy;
		scope->total += (double)(sent + latency);
		usec ready =
			spread(scope, (struct part){first, width, inside[0], sent + latency}, inside, found);

		done = GREATER(done, ready + latency);
	}
	free(inside);
	return done;
}

struct scope_times scope_spread(const struct fabric *fabric, uint32_t replicas, uint32_t degree, size_t size)
{
	struct scope scope = {fabric, degree, size, 0};
	peer_id *peers = allocate(replicas * sizeof(*peers));

	for (uint32_t i = 0; i < replicas; i++)
		peers[i] = i + 1;
	usec busy = spread(&scope, (struct part){0, UINT64_MAX, 1, 0}, peers, replicas);

	free(peers);
	return (struct scope_times){scope.total / replicas, busy};
}
