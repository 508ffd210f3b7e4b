/* Implements the two records of a mount point's last store, and the other ways to find its store. */
#include "cli/daemon/last_store.h"

#include "cli/common/pathname.h"
#include "cli/common/text.h"
#include "copse/net/identity.h"

#include <errno.h>
#include <fcntl.h>
#include <mntent.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define STORE_XATTR "user.copse.store"
/* A record is the store's path, with this mark after the mount point of its file system, as in
 * /data/./copse. */
#define DISK_MARK "/."
#define UNIT_POINTS "/srv/"
#define UNIT_STORES "/var/lib/copse/"

static const char *home_directory(void)
{
	const char *home = getenv("HOME");
	const struct passwd *user = home && *home == '/' ? NULL : getpwuid(geteuid());

	if (user)
		home = user->pw_dir;
	return home && *home == '/' ? home : NULL;
}

/* Return a path unique to `point`, in the XDG directory that `variable` names, or else in `default_path`
 * below the home directory. */
static char *path_for(const char *point, const char *variable, const char *default_path)
{
	const char *base = getenv(variable), *last = strrchr(point, '/') + 1;
	uint8_t digest[DIGEST_SIZE];
	char label[PEER_NAME_MAX] = "";

	if (base && *base == '/')
		default_path = "";
	else
		base = home_directory();
	if (!base)
		return NULL;
	memcpy(label, last, LESSER(strcspn(last, "\n"), sizeof(label) - 1));
	digest_of(slice_of_text(point), digest);
	return text_format("%s%s/copse/%s-%02x%02x%02x%02x%02x%02x", base, default_path, label, digest[0],
			   digest[1], digest[2], digest[3], digest[4], digest[5]);
}

char *default_store(const char *point)
{
	return path_for(point, "XDG_DATA_HOME", "/.local/share");
}

char *fstab_store(const char *point)
{
	FILE *table = setmntent(_PATH_MNTTAB, "re");
	char resolved[PATH_MAX], *store = NULL;

	if (!table)
		return NULL;
	for (const struct mntent *line; !store && (line = getmntent(table));)
		if ((strcmp(line->mnt_type, "copse") == 0 || strcmp(line->mnt_type, "fuse.copse") == 0) &&
		    path_resolve(line->mnt_dir, resolved) == 0 && strcmp(resolved, point) == 0)
			store = text_format("%s", line->mnt_fsname);
	endmntent(table);
	return store;
}

char *systemd_unit_store(const char *point)
{
	const char *name = strrchr(point, '/') + 1;
	char *unit_path = text_format(UNIT_POINTS "%s", name), *store = text_format(UNIT_STORES "%s", name);
	char *key = text_format("%s/key", store), resolved[PATH_MAX];
	bool exists = path_resolve(unit_path, resolved) == 0 && strcmp(resolved, point) == 0 &&
		      (access(key, F_OK) == 0 || errno == EACCES);

	free(key);
	free(unit_path);
	if (exists)
		return store;
	free(store);
	return NULL;
}

/* The link's name ends in ".store", so that it differs from the default store's even if both XDG variables
 * name one directory. */
static char *link_for(const char *point)
{
	char *path = path_for(point, "XDG_STATE_HOME", "/.local/state");
	char *link = path && !path_within(path, point) ? text_format("%s.store", path) : NULL;

	free(path);
	return link;
}

/* Terminate the `size` bytes that a call has read into `record`. The result is empty unless they are a
 * complete absolute path. */
static void terminate_record(char record[PATH_MAX], ssize_t size)
{
	record[size > 0 && size < PATH_MAX && *record == '/' ? size : 0] = '\0';
}

static void read_xattr(const char *point, char record[PATH_MAX])
{
	terminate_record(record, getxattr(point, STORE_XATTR, record, PATH_MAX));
}

static void read_link(const char *link, char record[PATH_MAX])
{
	terminate_record(record, link ? readlink(link, record, PATH_MAX) : 0);
}

