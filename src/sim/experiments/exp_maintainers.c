/* Implements the experiment `many-maintainers` on a population of peers with churn. */
#include "sim/experiments/exp_maintainers.h"

#include "core/fleet/maintainer.h"
#include "sim/harness/distributions.h"

#include <math.h>
#include <stdlib.h>

#define REPLICAS 100
#define HOURS(n) SECONDS(3600 * (n))
#define CENSUS_INTERVAL SECONDS(300)
#define LIFETIME_MEDIAN HOURS(1)
#define LIFETIME_SPREAD 1.5 /* The standard deviation of a lifetime's logarithm. */
#define COUNTS_MAX 200

struct population_member {
	struct maintainer maintainer;
	struct population *population;
	peer_id id; /* Its slot, plus the number of slots for each member that has had that slot. */
};

struct queued_maintainer_message {
	peer_id from, to;
	struct maintainer_message message;
};

/* The holders have the first slots, and the maintainers the rest. A member that leaves is replaced at
 * once. */
struct population {
	uint32_t holders, maintainers, objects_each;
	bool maintainers_leave; /* Maintainers leave too, half of them by crashing. */

	struct clock clock;
	struct population_member *members;
	struct totals announced, counting;
	size_t queue_count, queue_capacity;
	struct queued_maintainer_message *queue;
	uint64_t transfers;
};

struct replica_stats {
	/* The mean and variance of the replica counts, and their distance from the binomial distribution. */
	double mean, variance, distance;
	double valid, load;
	double shares[COUNTS_MAX], binomial[COUNTS_MAX];
};

static uint32_t slots_of(const struct population *population)
{
	return population->holders + population->maintainers;
}

static struct population_member *find_live(const struct population *population, peer_id id)
{
	struct population_member *member = &population->members[id % slots_of(population)];

	return member->id == id ? member : NULL;
}

static struct population_member *member_of(struct maintainer *maintainer)
{
	return CONTAINER_OF(maintainer, struct population_member, maintainer);
}

static uint64_t draw_random(struct maintainer *maintainer)
{
	return random_next(&member_of(maintainer)->population->clock.random);
}

static peer_id draw(struct maintainer *maintainer, enum peer_class peer_class)
{
	const struct population *population = member_of(maintainer)->population;

	return population
		->members[peer_class == CLASS_HOLDER
				  ? draw_random(maintainer) % population->holders
				  : population->holders + draw_random(maintainer) % population->maintainers]
		.id;
}

static void send(struct maintainer *maintainer, peer_id to, const struct maintainer_message *message)
{
	struct population *population = member_of(maintainer)->population;

	if (population->queue_count == population->queue_capacity) {
		population->queue_capacity = 2 * population->queue_capacity + 1;
		population->queue = reallocate(population->queue, population->queue_capacity,
					       sizeof(struct queued_maintainer_message));
	}
	population->queue[population->queue_count++] =
		(struct queued_maintainer_message){member_of(maintainer)->id, to, *message};
}

static void changed(struct maintainer *maintainer, const struct held_replica *replica, bool held)
{
	(void)replica;
	member_of(maintainer)->population->transfers += held;
}

static void deliver(struct population *population)
{
	for (size_t i = 0; i < population->queue_count; i++) {
		struct queued_maintainer_message queued = population->queue[i];
		struct population_member *to = find_live(population, queued.to);

		if (to)
			maintainer_receive(&to->maintainer, queued.from, &queued.message);
	}
	population->queue_count = 0;
}

static usec draw_lifetime(struct random *random)
{
	double radius = sqrt(random_exponential(random, 2));

	return (usec)(LIFETIME_MEDIAN *
		      exp(LIFETIME_SPREAD * radius * cos(2 * M_PI * random_fraction(random))));
}

static void replace_member(void *context, uint64_t slot);

static void add_member(struct population *population, uint32_t slot)
{
	struct population_member *member = &population->members[slot];
	bool holder = slot < population->holders;

	member->population = population;
	member->id += slots_of(population);
	member->maintainer = (struct maintainer){.goodness = GOODNESS_DEFAULT,
						 .random = draw_random,
						 .draw = draw,
						 .send = send,
						 .changed = changed};
	maintainer_learn(&member->maintainer, &population->announced);
	if (holder)
		maintainer_join(&member->maintainer);
	for (uint32_t i = 0; i < population->objects_each && !holder; i++)
		maintainer_publish(&member->maintainer, (uint64_t)member->id * population->objects_each + i,
				   1, (double)REPLICAS / population->holders);
	deliver(population);
	if (holder || population->maintainers_leave)
		clock_schedule(&population->clock,
			       population->clock.now + draw_lifetime(&population->clock.random),
			       replace_member, population, slot);
}

static void replace_member(void *context, uint64_t slot)
{
	struct population *population = context;
	struct maintainer *maintainer = &population->members[slot].maintainer;

	if (random_percent(&population->clock.random, 50))
		maintainer_leave(maintainer);
	deliver(population);
	maintainer_close(maintainer);
	add_member(population, (uint32_t)slot);
}

static void take_census(void *context, uint64_t unused)
{
	struct population *population = context;
	struct totals *sum = &population->counting;

	(void)unused;
	population->announced = *sum;
	*sum = (struct totals){0};
	for (uint32_t slot = 0; slot < slots_of(population); slot++) {
		struct maintainer *maintainer = &population->members[slot].maintainer;
		struct totals own = maintainer_own(maintainer);

		for (size_t peer_class = 0; peer_class < PEER_CLASSES; peer_class++)
			sum->peers[peer_class] += own.peers[peer_class];
		sum->density_sum += own.density_sum;
		sum->density_most = fmax(sum->density_most, own.density_most);
		maintainer_learn(maintainer, &population->announced);
		maintainer_tick(maintainer);
		deliver(population);
	}
	clock_schedule(&population->clock, population->clock.now + CENSUS_INTERVAL, take_census, population,
		       0);
}

