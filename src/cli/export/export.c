/* Implements the export as a depth-first walk of the replica's directories. */
#include "cli/export/export.h"

#include "cli/common/quantity.h"
#include "cli/common/terminal.h"
#include "cli/export/copy_attributes.h"
#include "copse/net/identity.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define CHUNK_SIZE MIB
#define DIRECTORY_FLAGS (O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)
#define PRIVATE (S_IRUSR | S_IWUSR)

/* The walk keeps no stack and no table, so that neither depth nor hard links cost memory or descriptors. The
 * replica gives each directory's parent, and a file with more names to come is found again in
 * `link_directory`. */
struct export_walk {
	struct offline_store *offline;
	struct replica *replica;
	struct export_totals *totals;
	struct progress_line progress;
	uint8_t *chunk;
	/* A temporary directory in the target. Each file with several names has a hard link there, named
	 * after its id. */
	int link_directory;

	file_id directory;
	int fd; /* The copy of `directory` in the target. */
	char name[FILE_NAME_MAX + 1];
	bool store_failed; /* The current file failed in the store, and not in the target. */
	bool stopped;
};

static void report_problem(struct export_walk *walk, const char *what, const char *detail, int error)
{
	char *parent = replica_path(walk->replica, walk->directory);

	progress_line_clear(&walk->progress);
	complain("%s%s%s: %s%s: %s", parent ? parent : "", parent && *parent ? "/" : "", walk->name, what,
		 detail, strerror(-error));
	free(parent);
	walk->totals->problems++;
}

static void leave_out(struct export_walk *walk, int error)
{
	if (walk->store_failed) {
		report_problem(walk, "left out, as the store does not hold it whole", "", error);
		return;
	}
	report_problem(walk, "left out, as it cannot be made in the target", "", error);
	walk->stopped = error == -ENOSPC || error == -EDQUOT || error == -EROFS;
}

static void show_progress(struct export_walk *walk)
{
	char size[SIZE_TEXT_MAX];

	if (progress_line_due(&walk->progress))
		progress_line_show(&walk->progress, "copse: exporting: %" PRIu64 " files, %s",
				   walk->totals->files, size_format(walk->totals->bytes, size));
}

static int negative_errno(int result)
{
	return result < 0 ? -errno : 0;
}

static int fail_in_store(struct export_walk *walk, int64_t result)
{
	walk->store_failed = true;
	return result == -ENOMEDIUM ? -ENODATA : result < 0 ? (int)result : -EIO;
}

static int read_chunk(struct export_walk *walk, file_id file, uint64_t offset, size_t size)
{
	ssize_t result = offline_store_read(walk->offline, file, offset, size, walk->chunk);

	return result == (ssize_t)size ? 0 : fail_in_store(walk, result);
}

static int copy_range(struct export_walk *walk, file_id file, int fd, uint64_t at, uint64_t end)
{
	while (at < end) {
		size_t size = LESSER(end - at, CHUNK_SIZE);
		int error = read_chunk(walk, file, at, size);

		if (error < 0)
			return error;
		ssize_t written = pwrite(fd, walk->chunk, size, (off_t)at);

		if (written <= 0)
			return written < 0 ? -errno : -ENOSPC;
		at += (uint64_t)written;
		walk->totals->bytes += (uint64_t)written;
		show_progress(walk);
	}
	return 0;
}

/* Content that this peer does not hold may look like a hole. So this reads a byte of each hole too, and
 * compares the bytes copied with the file's allocated size. */
static int copy_content(struct export_walk *walk, const struct inode *inode, int fd)
{
	uint64_t copied = 0;

	for (uint64_t at = 0; at < inode->size;) {
		int64_t start = replica_seek(walk->replica, inode->id, at, false);
		int error = start == (int64_t)at ? 0 : read_chunk(walk, inode->id, at, 1);

		if (error < 0)
			return error;
		if (start == -ENXIO)
			break;
		int64_t end =
			start < 0 ? start : replica_seek(walk->replica, inode->id, (uint64_t)start, true);

		if (end <= start)
			return fail_in_store(walk, end);
		error = copy_range(walk, inode->id, fd, (uint64_t)start, (uint64_t)end);
		if (error < 0)
			return error;
		copied += (uint64_t)(end - start);
		at = (uint64_t)end;
	}
	return copied < inode->allocated ? fail_in_store(walk, -EIO)
					 : negative_errno(ftruncate(fd, (off_t)inode->size));
}

