/* The automatic degree, which Nakashima and Fujita leave open, against fixed ones. */
#include "sim/experiments/grove.h"

#include <math.h>

#define ROOT 1
#define INTERVAL MILLISECONDS(400) /* Between updates. */
#define WARM_UP SECONDS(40)
#define LENGTH SECONDS(10)

struct scene {
	const char *name;
	usec nearest, farthest;
	uint64_t uplink;
	size_t update_size;
};

static void work(struct grove *grove, usec length)
{
	for (usec time = 0; time < length; time += INTERVAL) {
		grove_update(grove->files, ROOT);
		clock_run(&grove->fabric->clock, INTERVAL);
	}
}

static double delay_of(const struct study *study, const struct scene *scene, uint32_t degree)
{
	uint32_t replicas = study->small ? 70 : 500;
	struct fabric fabric;
	struct grove grove = {.fabric = &fabric,
			      .policy = {.degree = degree, .window = POLICY_AUTO},
			      .update_size = scene->update_size};

	fabric_open(&fabric, study,
		    (struct terrain){replicas, scene->nearest, scene->farthest, scene->uplink});
	grove_open(&grove, 1);
	for (peer_id peer = ROOT; peer <= replicas; peer++) {
		grove_plant(grove.files, peer, ROOT, false);
		clock_run(&fabric.clock, MILLISECONDS(20));
	}
	clock_run(&fabric.clock, SECONDS(10));
	grove.gauging = true;
	work(&grove, degree == POLICY_AUTO ? WARM_UP : SECONDS(2));
	usec start = fabric.clock.now;

	work(&grove, LENGTH);
	if (degree == POLICY_AUTO)
		report(study, "degree chosen", scene->name, 0, grove_tree(grove.files)->place.degree);
	grove.gauging = false;
	clock_run(&fabric.clock, SECONDS(60));
	double delay = in_milliseconds(timeline_delays(&grove.files->timeline, start, NEVER).to_last);

	grove_close(&grove);
	fabric_close(&fabric);
	return delay;
}

void study_degrees(struct study *study)
{
	static const struct scene scenes[] = {
		{"small updates far apart", MILLISECONDS(10), MILLISECONDS(50), 10 * MIB, KIB},
		{"large updates close by", MILLISECONDS(1), MILLISECONDS(2), 10 * MIB, 256 * KIB},
	};
	static const uint32_t degrees[] = {2, 3, 4, 8, 16};

	EACH (struct scene, scene, scenes) {
		double automatic = delay_of(study, scene, POLICY_AUTO), best = INFINITY, worst = 0;

		report(study, "delay at the automatic degree (ms)", scene->name, 0, automatic);
		EACH (uint32_t, degree, degrees) {
			double delay = delay_of(study, scene, *degree);

			report(study, "delay (ms) by degree", scene->name, *degree, delay);
			best = fmin(best, delay);
			worst = fmax(worst, delay);
		}
		claim(study, automatic < (best + worst) / 2,
		      "the automatic degree is nearer to the best fixed one than to the worst");
	}
}
