/* Implements the experiment `gossip` on the gossip harness. */
#include "sim/experiments/exp_gossip.h"

#include "sim/experiments/rival_gossip.h"
#include "sim/harness/distributions.h"
#include "sim/harness/gossip_harness.h"
#include "sim/harness/push_pull.h"

#define INTERVAL SECONDS(1) /* Updates are this far apart, so that no message carries two. */
#define NAME_SIZE 64

struct gossip_result {
	double messages; /* The mean number of messages for an update. */
	double lost; /* The percentage of pairs of an update and a peer in which the peer lacks the update. */
};

static void leave(void *harness, uint64_t peer)
{
	gossip_harness_set_absent(harness, (peer_id)peer, true);
}

static void come_back(void *harness, uint64_t peer)
{
	gossip_harness_set_absent(harness, (peer_id)peer, false);
}

/* A peer that leaves is away between two random instants of the run. */
static struct gossip_result measure(const struct experiment_run *run, const struct gossip_scheme *scheme,
				    double leaving, double loss)
{
	uint32_t peers = run->small ? 100 : 500, updates = 2 * peers;
	struct random random = experiment_random(run, 1);
	struct net_model net;
	struct gossip_harness harness = {.scheme = scheme,
					 .net = &net,
					 .loss = loss,
					 .min_disk_time = MILLISECONDS(10),
					 .max_disk_time = MILLISECONDS(30)};
	double missing = 0;

	net_model_open(&net, run, (struct net_params){peers, MILLISECONDS(1), MILLISECONDS(5), 0});
	gossip_harness_open(&harness);
	for (peer_id peer = 1; peer <= peers; peer++) {
		usec a = (usec)random_below(&random, updates * INTERVAL),
		     b = (usec)random_below(&random, updates * INTERVAL);

		if (random_fraction(&random) < leaving) {
			clock_schedule(&net.clock, net.clock.now + LESSER(a, b), leave, &harness, peer);
			clock_schedule(&net.clock, net.clock.now + GREATER(a, b), come_back, &harness, peer);
		}
	}
	for (uint32_t made = 0; made < updates;) {
		peer_id origin = (peer_id)random_between(&random, 1, peers);

		if (!gossip_harness_present(&harness, origin))
			continue;
		gossip_harness_publish(&harness, origin);
		clock_run(&net.clock, INTERVAL);
		made++;
	}
	clock_run(&net.clock, INTERVAL);
	for (peer_id peer = 1; peer <= peers; peer++)
		for (peer_id origin = 1; origin <= peers; origin++)
			missing += harness.timelines[origin].count - scheme->known(&harness, peer, origin);
	struct gossip_result result = {(double)harness.messages / updates,
				       percent(missing, (double)peers * updates)};

	gossip_harness_close(&harness);
	net_model_close(&net);
	return result;
}

void exp_gossip(struct experiment_run *run)
{
	static const struct gossip_scheme *const schemes[] = {&push_pull, &push_only, &receiver_lists};
	static const double leave_rates[] = {0, 0.5}, loss_rates[] = {0, 0.3};
	bool fewer = true, complete = true, rival_loses = true;

	EACH (double, loss, loss_rates)
		EACH (double, leaving, leave_rates) {
			struct gossip_result results[COUNT(schemes)];
			char messages[NAME_SIZE], lost[NAME_SIZE];

			(void)snprintf(messages, sizeof(messages),
				       "messages an update at loss %g by leave rate", *loss);
			(void)snprintf(lost, sizeof(lost), "lost (%%) at loss %g by leave rate", *loss);
			for (size_t i = 0; i < COUNT(schemes); i++) {
				results[i] = measure(run, schemes[i], *leaving, *loss);
				report(run, messages, schemes[i]->name, *leaving, results[i].messages);
				report(run, lost, schemes[i]->name, *leaving, results[i].lost);
			}
			fewer &= results[0].messages < 0.8 * results[1].messages;
			complete &= results[0].lost < 0.5;
			rival_loses &= *leaving == 0 || results[1].lost > 10;
		}
	claim(run, fewer, "push/pull takes at least 20% fewer messages than push only");
	claim(run, complete, "push/pull loses under 0.5% of the updates");
	claim(run, rival_loses, "push only loses over 10% when half of the peers leave for a while");
}