static void population_open(struct population *population, const struct experiment_run *run)
{
	population->clock.random = experiment_random(run, 0);
	population->members = allocate(slots_of(population) * sizeof(*population->members));
	population->announced = population->counting =
		(struct totals){.peers[CLASS_HOLDER] = population->holders};
	for (uint32_t slot = 0; slot < slots_of(population); slot++) {
		population->members[slot].id = slot;
		add_member(population, slot);
	}
	/* Announce the first totals at once, since a holder that joined before them would pull nothing. */
	take_census(population, 0);
	population->announced = population->counting;
}

static void population_close(struct population *population)
{
	for (uint32_t slot = 0; slot < slots_of(population); slot++)
		maintainer_close(&population->members[slot].maintainer);
	free(population->members);
	free(population->queue);
	clock_clear(&population->clock);
}

static struct replica_stats measure_replicas(const struct population *population)
{
	uint32_t each = population->objects_each, objects = population->maintainers * each;
	uint32_t *counts = allocate(objects * sizeof(*counts));
	double density = (double)REPLICAS / population->holders,
	       chance = pow(1 - density, population->holders);
	struct replica_stats stats = {0};

	for (uint32_t slot = 0; slot < population->holders; slot++)
		EACH (struct bucket, bucket, population->members[slot].maintainer.buckets)
			for (uint32_t i = 0; i < bucket->count; i++) {
				const struct held_replica *replica = &bucket->replicas[i];
				uint32_t maintainer =
					replica->maintainer % slots_of(population) - population->holders;

				stats.load += 1.0 / population->holders;
				counts[maintainer * each + replica->key % each] +=
					find_live(population, replica->maintainer) != NULL;
			}
	for (uint32_t i = 0; i < objects; i++) {
		stats.mean += (double)counts[i] / objects;
		stats.variance += (double)counts[i] * counts[i] / objects;
		stats.shares[LESSER(counts[i], COUNTS_MAX - 1)] += 1.0 / objects;
	}
	stats.variance -= stats.mean * stats.mean;
	stats.valid = stats.mean * objects / population->holders;
	for (uint32_t count = 0; count < COUNTS_MAX; count++) {
		stats.binomial[count] = chance;
		stats.distance += fabs(stats.shares[count] - chance) / 2;
		chance *= (population->holders - count) / (count + 1.0) * density / (1 - density);
	}
	free(counts);
	return stats;
}

static void measure_convergence(struct experiment_run *run, uint32_t peers)
{
	static const usec times[] = {SECONDS(600), HOURS(1), HOURS(3), HOURS(6)};
	struct population population = {.holders = peers, .maintainers = peers, .objects_each = 1};
	struct replica_stats stats;

	population_open(&population, run);
	EACH (usec, time, times) {
		clock_run(&population.clock, *time - population.clock.now);
		stats = measure_replicas(&population);
		report(run, "replicas by hours", "mean", (double)*time / HOURS(1), stats.mean);
		report(run, "replicas by hours", "variance", (double)*time / HOURS(1), stats.variance);
		report(run, "distance from the binomial by hours", "total variation",
		       (double)*time / HOURS(1), stats.distance);
	}
	for (uint32_t count = 64; count <= 136; count += 4) {
		report(run, "objects (%) by replicas", "measured", count, 100 * stats.shares[count]);
		report(run, "objects (%) by replicas", "binomial", count, 100 * stats.binomial[count]);
	}
	claim(run,
	      fabs(stats.mean / REPLICAS - 1) < 0.02 &&
		      fabs(stats.variance / (REPLICAS * (1 - (double)REPLICAS / peers)) - 1) < 0.15,
	      "replica counts come to the binomial's mean and variance");
	population_close(&population);
}

static void measure_junk(struct experiment_run *run, uint32_t peers)
{
	const int hours = 12, settled = 6;
	struct population population = {
		.holders = peers, .maintainers = peers / 4, .objects_each = 4, .maintainers_leave = true};
	double load = 0, replicas = 0;

	population_open(&population, run);
	for (int hour = 1; hour <= hours; hour++) {
		clock_run(&population.clock, HOURS(1));
		struct replica_stats stats = measure_replicas(&population);

		report(run, "load by hours", "valid", hour, stats.valid);
		report(run, "load by hours", "with junk", hour, stats.load);
		load += hour > settled ? stats.load / stats.valid / (hours - settled) : 0;
		replicas += hour > settled ? stats.mean / (hours - settled) : 0;
		population.transfers *= hour != settled;
	}
	report(run, "under churn and crashes", "load over valid load", 0, load);
	report(run, "under churn and crashes", "replicas over those wanted", 0, replicas / REPLICAS);
	report(run, "under churn and crashes", "transfers a peer and minute", 0,
	       (double)population.transfers / peers / (hours - settled) / 60);
	claim(run, load > 1.05 && load < 1.3, "junk keeps the load near 1.25 times the valid, or lower");
	claim(run, fabs(replicas / REPLICAS - 1) < 0.02, "flushing keeps the replica count");
	population_close(&population);
}

void exp_many_maintainers(struct experiment_run *run)
{
	measure_convergence(run, run->small ? 1000 : 10000);
	measure_junk(run, run->small ? 1000 : 10000);
}