static bool is_mount_root(const char *path)
{
	struct statx found;

	return statx(AT_FDCWD, path, 0, 0, &found) == 0 && found.stx_attributes & STATX_ATTR_MOUNT_ROOT;
}

static bool others_may_write(const char *point)
{
	struct stat found;

	return stat(point, &found) < 0 || found.st_uid != geteuid() || found.st_mode & (S_IWGRP | S_IWOTH);
}

static void decode_record(const char *record, char path[PATH_MAX], char disk[PATH_MAX])
{
	const char *mark = strstr(record, DISK_MARK "/"), *rest = mark ? mark + strlen(DISK_MARK) : record;

	snprintf(disk, PATH_MAX, "%.*s", mark ? (int)(mark - record) : 0, record);
	stpcpy(stpcpy(path, disk), strcmp(rest, "/") == 0 ? "" : rest);
}

static char *encode_record(const char *store)
{
	char *disk = text_format("%s", store);

	while (*disk && !is_mount_root(disk))
		*strrchr(disk, '/') = '\0';
	const char *rest = store + strlen(disk);
	char *record =
		*disk ? text_format("%s" DISK_MARK "%s", disk, *rest ? rest : "/") : text_format("%s", store);

	free(disk);
	return record;
}

void last_store_read(const char *point, struct last_store *last)
{
	char *in_xattr = last->in_xattr, *in_link = last->in_link, *link = link_for(point);

	read_xattr(point, in_xattr);
	read_link(link, in_link);
	free(link);
	last->ambiguous = *in_xattr && (*in_link ? strcmp(in_xattr, in_link) != 0 : others_may_write(point));
	decode_record(*in_xattr ? in_xattr : in_link, last->path, last->absent_disk);
	if (is_mount_root(last->absent_disk))
		*last->absent_disk = '\0';
}

static bool write_xattr(const char *point, const char *record)
{
	char before[PATH_MAX];

	read_xattr(point, before);
	if (strcmp(before, record) == 0)
		return true;
	if (!*record)
		return removexattr(point, STORE_XATTR) == 0;
	/* An automount point refuses this. Opening it first would mount the volume again. */
	if (setxattr(point, STORE_XATTR, record, strlen(record), 0) < 0)
		return false;
	int fd = open(point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (fd < 0)
		return false;
	bool done = fsync(fd) == 0;

	close(fd);
	return done;
}

/* Make the parent directories of `path`. This makes none in another user's directory, as root would under
 * sudo, and does not make a missing home directory. */
static bool make_parents(char *path)
{
	const char *home = home_directory();
	struct stat found;
	bool own = false;

	for (char *slash = path; (slash = strchr(slash + 1, '/')); *slash = '/') {
		*slash = '\0';
		if (stat(path, &found) == 0)
			own = found.st_uid == geteuid();
		else
			own = own && !(home && path_within(home, path)) && mkdir(path, S_IRWXU) == 0;
	}
	return own;
}

static bool write_link(char *link, const char *record)
{
	char before[PATH_MAX];

	read_link(link, before);
	if (strcmp(before, record) == 0)
		return true;
	if (!*record)
		return unlink(link) == 0;
	if (!make_parents(link))
		return false;
	char *temporary = text_format("%s.new", link),
	     *parent = text_format("%.*s", (int)(strrchr(link, '/') - link), link);
	int directory = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	unlink(temporary);
	bool done = directory >= 0 && symlink(record, temporary) == 0 && rename(temporary, link) == 0 &&
		    fsync(directory) == 0;

	/* An older record would lead to the wrong store. */
	if (!done)
		unlink(link);
	if (directory >= 0)
		close(directory);
	free(parent);
	free(temporary);
	return done;
}

bool last_store_record(const char *point, const char *store)
{
	char *record = encode_record(store), *link = link_for(point);
	bool in_xattr = write_xattr(point, record), in_link = link && write_link(link, record);

	free(link);
	free(record);
	return in_xattr || in_link;
}

void last_store_restore(const char *point, const struct last_store *last)
{
	char *link = link_for(point);

	write_xattr(point, last->in_xattr);
	if (link)
		write_link(link, last->in_link);
	free(link);
}
