/* Reads and atomically replaces the files "key" and "options". */
#include "cli/daemon/store_files.h"

#include "cli/common/text.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define KEY_NAME "key"
#define OPTIONS_NAME "options"
#define TEMPORARY_NAME "draft"
#define STORE_FILE_MAX (16 * KIB) /* Far more than either file needs. */

static int read_file(int directory, const char *name, struct buffer **content)
{
	int fd = openat(directory, name, O_RDONLY | O_CLOEXEC);

	*content = NULL;
	if (fd < 0)
		return -errno;
	struct buffer *buffer = buffer_new(STORE_FILE_MAX);
	ssize_t size = read(fd, buffer->data, buffer->size);
	int error = size < 0 ? -errno : 0;

	close(fd);
	buffer->size = (size_t)GREATER(size, 0);
	*content = buffer;
	return error;
}

static int write_file(int directory, const char *name, struct slice content)
{
	int fd = openat(directory, TEMPORARY_NAME, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC,
			0600);

	if (fd < 0)
		return -errno;
	errno = ENOSPC; /* A short write sets no errno, and means that the disk is full. */
	bool done = write(fd, content.data, content.size) == (ssize_t)content.size && fsync(fd) == 0 &&
		    renameat(directory, TEMPORARY_NAME, directory, name) == 0 && fsync(directory) == 0;
	int error = done ? 0 : -errno;

	close(fd);
	return error;
}

int store_files_read_key(int directory, struct identity **identity)
{
	struct buffer *pem;
	int error = read_file(directory, KEY_NAME, &pem);

	*identity = pem && error == 0 ? identity_decode(buffer_slice(pem)) : NULL;
	buffer_unref(pem);
	return error < 0 || *identity ? error : -EUCLEAN;
}

int store_files_write_key(int directory, const struct identity *identity)
{
	struct buffer *pem = identity_encode(identity);
	int error = write_file(directory, KEY_NAME, buffer_slice(pem));

	buffer_unref(pem);
	return error;
}

/* Returns NULL if the options cannot be read, and an empty object if the store has no such file. */
static json_t *read_options(int directory)
{
	struct buffer *text;
	int error = read_file(directory, OPTIONS_NAME, &text);
	json_t *options =
		text && error == 0 ? json_loadb((const char *)text->data, text->size, 0, NULL) : NULL;

	buffer_unref(text);
	return error == -ENOENT ? json_object() : options;
}

bool store_files_recall_options(int directory, const char *store, struct mount_options *options)
{
	json_t *remembered = read_options(directory);

	if (!remembered) {
		complain("cannot read the remembered options in %s/" OPTIONS_NAME, store);
		return advise("remove that file, and give --listen and the like again");
	}
	bool done = options_recall(options, remembered);

	json_decref(remembered);
	return done;
}

bool store_files_remember_options(int directory, const char *store, const struct mount_options *options)
{
	json_t *before = read_options(directory), *now = options_to_remember(options);
	char *text = json_equal(before, now) ? NULL : json_dumps(now, JSON_INDENT(2));
	int error = text ? write_file(directory, OPTIONS_NAME, slice_of_text(text)) : 0;

	free(text);
	json_decref(before);
	json_decref(now);
	return error == 0 || complain("cannot write %s/" OPTIONS_NAME ": %s", store, strerror(-error));
}
