/* Creates, locks and checks the store's directory, and sets damaged contents aside. */
#include "store/directory.h"

#include "store/copy_check.h"
#include "store/file.h"
#include "store/index.h"
#include "store/segments.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#define FORMAT_VERSION 2 /* The newest format that this release reads. */
#define FORMAT_PREFIX "copse store "
#define FORMAT_LINE FORMAT_PREFIX "1" /* The format of a new store. */
#define FORMAT_FILE "format"
/* This file is written first and renamed last, so it marks a half-made store. */
#define FORMAT_DRAFT "format.new"
#define FORMAT_RAISED "format.next"
#define DAMAGED_DIRECTORY "damaged"
#define ASIDES_MAX 1000
#define FORMAT_MAX 80 /* Bytes of the format file. */

static bool sync_directory(int parent, const char *name)
{
	int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	bool done = fd >= 0 && fsync(fd) == 0;

	file_close(fd);
	return done;
}

/* Make a directory and its parents, as mkdir -p does, but durably. */
static bool make_path(const char *path)
{
	char part[PATH_MAX + sizeof("/..")];
	size_t length = strlen(path);

	if (length >= PATH_MAX) {
		errno = ENAMETOOLONG;
		return false;
	}
	for (size_t end = 1; end <= length; end++) {
		if (end < length && path[end] != '/')
			continue;
		snprintf(part, sizeof(part), "%.*s", (int)end, path);
		if (access(part, F_OK) == 0)
			continue;
		if (mkdir(part, S_IRWXU) < 0 && errno != EEXIST)
			return false;
		snprintf(part, sizeof(part), "%.*s/..", (int)end, path);
		if (!sync_directory(AT_FDCWD, part))
			return false;
	}
	return true;
}

static bool has_contents(int fd)
{
	return faccessat(fd, INDEX_FILE, F_OK, 0) == 0 && faccessat(fd, SEGMENTS_DIRECTORY, F_OK, 0) == 0;
}

/* Fail without guessing the format, since a later release may have written the store. */
static int fail_bad_format(struct wakeup *wakeup, const char *damage)
{
	return wakeup_report_failure(
		wakeup, -EBADMSG,
		"its file '" FORMAT_FILE "' is %s\n"
		"unless a later release has used this store, write the line '" FORMAT_LINE "' there",
		damage);
}

/* A store may have a file system to itself, so lost+found does not count. */
static int check_empty(int fd, struct wakeup *wakeup)
{
	if (faccessat(fd, FORMAT_DRAFT, F_OK, 0) == 0)
		return 0;
	if (has_contents(fd))
		return fail_bad_format(wakeup, "missing");
	DIR *listing = file_list_directory(fd, ".");
	struct dirent *entry = NULL;

	while (listing && (entry = file_next_entry(listing)) && strcmp(entry->d_name, "lost+found") == 0)
		continue;
	int result = !entry && errno ? wakeup_fail_errno(wakeup, "list it") : 0;

	if (entry)
		result = wakeup_report_failure(
			wakeup, -ENOTEMPTY,
			"it holds other files and is not a store\nchoose a new or empty directory");
	if (listing)
		closedir(listing);
	return result;
}

/* Create an empty log and an empty index. */
static int make_contents(const char *path, int fd, struct wakeup *wakeup)
{
	struct log_position start = {.segment = 1};

	if (getrandom(&start.salt, sizeof(start.salt), 0) != sizeof(start.salt))
		return wakeup_fail_errno(wakeup, "get random bytes");
	int segments = file_make_directory(fd, SEGMENTS_DIRECTORY);
	bool made = segments >= 0 && segment_file_make(segments, start.segment);

	file_close(segments);
	if (!made || (mkdirat(fd, INDEX_DIRECTORY, S_IRWXU) < 0 && errno != EEXIST))
		return wakeup_fail_errno(wakeup, "create its files");
	int result = index_create(path, start, wakeup);

	return result < 0 || sync_directory(fd, INDEX_DIRECTORY)
		       ? result
		       : wakeup_fail_errno(wakeup, "create its files");
}

static int populate(const char *path, int fd, struct wakeup *wakeup)
{
	if (fchmod(fd, S_IRWXU) < 0)
		return wakeup_fail_errno(wakeup, "make it private");
	if (!file_save(fd, FORMAT_DRAFT, slice_of_text(FORMAT_LINE "\n")))
		return wakeup_fail_errno(wakeup, "create its files");
	int result = make_contents(path, fd, wakeup);

	if (result == 0)
		result = copy_check_accept(fd, wakeup);
	if (result == 0 && !file_rename(fd, FORMAT_DRAFT, FORMAT_FILE))
		result = wakeup_fail_errno(wakeup, "create its files");
	return result;
}

