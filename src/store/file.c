/* Implements the store's file helpers on system calls. */
#include "store/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static bool count_progress(ssize_t moved, size_t *done)
{
	if (moved > 0)
		*done += (size_t)moved;
	if (moved == 0)
		errno = EIO;
	return moved > 0 || errno == EINTR;
}

bool file_write(int fd, struct slice bytes, uint64_t offset)
{
	for (size_t done = 0; done < bytes.size;)
		if (!count_progress(pwrite(fd, bytes.data + done, bytes.size - done, (off_t)(offset + done)),
				    &done))
			return false;
	return true;
}

bool file_read(int fd, uint8_t *out, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;)
		if (!count_progress(pread(fd, out + done, size - done, (off_t)(offset + done)), &done))
			return false;
	return true;
}

bool file_read_text(int directory, const char *name, char *text, size_t capacity)
{
	int fd = openat(directory, name, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	ssize_t size = fd < 0 ? -1 : read(fd, text, capacity - 1);

	file_close(fd);
	text[GREATER(size, 0)] = '\0';
	return size >= 0;
}

bool file_save(int directory, const char *name, struct slice content)
{
	int fd = openat(directory, name, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC,
			S_IRUSR | S_IWUSR);
	bool done = fd >= 0 && file_write(fd, content, 0) && fsync(fd) == 0 && fsync(directory) == 0;

	file_close(fd);
	return done;
}

bool file_rename(int directory, const char *from, const char *to)
{
	return renameat(directory, from, directory, to) == 0 && fsync(directory) == 0;
}

bool file_set_flag(int directory, const char *name, bool on)
{
	int result =
		on ? mknodat(directory, name, S_IFREG | S_IRUSR | S_IWUSR, 0) : unlinkat(directory, name, 0);

	return (result == 0 || errno == (on ? EEXIST : ENOENT)) && fsync(directory) == 0;
}

int file_open_directory(int parent, const char *name)
{
	return openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
}

DIR *file_list_directory(int parent, const char *name)
{
	int fd = file_open_directory(parent, name);
	DIR *listing = fd < 0 ? NULL : fdopendir(fd);

	if (!listing)
		file_close(fd);
	return listing;
}

int file_make_directory(int parent, const char *name)
{
	bool exists = mkdirat(parent, name, S_IRWXU) == 0 ? fsync(parent) == 0 : errno == EEXIST;

	return exists ? file_open_directory(parent, name) : -1;
}

struct dirent *file_next_entry(DIR *listing)
{
	struct dirent *entry;

	do {
		errno = 0;
		entry = readdir(listing);
	} while (entry && (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0));
	return entry;
}

bool means_damage(int cause)
{
	return cause == ENOENT || cause == EISDIR || cause == ELOOP || cause == EIO || cause == EUCLEAN ||
	       cause == EBADMSG;
}

void file_close(int fd)
{
	int cause = errno;

	if (fd >= 0)
		close(fd);
	errno = cause;
}
