/* Records and compares the inode number, birth time, generation and file system of the index file. */
#include "store/copy_check.h"

#include "store/file.h"
#include "store/index.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#define PLACE_FILE "place"
#define PLACE_DRAFT "place.new"
#define WORD_MAX 40 /* Bytes: a time with its nanoseconds is the longest. */
#define TEXT_MAX (4 * WORD_MAX + 2)
#define NO_BIRTH "0.000000000"

/* Each field is text, as in the file `place`. `generation` and `file_system` are empty where inodes have no
 * generation numbers, and in a file that release 0.1.0 wrote. */
struct file_identity {
	char inode[WORD_MAX], birth[WORD_MAX];
	char generation[WORD_MAX], file_system[WORD_MAX];
	bool birth_lost; /* The file system keeps birth times, and has none for this file. */
};

static bool examine_index(int directory, struct file_identity *identity)
{
	int fd = openat(directory, INDEX_FILE, O_RDONLY | O_CLOEXEC);
	struct statx info;
	struct statvfs device;
	long generation = 0;
	bool found = fd >= 0 && statx(fd, "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME, &info) == 0;

	*identity = (struct file_identity){.birth = NO_BIRTH};
	if (found)
		snprintf(identity->inode, WORD_MAX, "%llu", info.stx_ino);
	if (found && (info.stx_mask & STATX_BTIME)) {
		snprintf(identity->birth, WORD_MAX, "%lld.%09u", info.stx_btime.tv_sec,
			 info.stx_btime.tv_nsec);
		identity->birth_lost = strcmp(identity->birth, NO_BIRTH) == 0;
	}
	if (found && ioctl(fd, FS_IOC_GETVERSION, &generation) == 0 && fstatvfs(fd, &device) == 0) {
		snprintf(identity->generation, WORD_MAX, "%lx", generation);
		snprintf(identity->file_system, WORD_MAX, "%lx", device.f_fsid);
	}
	file_close(fd);
	return found;
}

/* The second line follows a zero byte. Release 0.1.0 compares the text only up to there, so it still
 * recognises the store if it is run again. */
static bool save(int directory, const struct file_identity *identity)
{
	char text[TEXT_MAX];
	int size = snprintf(text, sizeof(text), "%s %s\n%c%s %s\n", identity->inode, identity->birth, '\0',
			    identity->generation, identity->file_system);

	return file_save(directory, PLACE_DRAFT, slice_of(text, (size_t)size)) &&
	       file_rename(directory, PLACE_DRAFT, PLACE_FILE);
}

/* Fields that are not in the file stay empty. */
static bool load(int directory, struct file_identity *identity)
{
	char text[TEXT_MAX + 1] = "";

	*identity = (struct file_identity){0};
	if (!file_read_text(directory, PLACE_FILE, text, TEXT_MAX))
		return false;
	(void)sscanf(text, "%39s %39s", identity->inode, identity->birth);
	(void)sscanf(text + strlen(text) + 1, "%39s %39s", identity->generation, identity->file_system);
	return true;
}

/* The birth time or the file system's id may differ, but not both. On many kernels, btrfs gives an arbitrary
 * birth time to a file whose fsync it replays after a power cut. It keeps the generation, but two btrfs file
 * systems hand out the same generations and inode numbers. The id of some other file systems changes with
 * their device's number. */
static bool same_file(const struct file_identity *recorded, const struct file_identity *actual)
{
	bool same_birth = strcmp(recorded->birth, actual->birth) == 0;

	if (strcmp(recorded->inode, actual->inode) != 0)
		return false;
	if (!*recorded->generation || !*actual->generation)
		return same_birth || actual->birth_lost;
	return strcmp(recorded->generation, actual->generation) == 0 &&
	       (same_birth || strcmp(recorded->file_system, actual->file_system) == 0);
}

int copy_check_detect(int directory, bool *copied, struct wakeup *wakeup)
{
	struct file_identity recorded, actual;

	if (!load(directory, &recorded) && !means_damage(errno))
		return wakeup_fail_errno(wakeup, "read its file '" PLACE_FILE "'");
	if (!examine_index(directory, &actual))
		return wakeup_fail_errno(wakeup, "examine " INDEX_FILE);
	*copied = !same_file(&recorded, &actual);
	/* Record the fields that have changed. If this fails, as on a full disk, the next start tries
	 * again. */
	if (!*copied && *actual.generation &&
	    (strcmp(recorded.birth, actual.birth) != 0 ||
	     strcmp(recorded.file_system, actual.file_system) != 0))
		save(directory, &actual);
	return 0;
}

int copy_check_accept(int directory, struct wakeup *wakeup)
{
	struct file_identity actual;

	return examine_index(directory, &actual) && save(directory, &actual)
		       ? 0
		       : wakeup_fail_errno(wakeup, "write its file '" PLACE_FILE "'");
}

bool copy_check_invalidate(int directory)
{
	return file_set_flag(directory, PLACE_FILE, false);
}