static int make_regular(struct export_walk *walk, const struct inode *inode)
{
	int fd = openat(walk->fd, walk->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, PRIVATE);
	uint64_t before = walk->totals->bytes;

	if (fd < 0)
		return -errno;
	int error = copy_content(walk, inode, fd);

	if (close(fd) < 0 && error == 0)
		error = -errno;
	if (error < 0) {
		unlinkat(walk->fd, walk->name, 0);
		walk->totals->bytes = before;
	}
	return error;
}

static int make_symlink(struct export_walk *walk, const struct inode *inode)
{
	int error = inode->size > LINK_TARGET_MAX ? fail_in_store(walk, -EUCLEAN)
						  : read_chunk(walk, inode->id, 0, inode->size);

	if (error < 0)
		return error;
	walk->chunk[inode->size] = '\0';
	return negative_errno(symlinkat((const char *)walk->chunk, walk->fd, walk->name));
}

static void set_attributes(struct export_walk *walk, const struct inode *inode)
{
	char lost[ATTRIBUTE_TEXT_MAX];
	int error = copy_attributes(walk->replica, inode, walk->fd, walk->name, lost);

	if (error < 0)
		report_problem(walk, "exported without its ", lost, error);
}

static int make_file(struct export_walk *walk, const struct inode *inode)
{
	char id[sizeof("18446744073709551615")];
	bool shared = inode_nlink(inode) > 1;
	struct stat linked;

	snprintf(id, sizeof(id), "%" PRIu64, inode->id);
	/* For the file's last name, move the temporary link and add no other, since the target may allow no
	 * more links than the volume. */
	if (shared && fstatat(walk->link_directory, id, &linked, AT_SYMLINK_NOFOLLOW) == 0) {
		if (linked.st_nlink >= inode_nlink(inode) &&
		    renameat2(walk->link_directory, id, walk->fd, walk->name, RENAME_NOREPLACE) == 0)
			return 0;
		return negative_errno(linkat(walk->link_directory, id, walk->fd, walk->name, 0));
	}
	int error = S_ISREG(inode->mode) ? make_regular(walk, inode)
		    : S_ISLNK(inode->mode)
			    ? make_symlink(walk, inode)
			    : negative_errno(mknodat(walk->fd, walk->name, (inode->mode & S_IFMT) | PRIVATE,
						     inode->rdev));

	if (error < 0)
		return error;
	if (shared && linkat(walk->fd, walk->name, walk->link_directory, id, 0) < 0)
		report_problem(walk, "exported without its hard links", "", -errno);
	set_attributes(walk, inode);
	return 0;
}

static int move_to(struct export_walk *walk, const char *name, file_id directory)
{
	int fd = openat(walk->fd, name, DIRECTORY_FLAGS);

	if (fd < 0)
		return -errno;
	close(walk->fd);
	walk->fd = fd;
	walk->directory = directory;
	return 0;
}

/* Enter a directory only through the entry that it names as its own, so that a damaged store cannot make the
 * walk loop. */
static int descend(struct export_walk *walk, const struct entry *entry)
{
	struct entry back;
	file_id parent;

	if (entry->file == TOP_DIRECTORY || !replica_parent(walk->replica, entry->file, &parent, &back) ||
	    parent != walk->directory || back.cookie != entry->cookie || !slice_equal(back.name, entry->name))
		return fail_in_store(walk, -EUCLEAN);
	return mkdirat(walk->fd, walk->name, S_IRWXU) < 0 ? -errno : move_to(walk, walk->name, entry->file);
}

/* Set the current name. Returns false if it is not a valid name for a directory entry. */
static bool set_name(struct export_walk *walk, struct slice name)
{
	snprintf(walk->name, sizeof(walk->name), "%.*s", (int)name.size, (const char *)name.data);
	return name.size > 0 && strcspn(walk->name, "/") == name.size && strcmp(walk->name, ".") != 0 &&
	       strcmp(walk->name, "..") != 0;
}

