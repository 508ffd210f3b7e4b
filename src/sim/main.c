/* The program copse-sim, which makes fault runs or runs an experiment. */
#include "sim/experiments/experiments.h"
#include "sim/faults/faults.h"

#include <bsd/stdlib.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXIT_USAGE 2
#define SEED_MAX UINT32_MAX
#define RUN_SECONDS_MAX 300 /* In real time. A run that takes longer is taken to be in an endless loop. */

static const char usage[] =
	"usage: copse-sim faults [--seed FIRST] [--runs N] [--verbose] [--covering]\n"
	"       copse-sim experiment NAME [--seed FIRST] [--runs N] [--small]\n"
	"\n"
	"Run the protocol through file operations and faults, and check its guarantees.\n"
	"A failing seed replays exactly; --verbose prints its trace.\n"
	"With --covering, it is a failure too if some kind of event never happens.\n"
	"\n"
	"Or run an experiment, print its figures as CSV, and check its claims; --small takes fewer peers.\n";

struct plan {
	uint64_t first, runs;
	bool verbose, small, covering;
	const struct experiment *experiment; /* NULL for fault runs. */
};

static void print_usage(FILE *out)
{
	(void)fputs(usage, out);
	experiments_list(out);
}

static bool parse_number(const char *option, const char *text, long long least, uint64_t *number)
{
	const char *why;

	*number = (uint64_t)strtonum(text, least, SEED_MAX, &why);
	if (why)
		(void)fprintf(stderr, "copse-sim: %s is %s; give a number from %lld to %u\n", option, why,
			      least, SEED_MAX);
	return !why;
}

static bool parse(int count, char **arguments, struct plan *plan)
{
	static const struct option options[] = {
		{"seed", required_argument, NULL, 's'}, {"runs", required_argument, NULL, 'r'},
		{"verbose", no_argument, NULL, 'v'},    {"small", no_argument, NULL, 'm'},
		{"covering", no_argument, NULL, 'c'},   {0}};
	bool valid = true;

	for (int option; valid && (option = getopt_long(count, arguments, "", options, NULL)) != -1;) {
		if (option == 's')
			valid = parse_number("--seed", optarg, 0, &plan->first);
		else if (option == 'r')
			valid = parse_number("--runs", optarg, 1, &plan->runs);
		else if (option == 'm')
			plan->small = true;
		else if (option == 'c')
			plan->covering = true;
		else
			valid = plan->verbose = option == 'v';
	}
	if (valid && optind == count - 2 && strcmp(arguments[optind], "experiment") == 0) {
		plan->experiment = experiment_find(arguments[optind + 1]);
		if (!plan->experiment)
			(void)fprintf(stderr, "copse-sim: there is no experiment '%s'\n",
				      arguments[optind + 1]);
		return plan->experiment && !plan->verbose && !plan->covering;
	}
	return valid && optind == count - 1 && strcmp(arguments[optind], "faults") == 0 && !plan->small;
}

static int run_experiment(const struct plan *plan)
{
	struct experiment_run run = {.small = plan->small};

	puts("chart,series,x,seed,value");
	for (run.seed = plan->first; run.seed < plan->first + plan->runs; run.seed++)
		plan->experiment->run(&run);
	return run.claims_failed || fflush(stdout) != 0 || ferror(stdout) ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* Each run has a process of its own, so that one that crashes is reported like any other. */
static bool seed_passes(uint64_t seed, bool verbose, struct coverage *coverage)
{
	int status;

	(void)fflush(stdout);
	pid_t child = fork();

	if (child == 0) {
		alarm(RUN_SECONDS_MAX);
		faults_run_seed(seed, verbose, coverage);
		exit(EXIT_SUCCESS);
	}
	if (child < 0 || waitpid(child, &status, 0) < 0) {
		perror("copse-sim: cannot run a seed");
		exit(EXIT_FAILURE);
	}
	if (WIFSIGNALED(status))
		printf("seed %llu: %s\n", (unsigned long long)seed, strsignal(WTERMSIG(status)));
	if (status != 0 && !verbose)
		printf("    replay: copse-sim faults --seed %llu --verbose\n", (unsigned long long)seed);
	return status == 0;
}

int main(int count, char **arguments)
{
	struct plan plan = {.first = 1, .runs = 1};
	uint64_t failed = 0;

	if (count == 2 && strcmp(arguments[1], "--help") == 0) {
		print_usage(stdout);
		return fflush(stdout) != 0;
	}
	if (!parse(count, arguments, &plan)) {
		print_usage(stderr);
		return EXIT_USAGE;
	}
	(void)setvbuf(stdout, NULL, _IOLBF, 0);
	if (plan.experiment)
		return run_experiment(&plan);
	struct coverage *coverage =
		mmap(NULL, sizeof(*coverage), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	if (coverage == MAP_FAILED) {
		perror("copse-sim");
		return EXIT_FAILURE;
	}
	for (uint64_t seed = plan.first; seed < plan.first + plan.runs; seed++)
		failed += !seed_passes(seed, plan.verbose, coverage);
	coverage_print(coverage);
	printf("%" PRIu64 " of %" PRIu64 " seeds pass\n", plan.runs - failed, plan.runs);
	return (plan.covering && !coverage_complete(coverage)) || failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
