/* Section 5 of Choi et al. */
#include "sim/experiments/grapevine.h"

#define INTERVAL SECONDS(1) /* Between updates, so that no message carries two. */
#define NAME_SIZE 64

struct outcome {
	double messages; /* For each update. */
	double lost;     /* Percent of all pairs of an update and a peer. */
};

static void leave(void *vine, uint64_t peer)
{
	grapevine_set_absent(vine, (peer_id)peer, true);
}

static void come_back(void *vine, uint64_t peer)
{
	grapevine_set_absent(vine, (peer_id)peer, false);
}

/* A peer that leaves is away between two random instants of the run. */
static struct outcome spread(const struct study *study, const struct gossip_scheme *scheme, double leaving,
			     double loss)
{
	uint32_t peers = study->small ? 100 : 500, updates = 2 * peers;
	struct random random = study_random(study, 1);
	struct fabric fabric;
	struct grapevine vine = {.scheme = scheme,
				 .fabric = &fabric,
				 .loss = loss,
				 .disk_least = MILLISECONDS(10),
				 .disk_most = MILLISECONDS(30)};
	double missing = 0;

	fabric_open(&fabric, study, (struct terrain){peers, MILLISECONDS(1), MILLISECONDS(5), 0});
	grapevine_open(&vine);
	for (peer_id peer = 1; peer <= peers; peer++) {
		usec a = (usec)random_below(&random, updates * INTERVAL),
		     b = (usec)random_below(&random, updates * INTERVAL);

		if (draw_fraction(&random) < leaving) {
			clock_schedule(&fabric.clock, fabric.clock.now + LESSER(a, b), leave, &vine, peer);
			clock_schedule(&fabric.clock, fabric.clock.now + GREATER(a, b), come_back, &vine,
				       peer);
		}
	}
	for (uint32_t made = 0; made < updates;) {
		peer_id origin = (peer_id)random_between(&random, 1, peers);

		if (!grapevine_present(&vine, origin))
			continue;
		grapevine_publish(&vine, origin);
		clock_run(&fabric.clock, INTERVAL);
		made++;
	}
	clock_run(&fabric.clock, INTERVAL);
	for (peer_id peer = 1; peer <= peers; peer++)
		for (peer_id origin = 1; origin <= peers; origin++)
			missing += vine.timelines[origin].count - scheme->known(&vine, peer, origin);
	struct outcome outcome = {(double)vine.messages / updates, percent(missing, (double)peers * updates)};

	grapevine_close(&vine);
	fabric_close(&fabric);
	return outcome;
}

void study_gossip(struct study *study)
{
	static const struct gossip_scheme *const schemes[] = {&push_pull, &push_only, &receiver_lists};
	static const double leave_rates[] = {0, 0.5}, loss_rates[] = {0, 0.3};
	bool fewer = true, complete = true, rival_loses = true;

	EACH (double, loss, loss_rates)
		EACH (double, leaving, leave_rates) {
			struct outcome outcomes[COUNT(schemes)];
			char messages[NAME_SIZE], lost[NAME_SIZE];

			(void)snprintf(messages, sizeof(messages),
				       "messages an update at loss %g by leave rate", *loss);
			(void)snprintf(lost, sizeof(lost), "lost (%%) at loss %g by leave rate", *loss);
			for (size_t i = 0; i < COUNT(schemes); i++) {
				outcomes[i] = spread(study, schemes[i], *leaving, *loss);
				report(study, messages, schemes[i]->name, *leaving, outcomes[i].messages);
				report(study, lost, schemes[i]->name, *leaving, outcomes[i].lost);
			}
			fewer &= outcomes[0].messages < 0.8 * outcomes[1].messages;
			complete &= outcomes[0].lost < 0.5;
			rival_loses &= *leaving == 0 || outcomes[1].lost > 10;
		}
	claim(study, fewer, "push/pull takes at least 20% fewer messages than push only");
	claim(study, complete, "push/pull loses under 0.5% of the updates");
	claim(study, rival_loses, "push only loses over 10% when half of the peers leave for a while");
}
