/* Wraps the flush calls, and tears segments as a power cut would. */
#include "device.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define SECTOR 512

struct device device;

int watched_flush(int fd) __asm__("__wrap_fdatasync");
int watched_full_flush(int fd) __asm__("__wrap_fsync");

/* A missing file reads as empty. */
static struct buffer *load(const char *path)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	struct stat info = {0};

	if (fd < 0)
		return buffer_new(0);
	assert_int_equal(fstat(fd, &info), 0);
	struct buffer *bytes = buffer_new((size_t)info.st_size);

	assert_int_equal(read(fd, bytes->data, bytes->size), bytes->size);
	close(fd);
	return bytes;
}

static void save(const char *path, struct buffer *bytes)
{
	char draft[PATH_MAX + 16];

	snprintf(draft, sizeof(draft), "%s.draft", path);
	int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, S_IRUSR | S_IWUSR);

	assert_int_equal(write(fd, bytes->data, bytes->size), bytes->size);
	close(fd);
	assert_int_equal(rename(draft, path), 0);
	buffer_unref(bytes);
}

int watched_flush(int fd)
{
	char link[32], path[PATH_MAX] = "", image[PATH_MAX + 8];

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	if (readlink(link, path, sizeof(path) - 1) < 0 || !strstr(path, "/segments/"))
		return 0;
	device.flushes++;
	if (device.failing) {
		errno = EIO;
		return -1;
	}
	snprintf(image, sizeof(image), "%s.image", path);
	if (device.imaging)
		save(image, load(path));
	return 0;
}

int watched_full_flush(int fd)
{
	return watched_flush(fd);
}

static void tear(struct buffer *now, const struct buffer *image, uint64_t *random_state)
{
	uint64_t odds = 1 + random_below(random_state, 30);

	if (now->size > image->size && random_below(random_state, 3) == 0)
		now->size = image->size + random_below(random_state, now->size - image->size);
	for (size_t at = 0; at < now->size; at += SECTOR) {
		size_t size = LESSER(SECTOR, now->size - at);

		if (random_below(random_state, odds) != 0)
			continue;
		if (at >= image->size && random_below(random_state, 2))
			fill(now->data + at, size, *random_state);
		else
			memset(now->data + at, 0, size);
		if (at < image->size)
			memcpy(now->data + at, image->data + at, LESSER(size, image->size - at));
	}
}

void device_lose_power(struct fixture *fixture, uint64_t *random_state)
{
	char image_path[PATH_MAX];
	glob_t segments;

	assert_int_equal(glob(fixture_file(fixture, "segments/????????"), 0, NULL, &segments), 0);
	for (size_t n = 0; n < segments.gl_pathc; n++) {
		snprintf(image_path, sizeof(image_path), "%s.image", segments.gl_pathv[n]);
		struct buffer *now = load(segments.gl_pathv[n]), *image = load(image_path);

		if (slice_equal(buffer_slice(now), buffer_slice(image))) {
			buffer_unref(now);
		} else {
			tear(now, image, random_state);
			save(segments.gl_pathv[n], now);
		}
		buffer_unref(image);
	}
	globfree(&segments);
}
