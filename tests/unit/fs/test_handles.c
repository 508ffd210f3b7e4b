/* Tests how handles report lost writes, and when an open drops the kernel's cache. */
#include "fs/handles.h"

#include <errno.h>
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static void write_through(struct handle *handle, uint32_t losses)
{
	handle_begin_write(handle, losses);
	handle_end_write(handle);
}

static void a_loss_is_reported_once_and_only_to_a_writer(void **state)
{
	struct fs_node node = {.regular = true};
	struct handles handles = {0};
	struct handle *reader = handles_open(&handles, &node, O_RDWR);
	struct handle *writer = handles_open(&handles, &node, O_RDWR);

	(void)state;
	write_through(writer, 3);
	assert_int_equal(handle_report_loss(writer, 3), 0);
	write_through(writer, 4);
	assert_int_equal(handle_report_loss(reader, 4), 0);
	assert_int_equal(handle_report_loss(writer, 4), -EIO);
	assert_int_equal(handle_report_loss(writer, 4), 0);
	handles_clear(&handles);
}

static void an_fsync_covers_only_the_writes_that_had_ended_when_it_began(void **state)
{
	struct fs_node node = {.regular = true};
	struct handles handles = {0};
	struct handle *writer = handles_open(&handles, &node, O_RDWR);

	(void)state;
	write_through(writer, 0);
	writer->synced = writer->written;
	assert_int_equal(handle_report_loss(writer, 1), 0);

	handle_begin_write(writer, 1);
	writer->synced = writer->written;
	assert_int_equal(handle_report_loss(writer, 2), -EIO);
	handle_end_write(writer);
	assert_int_equal(handle_report_loss(writer, 3), -EIO);
	handles_clear(&handles);
}

static void opens_drop_stale_pages_until_one_is_known_to_have_finished(void **state)
{
	struct fs_node node = {.regular = true, .cache_generation = 1};
	struct handles handles = {0};
	struct fuse_file_info first = handle_file_info(handles_open(&handles, &node, O_RDONLY));

	(void)state;
	assert_false(first.keep_cache);
	assert_false(handle_file_info(handles_open(&handles, &node, O_RDONLY)).keep_cache);
	handle_from_info(&first);
	assert_true(handle_file_info(handles_open(&handles, &node, O_RDONLY)).keep_cache);
	handles_clear(&handles);
}

static void a_stale_listing_is_not_cached_while_another_handle_may_add_to_it(void **state)
{
	struct fs_node node = {.directory = true};
	struct handles handles = {0};

	(void)state;
	assert_true(handle_file_info(handles_open(&handles, &node, O_RDONLY)).cache_readdir);
	node.cache_generation++;
	assert_false(handle_file_info(handles_open(&handles, &node, O_RDONLY)).cache_readdir);
	handles_clear(&handles);

	struct fuse_file_info alone = handle_file_info(handles_open(&handles, &node, O_RDONLY));

	assert_true(alone.cache_readdir && !alone.keep_cache);
	handles_clear(&handles);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_loss_is_reported_once_and_only_to_a_writer),
		cmocka_unit_test(an_fsync_covers_only_the_writes_that_had_ended_when_it_began),
		cmocka_unit_test(opens_drop_stale_pages_until_one_is_known_to_have_finished),
		cmocka_unit_test(a_stale_listing_is_not_cached_while_another_handle_may_add_to_it),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