int directory_make_aside(int fd, char name[STORE_ASIDE_MAX])
{
	int damaged = file_make_directory(fd, DAMAGED_DIRECTORY), aside = -1;

	for (int n = 1; damaged >= 0 && n <= ASIDES_MAX; n++) {
		snprintf(name, STORE_ASIDE_MAX, DAMAGED_DIRECTORY "/%d", n);
		if (faccessat(fd, name, F_OK, AT_SYMLINK_NOFOLLOW) < 0) {
			aside = file_make_directory(damaged, name + sizeof(DAMAGED_DIRECTORY));
			break;
		}
		errno = EEXIST;
	}
	file_close(damaged);
	return aside;
}

static bool move(int from, int to, const char *name)
{
	return (renameat(from, name, to, name) == 0 || errno == ENOENT) && fsync(to) == 0;
}

/* A crash at any step leaves either a store that is still flagged as ruined, or an empty one that is flagged
 * for a refill. */
int directory_start_over(const char *path, int fd, char name[STORE_ASIDE_MAX], struct wakeup *wakeup)
{
	int aside = directory_make_aside(fd, name);
	bool moved = aside >= 0 && file_set_flag(fd, RUINED_FLAG, true) &&
		     file_set_flag(fd, REFILL_FLAG, true) && copy_check_invalidate(fd) &&
		     file_save(aside, FORMAT_FILE, slice_of_text(FORMAT_LINE "\n")) &&
		     move(fd, aside, INDEX_DIRECTORY) && move(fd, aside, SEGMENTS_DIRECTORY);

	file_close(aside);
	int result =
		moved ? make_contents(path, fd, wakeup) : wakeup_fail_errno(wakeup, "set its files aside");

	return result < 0 || file_set_flag(fd, RUINED_FLAG, false)
		       ? result
		       : wakeup_fail_errno(wakeup, "create its files");
}

/* Returns the format number in the text of a format file, or 0 if there is none. */
static unsigned long format_in(const char *text)
{
	bool ours = slice_starts_with(slice_of_text(text), slice_of_text(FORMAT_PREFIX));

	return ours ? strtoul(text + strlen(FORMAT_PREFIX), NULL, 10) : 0;
}

bool directory_raise_format(int fd, unsigned format)
{
	char text[FORMAT_MAX];

	if (file_read_text(fd, FORMAT_FILE, text, sizeof(text)) && format_in(text) >= format)
		return true;
	snprintf(text, sizeof(text), FORMAT_PREFIX "%u\n", format);
	return file_save(fd, FORMAT_RAISED, slice_of_text(text)) &&
	       file_rename(fd, FORMAT_RAISED, FORMAT_FILE);
}

static int check_format(int fd, const char *text, struct wakeup *wakeup)
{
	unsigned long version = format_in(text);

	if (version == 0 && has_contents(fd))
		return fail_bad_format(wakeup, "damaged");
	if (version == 0)
		return wakeup_report_failure(wakeup, -ENOTEMPTY,
					     "its file '" FORMAT_FILE
					     "' is not that of a store\nchoose a new or empty directory");
	if (version > FORMAT_VERSION)
		return wakeup_report_failure(
			wakeup, -EPROTONOSUPPORT,
			"its format %lu is newer than format %d, which this release reads\n"
			"upgrade copse on this machine",
			version, FORMAT_VERSION);
	return 0;
}

int directory_open(const char *path, bool create, int *fd, struct wakeup *wakeup)
{
	char format[FORMAT_MAX];

	*fd = -1;
	if (create && !make_path(path))
		return wakeup_fail_errno(wakeup, "make the directory");
	*fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (*fd < 0)
		return wakeup_report_failure(wakeup, -errno, "%s", strerror(errno));
	if (flock(*fd, LOCK_EX | LOCK_NB) < 0)
		return errno != EWOULDBLOCK
			       ? wakeup_fail_errno(wakeup, "lock it")
			       : wakeup_report_failure(wakeup, -EBUSY,
						       "it is in use by another daemon\n"
						       "unmount that one first, or choose another store");
	if (file_read_text(*fd, FORMAT_FILE, format, sizeof(format)) || errno == EISDIR)
		return check_format(*fd, format, wakeup);
	if (errno != ENOENT)
		return wakeup_fail_errno(wakeup, "read its file '" FORMAT_FILE "'");
	int result = check_empty(*fd, wakeup);

	if (result < 0)
		return result;
	return create ? populate(path, *fd, wakeup)
		      : wakeup_report_failure(wakeup, -ENOENT, "there is no store in it");
}
