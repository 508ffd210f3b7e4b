#include "sim/experiments/fabric.h"

#include "core/util/hash.h"

#include <stdlib.h>

#define START SECONDS(10) /* Past all that the core allows a peer that has just started. */

struct flight {
	struct trip trip;
	struct fabric *fabric;
	struct buffer *message;
	LIST_ENTRY(flight) link;
};

void fabric_open(struct fabric *fabric, const struct study *study, struct terrain terrain)
{
	*fabric = (struct fabric){.clock = {.now = START, .random = study_random(study, 0)},
				  .terrain = terrain,
				  .hosts = allocate((terrain.hosts + 1) * sizeof(struct host))};
	fabric->salt = random_next(&fabric->clock.random);
	for (peer_id peer = 1; peer <= terrain.hosts; peer++)
		fabric->hosts[peer].uplink = terrain.uplink;
}

void fabric_close(struct fabric *fabric)
{
	for (struct flight *flight = LIST_FIRST(&fabric->flights), *next; flight; flight = next) {
		next = LIST_NEXT(flight, link);
		buffer_unref(flight->message);
		free(flight);
	}
	clock_clear(&fabric->clock);
	free(fabric->hosts);
}

usec fabric_latency(const struct fabric *fabric, peer_id a, peer_id b)
{
	const struct terrain *terrain = &fabric->terrain;
	uint64_t bits = hash_id(fabric->salt ^ ((uint64_t)LESSER(a, b) << 32 | GREATER(a, b)));

	return a == b ? 0
		      : terrain->nearest +
				(usec)(fraction_of(bits) * (double)(terrain->farthest - terrain->nearest));
}

static void land(void *context, uint64_t unused)
{
	struct flight *flight = context;
	const struct trip *trip = &flight->trip;

	(void)unused;
	LIST_REMOVE(flight, link);
	if (!flight->fabric->hosts[trip->to].dead)
		trip->arrive(trip->context, trip->from, trip->to, flight->message);
	buffer_unref(flight->message);
	free(flight);
}

void fabric_send(struct fabric *fabric, struct trip trip, struct buffer *message)
{
	struct flight *flight = duplicate(&(struct flight){trip, fabric, message, {0}}, sizeof(*flight));
	struct host *host = &fabric->hosts[trip.from];
	usec leaves = GREATER(fabric->clock.now, trip.after);

	if (trip.size)
		leaves = host->free_at =
			GREATER(host->free_at, leaves) + (usec)(trip.size * SECONDS(1) / host->uplink);
	LIST_INSERT_HEAD(&fabric->flights, flight, link);
	clock_schedule(&fabric->clock, leaves + fabric_latency(fabric, trip.from, trip.to), land, flight, 0);
}

void fabric_kill(struct fabric *fabric, peer_id peer, usec missed_after)
{
	fabric->hosts[peer].dead = true;
	fabric->hosts[peer].missed_at = fabric->clock.now + missed_after;
}

bool fabric_missed(const struct fabric *fabric, peer_id peer)
{
	return fabric->hosts[peer].dead && fabric->clock.now >= fabric->hosts[peer].missed_at;
}
