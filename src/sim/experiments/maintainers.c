/* Section 7.1 of Leng et al., on src/core/fleet/maintainer.c. As there, no network is simulated: draws are
 * uniform, messages take no time, and the totals come every five minutes and are five minutes old. */
#include "core/fleet/maintainer.h"
#include "sim/experiments/study.h"

#include <math.h>
#include <stdlib.h>

#define REPLICAS 100
#define HOURS(n) SECONDS(3600 * (n))
#define CENSUS_INTERVAL SECONDS(300)
#define LIFETIME_MEDIAN HOURS(1)
#define LIFETIME_SPREAD 1.5 /* Of its logarithm. */
#define COUNTS_MAX 200

struct citizen {
	struct maintainer maintainer;
	struct populace *populace;
	peer_id id; /* Its slot, plus the number of slots for each that had it before. */
};

struct letter {
	peer_id from, to;
	struct upkeep message;
};

/* The holders have the first slots. One that leaves is replaced at once. */
struct populace {
	uint32_t holders, maintainers, objects_each;
	bool maintainers_leave; /* Half of them by crashing. */

	struct clock clock;
	struct citizen *citizens;
	struct totals told, counting;
	size_t letter_count, letter_room;
	struct letter *letters;
	uint64_t transfers;
};

struct read_txn {
	double mean, variance, distance; /* Of the replica counts; the last from the binomial. */
	double valid, load;
	double shares[COUNTS_MAX], binomial[COUNTS_MAX];
};

static uint32_t slots_of(const struct populace *populace)
{
	return populace->holders + populace->maintainers;
}

static struct citizen *living(const struct populace *populace, peer_id id)
{
	struct citizen *citizen = &populace->citizens[id % slots_of(populace)];

	return citizen->id == id ? citizen : NULL;
}

static struct citizen *citizen_of(struct maintainer *maintainer)
{
	return CONTAINER_OF(maintainer, struct citizen, maintainer);
}

static uint64_t roll(struct maintainer *maintainer)
{
	return random_next(&citizen_of(maintainer)->populace->clock.random);
}

static peer_id draw(struct maintainer *maintainer, enum calling calling)
{
	const struct populace *populace = citizen_of(maintainer)->populace;

	return populace
		->citizens[calling == CALLING_HOLDER
				   ? roll(maintainer) % populace->holders
				   : populace->holders + roll(maintainer) % populace->maintainers]
		.id;
}

static void send(struct maintainer *maintainer, peer_id to, const struct upkeep *message)
{
	struct populace *populace = citizen_of(maintainer)->populace;

	if (populace->letter_count == populace->letter_room) {
		populace->letter_room = 2 * populace->letter_room + 1;
		populace->letters =
			reallocate(populace->letters, populace->letter_room, sizeof(struct letter));
	}
	populace->letters[populace->letter_count++] =
		(struct letter){citizen_of(maintainer)->id, to, *message};
}

static void changed(struct maintainer *maintainer, const struct holding *holding, bool held)
{
	(void)holding;
	citizen_of(maintainer)->populace->transfers += held;
}

static void deliver(struct populace *populace)
{
	for (size_t i = 0; i < populace->letter_count; i++) {
		struct letter letter = populace->letters[i];
		struct citizen *to = living(populace, letter.to);

		if (to)
			maintainer_receive(&to->maintainer, letter.from, &letter.message);
	}
	populace->letter_count = 0;
}

static usec draw_lifetime(struct random *random)
{
	double radius = sqrt(draw_exponential(random, 2));

	return (usec)(LIFETIME_MEDIAN *
		      exp(LIFETIME_SPREAD * radius * cos(2 * M_PI * draw_fraction(random))));
}

static void replace(void *context, uint64_t slot);

static void enter(struct populace *populace, uint32_t slot)
{
	struct citizen *citizen = &populace->citizens[slot];
	bool holder = slot < populace->holders;

	citizen->populace = populace;
	citizen->id += slots_of(populace);
	citizen->maintainer = (struct maintainer){
		.goodness = GOODNESS_DEFAULT, .random = roll, .draw = draw, .send = send, .changed = changed};
	maintainer_learn(&citizen->maintainer, &populace->told);
	if (holder)
		maintainer_join(&citizen->maintainer);
	for (uint32_t i = 0; i < populace->objects_each && !holder; i++)
		maintainer_publish(&citizen->maintainer, (uint64_t)citizen->id * populace->objects_each + i,
				   1, (double)REPLICAS / populace->holders);
	deliver(populace);
	if (holder || populace->maintainers_leave)
		clock_schedule(&populace->clock, populace->clock.now + draw_lifetime(&populace->clock.random),
			       replace, populace, slot);
}

static void replace(void *context, uint64_t slot)
{
	struct populace *populace = context;
	struct maintainer *maintainer = &populace->citizens[slot].maintainer;

	if (random_percent(&populace->clock.random, 50))
		maintainer_leave(maintainer);
	deliver(populace);
	maintainer_close(maintainer);
	enter(populace, (uint32_t)slot);
}

static void take_census(void *context, uint64_t unused)
{
	struct populace *populace = context;
	struct totals *sum = &populace->counting;

	(void)unused;
	populace->told = *sum;
	*sum = (struct totals){0};
	for (uint32_t slot = 0; slot < slots_of(populace); slot++) {
		struct maintainer *maintainer = &populace->citizens[slot].maintainer;
		struct totals own = maintainer_own(maintainer);

		for (size_t calling = 0; calling < CALLINGS; calling++)
			sum->peers[calling] += own.peers[calling];
		sum->density_sum += own.density_sum;
		sum->density_most = fmax(sum->density_most, own.density_most);
		maintainer_learn(maintainer, &populace->told);
		maintainer_tick(maintainer);
		deliver(populace);
	}
	clock_schedule(&populace->clock, populace->clock.now + CENSUS_INTERVAL, take_census, populace, 0);
}

