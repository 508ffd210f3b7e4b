/* Tests the log's file. A named pipe that nobody reads stands in for a disk that hangs. */
#include "cli/common/log_file.h"

#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

#define LINE_SIZE 100
#define DROPPED "lines dropped: "

static struct {
	char path[sizeof("/tmp/copse-log.XXXXXX")];
	int directory;
} fixture;

static int set_up(void **unused)
{
	(void)unused;
	stpcpy(fixture.path, "/tmp/copse-log.XXXXXX");
	assert_non_null(mkdtemp(fixture.path));
	fixture.directory = open(fixture.path, O_RDONLY | O_DIRECTORY);
	return 0;
}

static int tear_down(void **unused)
{
	(void)unused;
	unlinkat(fixture.directory, "log", 0);
	unlinkat(fixture.directory, "log.old", 0);
	close(fixture.directory);
	return rmdir(fixture.path);
}

static struct log_file *open_log(void)
{
	struct log_file *file;

	assert_int_equal(log_file_open(&file, fixture.directory), 0);
	return file;
}

static void append_numbered(struct log_file *file, unsigned first, unsigned count)
{
	char line[LINE_SIZE + 1];

	for (unsigned number = first; number < first + count; number++) {
		snprintf(line, sizeof(line), "%0*u\n", LINE_SIZE - 1, number);
		log_file_append(file, line);
	}
}

/* Read numbered lines to the end, and check that each gap has its count. Returns the next number. */
static unsigned read_numbered(int fd, unsigned next, unsigned *dropped)
{
	FILE *stream = fdopen(fd, "r");
	char line[2 * LINE_SIZE];

	assert_non_null(stream);
	while (fgets(line, sizeof(line), stream)) {
		const char *notice = strstr(line, DROPPED);
		unsigned number = (unsigned)strtoul(notice ? notice + strlen(DROPPED) : line, NULL, 10);

		if (!notice)
			assert_int_equal(number, next);
		next += notice ? number : 1;
		*dropped += notice ? number : 0;
	}
	fclose(stream);
	return next;
}

static int open_to_read(const char *name)
{
	return openat(fixture.directory, name, O_RDONLY);
}

static void a_close_writes_all_lines_in_order_and_a_full_file_is_rotated(void **state)
{
	unsigned dropped = 0;
	struct stat old;

	(void)state;
	for (unsigned first = 0; first < 12000; first += 2000) {
		struct log_file *file = open_log();

		append_numbered(file, first, 2000);
		log_file_close(file);
	}
	unsigned next = read_numbered(open_to_read("log.old"), 0, &dropped);

	assert_int_equal(read_numbered(open_to_read("log"), next, &dropped), 12000);
	assert_int_equal(dropped, 0);
	assert_int_equal(fstatat(fixture.directory, "log.old", &old, 0), 0);
	assert_in_range(old.st_size, MIB, MIB + LINE_SIZE);
}

static void *close_log(void *file)
{
	log_file_close(file);
	return NULL;
}

static void a_disk_that_hangs_holds_up_no_caller_and_dropped_lines_are_counted(void **state)
{
	unsigned dropped = 0;
	pthread_t closer;

	(void)state;
	assert_int_equal(mkfifoat(fixture.directory, "log", 0600), 0);
	int reader = openat(fixture.directory, "log", O_RDONLY | O_NONBLOCK);
	struct log_file *file = open_log();

	append_numbered(file, 0, 30000);
	log_file_flush();
	assert_int_equal(fcntl(reader, F_SETFL, 0), 0);
	assert_int_equal(pthread_create(&closer, NULL, close_log, file), 0);
	assert_int_equal(read_numbered(reader, 0, &dropped), 30000);
	assert_int_equal(pthread_join(closer, NULL), 0);
	assert_in_range(dropped, 1, 30000 - 256 * KIB / LINE_SIZE);
}

static void an_abort_writes_the_queued_lines_first(void **state)
{
	unsigned dropped = 0;
	int status;
	pid_t child = fork();

	(void)state;
	if (child == 0) {
		setrlimit(RLIMIT_CORE, &(struct rlimit){0});
		append_numbered(open_log(), 0, 2000);
		abort();
	}
	assert_int_equal(waitpid(child, &status, 0), child);
	assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
	assert_int_equal(read_numbered(open_to_read("log"), 0, &dropped), 2000);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_close_writes_all_lines_in_order_and_a_full_file_is_rotated,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(
			a_disk_that_hangs_holds_up_no_caller_and_dropped_lines_are_counted, set_up,
			tear_down),
		cmocka_unit_test_setup_teardown(an_abort_writes_the_queued_lines_first, set_up, tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
