/* Names the counts. */
#include "sim/faults/coverage.h"

#include <inttypes.h>
#include <stdio.h>

#define COUNTER(field, name)                                                                                 \
	{                                                                                                    \
		offsetof(struct coverage, field), name                                                       \
	}

static const struct counter {
	size_t offset;
	const char *name;
} counters[] = {
	COUNTER(operations, "operations"),
	COUNTER(fsyncs, "fsyncs"),
	COUNTER(faults, "faults"),
	COUNTER(epochs, "epochs"),
	COUNTER(records_lost, "records lost"),
	COUNTER(catchups, "catch-ups"),
	COUNTER(files_rescued, "files rescued"),
	COUNTER(recoveries, "recoveries"),
	COUNTER(migrations, "migrations"),
	COUNTER(fetches, "fetches"),
	COUNTER(subscriptions, "subscriptions of edges"),
	COUNTER(handovers, "edges hosted by edges"),
	COUNTER(walks_found, "copies found by walks"),
	COUNTER(ring_lookups, "lookups in the ring"),
	COUNTER(ephemeral_removals, "files gone with their writers"),
	COUNTER(rollbacks, "rollbacks"),
	COUNTER(level_rises, "rises of the level"),
	COUNTER(renewals, "locks renewed"),
	COUNTER(full, "peers found full"),
	COUNTER(behind, "peers found behind"),
	COUNTER(slow_disks, "disks found slow"),
	COUNTER(withdrawals, "disks found hung"),
	COUNTER(refusals, "changes refused for lack of room"),
	COUNTER(repairs, "repairs of damaged content"),
	COUNTER(scrubs, "scrubs"),
	COUNTER(moves, "files moved to other streams"),
	COUNTER(rebalancings, "rebalancings"),
	COUNTER(drains, "peers drained"),
	COUNTER(retirements, "streams retired"),
	COUNTER(min_copies_fsyncs, "fsyncs under min_copies"),
	COUNTER(lasting_runs, "runs with lasting faults"),
	COUNTER(long_runs, "long runs"),
};

_Static_assert(COUNT(counters) * sizeof(uint64_t) == sizeof(struct coverage), "every count has a name");

static uint64_t value_of(const struct coverage *coverage, const struct counter *counter)
{
	return *(const uint64_t *)(const void *)((const char *)coverage + counter->offset);
}

void coverage_print(const struct coverage *coverage)
{
	for (size_t i = 0; i < COUNT(counters); i++)
		printf("%" PRIu64 " %s%s", value_of(coverage, &counters[i]), counters[i].name,
		       i + 1 < COUNT(counters) ? ", " : "\n");
}

bool coverage_complete(const struct coverage *coverage)
{
	bool complete = true;

	for (size_t i = 0; i < COUNT(counters); i++) {
		if (value_of(coverage, &counters[i]))
			continue;
		printf("these runs had no %s\n", counters[i].name);
		complete = false;
	}
	return complete;
}