static void populate(struct populace *populace, const struct study *study)
{
	populace->clock.random = study_random(study, 0);
	populace->citizens = allocate(slots_of(populace) * sizeof(*populace->citizens));
	populace->told = populace->counting = (struct totals){.peers[CALLING_HOLDER] = populace->holders};
	for (uint32_t slot = 0; slot < slots_of(populace); slot++) {
		populace->citizens[slot].id = slot;
		enter(populace, slot);
	}
	/* A holder that joined before the first count would pull nothing. */
	take_census(populace, 0);
	populace->told = populace->counting;
}

static void depopulate(struct populace *populace)
{
	for (uint32_t slot = 0; slot < slots_of(populace); slot++)
		maintainer_close(&populace->citizens[slot].maintainer);
	free(populace->citizens);
	free(populace->letters);
	clock_clear(&populace->clock);
}

static struct read_txn take_snapshot(const struct populace *populace)
{
	uint32_t each = populace->objects_each, objects = populace->maintainers * each;
	uint32_t *counts = allocate(objects * sizeof(*counts));
	double density = (double)REPLICAS / populace->holders, chance = pow(1 - density, populace->holders);
	struct read_txn snapshot = {0};

	for (uint32_t slot = 0; slot < populace->holders; slot++)
		EACH (struct bucket, bucket, populace->citizens[slot].maintainer.buckets)
			for (uint32_t i = 0; i < bucket->count; i++) {
				const struct holding *holding = &bucket->holdings[i];
				uint32_t maintainer =
					holding->maintainer % slots_of(populace) - populace->holders;

				snapshot.load += 1.0 / populace->holders;
				counts[maintainer * each + holding->key % each] +=
					living(populace, holding->maintainer) != NULL;
			}
	for (uint32_t i = 0; i < objects; i++) {
		snapshot.mean += (double)counts[i] / objects;
		snapshot.variance += (double)counts[i] * counts[i] / objects;
		snapshot.shares[LESSER(counts[i], COUNTS_MAX - 1)] += 1.0 / objects;
	}
	snapshot.variance -= snapshot.mean * snapshot.mean;
	snapshot.valid = snapshot.mean * objects / populace->holders;
	for (uint32_t count = 0; count < COUNTS_MAX; count++) {
		snapshot.binomial[count] = chance;
		snapshot.distance += fabs(snapshot.shares[count] - chance) / 2;
		chance *= (populace->holders - count) / (count + 1.0) * density / (1 - density);
	}
	free(counts);
	return snapshot;
}

static void converge(struct study *study, uint32_t peers)
{
	static const usec times[] = {SECONDS(600), HOURS(1), HOURS(3), HOURS(6)};
	struct populace populace = {.holders = peers, .maintainers = peers, .objects_each = 1};
	struct read_txn snapshot;

	populate(&populace, study);
	EACH (usec, time, times) {
		clock_run(&populace.clock, *time - populace.clock.now);
		snapshot = take_snapshot(&populace);
		report(study, "replicas by hours", "mean", (double)*time / HOURS(1), snapshot.mean);
		report(study, "replicas by hours", "variance", (double)*time / HOURS(1), snapshot.variance);
		report(study, "distance from the binomial by hours", "total variation",
		       (double)*time / HOURS(1), snapshot.distance);
	}
	for (uint32_t count = 64; count <= 136; count += 4) {
		report(study, "objects (%) by replicas", "measured", count, 100 * snapshot.shares[count]);
		report(study, "objects (%) by replicas", "binomial", count, 100 * snapshot.binomial[count]);
	}
	claim(study,
	      fabs(snapshot.mean / REPLICAS - 1) < 0.02 &&
		      fabs(snapshot.variance / (REPLICAS * (1 - (double)REPLICAS / peers)) - 1) < 0.15,
	      "replica counts come to the binomial's mean and variance");
	depopulate(&populace);
}

static void gather_junk(struct study *study, uint32_t peers)
{
	const int hours = 12, settled = 6;
	struct populace populace = {
		.holders = peers, .maintainers = peers / 4, .objects_each = 4, .maintainers_leave = true};
	double load = 0, replicas = 0;

	populate(&populace, study);
	for (int hour = 1; hour <= hours; hour++) {
		clock_run(&populace.clock, HOURS(1));
		struct read_txn snapshot = take_snapshot(&populace);

		report(study, "load by hours", "valid", hour, snapshot.valid);
		report(study, "load by hours", "with junk", hour, snapshot.load);
		load += hour > settled ? snapshot.load / snapshot.valid / (hours - settled) : 0;
		replicas += hour > settled ? snapshot.mean / (hours - settled) : 0;
		populace.transfers *= hour != settled;
	}
	report(study, "under churn and crashes", "load over valid load", 0, load);
	report(study, "under churn and crashes", "replicas over those wanted", 0, replicas / REPLICAS);
	report(study, "under churn and crashes", "transfers a peer and minute", 0,
	       (double)populace.transfers / peers / (hours - settled) / 60);
	claim(study, load > 1.05 && load < 1.3, "junk keeps the load near 1.25 times the valid, or lower");
	claim(study, fabs(replicas / REPLICAS - 1) < 0.02, "flushing keeps the replica count");
	depopulate(&populace);
}

void study_maintainers(struct study *study)
{
	converge(study, study->small ? 1000 : 10000);
	gather_junk(study, study->small ? 1000 : 10000);
}

void study_many_maintainers(struct study *study)
{
	converge(study, study->small ? 2000 : 100000);
	gather_junk(study, study->small ? 2000 : 100000);
}