/* Export one entry. Returns the cookie to continue after, in the directory that the walk is then in. */
static uint64_t visit(struct export_walk *walk, const struct entry *entry)
{
	struct inode inode;
	int error = set_name(walk, entry->name) ? replica_stat(walk->replica, entry->file, &inode) : -EUCLEAN;

	walk->store_failed = error < 0;
	if (error == 0)
		error = S_ISDIR(inode.mode) ? descend(walk, entry) : make_file(walk, &inode);
	if (error < 0) {
		leave_out(walk, error);
		return entry->cookie;
	}
	walk->totals->files++;
	show_progress(walk);
	return S_ISDIR(inode.mode) ? 0 : entry->cookie;
}

static void check_complete(struct export_walk *walk, const struct inode *directory)
{
	if (directory->missing)
		report_problem(walk, "exported in part, as this edge has not listed all of it", "", -ENODATA);
}

/* Go up to the parent, and set the attributes of the directory just left, now that all below it is made.
 * Returns a cookie as visit() does. */
static uint64_t ascend(struct export_walk *walk)
{
	struct entry entry = {0};
	struct inode inode;
	file_id parent;
	int error = replica_stat(walk->replica, walk->directory, &inode);

	if (error == 0)
		error = replica_parent(walk->replica, walk->directory, &parent, &entry)
				? move_to(walk, "..", parent)
				: -EUCLEAN;
	set_name(walk, error == 0 ? entry.name : slice_of_text(".."));
	if (error == 0) {
		check_complete(walk, &inode);
		set_attributes(walk, &inode);
	} else {
		report_problem(walk, "cannot go back there", "", error);
	}
	walk->stopped = error < 0;
	return entry.cookie;
}

static void walk_all(struct export_walk *walk)
{
	struct entry entry;

	for (uint64_t after = 0; !walk->stopped;) {
		if (replica_next_entry(walk->replica, walk->directory, after, &entry))
			after = visit(walk, &entry);
		else if (walk->directory != TOP_DIRECTORY)
			after = ascend(walk);
		else
			break;
	}
}

/* The directory still has links to those files of which some name was left out. */
static void remove_link_directory(int target, const char *name, int link_directory)
{
	DIR *listing = fdopendir(link_directory);

	if (!listing)
		abort();
	for (const struct dirent *entry; (entry = readdir(listing));)
		if (entry->d_name[0] != '.')
			unlinkat(dirfd(listing), entry->d_name, 0);
	closedir(listing);
	unlinkat(target, name, AT_REMOVEDIR);
}

bool export_files(struct offline_store *offline, int target, struct export_totals *totals)
{
	struct export_walk walk = {.offline = offline,
				   .replica = offline_store_replica(offline),
				   .totals = totals,
				   .progress = progress_line_begin(),
				   .directory = TOP_DIRECTORY};
	char link_directory[sizeof(".copse-export-0123456789abcdef")];
	struct inode top;
	uint64_t unique;

	random_bytes(&unique, sizeof(unique));
	snprintf(link_directory, sizeof(link_directory), ".copse-export-%016" PRIx64, unique);
	walk.link_directory = mkdirat(target, link_directory, S_IRWXU) < 0
				      ? -1
				      : openat(target, link_directory, DIRECTORY_FLAGS);
	if (walk.link_directory < 0)
		return complain("cannot write in the target: %s", strerror(errno));
	walk.fd = openat(target, ".", DIRECTORY_FLAGS);
	walk.stopped = walk.fd < 0 && !complain("cannot open the target: %s", strerror(errno));
	walk.chunk = allocate(CHUNK_SIZE);
	walk_all(&walk);
	remove_link_directory(target, link_directory, walk.link_directory);
	set_name(&walk, slice_of_text("."));
	if (!walk.stopped && replica_stat(walk.replica, TOP_DIRECTORY, &top) == 0) {
		check_complete(&walk, &top);
		set_attributes(&walk, &top);
	}
	progress_line_clear(&walk.progress);
	if (walk.fd >= 0)
		close(walk.fd);
	free(walk.chunk);
	return !walk.stopped;
}
