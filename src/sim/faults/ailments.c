/* Sets a node's disk and links as each ailment has them. */
#include "sim/faults/ailments.h"

#include "sim/faults/fault_run.h"

/* Only blobs of this age are damaged. By then all keepers have their content. */
#define DAMAGE_AGE SECONDS(4)

static void set_latency(struct node *node, usec latency)
{
	for (struct node *other = node->cluster->nodes; other < node->cluster->nodes + node->cluster->count;
	     other++)
		network_link(node, other)->latency = network_link(other, node)->latency = latency;
}

static void damage_blobs(void *context, uint64_t before)
{
	struct node *node = context;
	struct fault_run *run = node->cluster->user;
	struct clock *clock = &run->cluster->clock;

	if (run->node_states[node->index].ailment != AILMENT_DAMAGE)
		return;
	for (int count = 0; count < 10; count++)
		run->node_states[node->index].damaged |= sim_disk_damage(node->disk, (uint32_t)before);
	clock_schedule(clock, clock->now + DAMAGE_AGE, damage_blobs, node, sim_disk_open_segment(node->disk));
}

/* The room is near one of the points at which the core acts, so that the run's own writes cross it. */
static void fill_disk(struct fault_run *run, struct node *node)
{
	static const uint64_t sixteenths[] = {0, 5, 10, 12, 14, 16};
	uint64_t share = sixteenths[random_below(run->random, COUNT(sixteenths))];
	uint64_t room = sim_disk_interface(node->disk)->margin / 16 * share +
			(share == 16 ? WRITE_MAX * random_below(run->random, 4) : 0);

	sim_disk_settings(node->disk)->capacity =
		sim_disk_bytes(node->disk) + room + random_below(run->random, 20 * run->largest_write);
}

void ailment_begin(struct fault_run *run, struct node *node, enum ailment ailment)
{
	static const char *const descriptions[AILMENTS] = {[AILMENT_FULL] = "a full disk",
							   [AILMENT_HUNG] = "a hung disk",
							   [AILMENT_SLOW_DISK] = "a slow disk",
							   [AILMENT_NARROW_LINK] = "a narrow link",
							   [AILMENT_FAR] = "a long way to the others",
							   [AILMENT_DAMAGE] = "a disk that damages blobs"};

	ailment_end(run, node);
	cluster_trace(run->cluster, "%s has %s", node->profile.name, descriptions[ailment]);
	run->node_states[node->index].ailment = ailment;
	run->coverage->faults++;
	if (ailment == AILMENT_FULL)
		fill_disk(run, node);
	else if (ailment == AILMENT_HUNG)
		sim_disk_hang(node->disk, true);
	else if (ailment == AILMENT_SLOW_DISK)
		sim_disk_settings(node->disk)->sync_time =
			MILLISECONDS(random_between(run->random, 1000, 9000));
	else if (ailment == AILMENT_NARROW_LINK)
		node->downlink = run->largest_write * (uint64_t)random_between(run->random, 1, 8);
	else if (ailment == AILMENT_FAR)
		set_latency(node, MILLISECONDS(random_between(run->random, 20, 150)));
	else
		damage_blobs(node, 0);
}

void ailment_end(struct fault_run *run, struct node *node)
{
	struct node_state *state = &run->node_states[node->index];

	if (state->ailment == AILMENT_NONE)
		return;
	cluster_trace(run->cluster, "%s is well again", node->profile.name);
	state->ailment = AILMENT_NONE;
	state->last_fault = GREATER(state->last_fault, run->cluster->clock.now);
	sim_disk_hang(node->disk, false);
	sim_disk_settings(node->disk)->capacity = state->capacity ? state->capacity : UINT64_MAX;
	sim_disk_settings(node->disk)->sync_time = MILLISECONDS(2);
	network_widen(node);
	set_latency(node, run->cluster->latency);
	node_schedule_run(node);
}
