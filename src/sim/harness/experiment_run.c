/* Implements the output of figures and claims, and the seeding of an experiment. */
#include "sim/harness/experiment_run.h"

#include "core/util/hash.h"

#include <inttypes.h>

void report(const struct experiment_run *run, const char *chart, const char *series, double x, double value)
{
	printf("%s,%s,%g,%" PRIu64 ",%.8g\n", chart, series, x, run->seed, value);
}

void claim(struct experiment_run *run, bool is_true, const char *statement)
{
	(void)fprintf(stderr, "seed %" PRIu64 ": %s: %s\n", run->seed, is_true ? "holds" : "FAILS",
		      statement);
	run->claims_failed += !is_true;
}

struct random experiment_random(const struct experiment_run *run, uint32_t purpose)
{
	return (struct random){hash_id(run->seed << 32 | purpose)};
}
