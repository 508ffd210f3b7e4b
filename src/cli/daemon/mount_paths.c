/* Implements the choice of a store for a mount point, and the checks of both paths. */
#include "cli/daemon/mount_paths.h"

#include "cli/common/pathname.h"
#include "cli/common/text.h"
#include "cli/control/client.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define PING_TIMEOUT SECONDS(2) /* A daemon that answers more slowly than this counts as still serving. */
#define WALK_FDS 8

static bool check_fuse(void)
{
	int fd = open("/dev/fuse", O_RDWR | O_CLOEXEC);

	if (fd >= 0) {
		close(fd);
		return true;
	}
	complain("cannot open /dev/fuse: %s", strerror(errno));
	return advise("install fuse3, run 'modprobe fuse' and let this user open the device; "
		      "a container needs '--device /dev/fuse'");
}

static bool check_point(struct mount_paths *paths)
{
	DIR *directory = opendir(paths->point);
	const struct dirent *entry;

	if (!directory) {
		complain("cannot mount on %s: %s", paths->point, strerror(errno));
		return advise("give an empty directory that this user owns");
	}
	do
		entry = readdir(directory);
	while (entry && (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0));
	snprintf(paths->hidden_name, sizeof(paths->hidden_name), "%s", entry ? entry->d_name : "");
	closedir(directory);
	if (geteuid() == 0 || access(paths->point, W_OK) == 0)
		return true;
	complain("cannot mount on %s: this user may not write to it", paths->point);
	return advise("give an empty directory that this user owns");
}

/* Resolve the store's path, whose last components need not exist. */
static int resolve_store(struct mount_paths *paths, const char *path)
{
	char *copy = text_format("%s%s", *path == '/' ? "/." : "./", path), *cut = copy + strlen(copy);
	int error = path_resolve(copy, paths->existing);

	while (error == -ENOENT && strchr(copy, '/')) {
		char *slash = strrchr(copy, '/');

		*slash = '\0';
		error = path_resolve(copy, paths->existing);
		if (error != -ENOENT)
			cut = slash;
	}
	char *missing = text_format("%s", path + GREATER(cut - copy - 2, 0)), *rest = missing;
	size_t size = error ? 0 : (size_t)(stpcpy(paths->store, paths->existing) - paths->store);

	for (const char *name; error == 0 && (name = strsep(&rest, "/"));) {
		if (strcmp(name, "..") == 0)
			error = -ENOENT;
		else if (size + 1 + strlen(name) >= PATH_MAX)
			error = -ENAMETOOLONG;
		else if (*name && strcmp(name, ".") != 0)
			size += (size_t)snprintf(paths->store + size, PATH_MAX - size, "%s%s",
						 size > 1 ? "/" : "", name);
	}
	free(missing);
	free(copy);
	return error;
}

static bool use_store(struct mount_paths *paths, const char *path)
{
	int error = resolve_store(paths, path);

	if (error == 0)
		return true;
	complain("cannot use the store %s: %s", path, strerror(-error));
	return advise("give a directory on a local disk with --store PATH");
}

static bool use_default(struct mount_paths *paths, const char *default_path)
{
	char *unit_path =
		default_path && access(default_path, F_OK) == 0 ? NULL : systemd_unit_store(paths->point);

	if (unit_path) {
		complain("%s is where the service copse@%s mounts the store %s", paths->point,
			 strrchr(unit_path, '/') + 1, unit_path);
		free(unit_path);
		return advise("start that service, or say which store to use with --store PATH");
	}
	if (default_path)
		return use_store(paths, default_path);
	complain("cannot choose a store: this user has no home directory");
	return advise("give one with --store PATH");
}

static bool use_recalled(struct mount_paths *paths, const char *recalled, const char *default_path)
{
	char resolved[PATH_MAX] = "";

	if (default_path && resolve_store(paths, default_path) == 0)
		memcpy(resolved, paths->store, PATH_MAX);
	if (!use_store(paths, recalled))
		return false;
	paths->recalled = strcmp(paths->store, resolved) != 0;
	if (paths->recalled && access(resolved, F_OK) == 0) {
		complain("%s has had more than one store, and gets %s", paths->point, paths->store);
		advise("for its default store, give --store %s", resolved);
	}
	return true;
}

/* The files that root's daemon would add to a user's store would keep that user from opening it. */
static bool check_owner(const struct mount_paths *paths)
{
	char *key = text_format("%s/key", paths->store);
	struct stat found;
	bool foreign = stat(key, &found) == 0 && found.st_uid != geteuid();

	free(key);
	if (!foreign)
		return true;
	complain("the store of %s is %s, which belongs to another user", paths->point, paths->store);
	return advise("run this as that user, or say which store to use with --store PATH");
}

/* Without --store, use the mount point's last store, or the one that fstab gives it, or else its default. */
static bool choose_store(struct mount_paths *paths)
{
	if (paths->last.ambiguous) {
		complain("%s was last mounted from the store %s, but perhaps by another user", paths->point,
			 paths->last.path);
		return advise("say which store to use with --store PATH");
	}
	char *default_path = default_store(paths->point);
	char *recalled = *paths->last.path ? text_format("%s", paths->last.path) : fstab_store(paths->point);
	bool chosen =
		recalled ? use_recalled(paths, recalled, default_path) : use_default(paths, default_path);

	free(recalled);
	free(default_path);
	return chosen && (!paths->recalled || check_owner(paths));
}

bool mount_paths_check(struct mount_paths *paths, const char *directory, const char *store)
{
	struct mount_entry mount;

	*paths = (struct mount_paths){0};
	int error = path_resolve(directory, paths->point);

	if (error < 0) {
		complain("cannot mount on %s: %s", directory, strerror(-error));
		return error == -ENOENT ? advise("make the directory first, with 'mkdir -p %s'", directory)
					: advise("give an empty directory that this user owns");
	}
	paths->already_mounted = mount_at(paths->point, &mount);
	if (paths->already_mounted)
		memcpy(paths->last.path, mount.store, PATH_MAX);
	else
		last_store_read(paths->point, &paths->last);
	if (!(store ? use_store(paths, store) : choose_store(paths)))
		return false;
	if (path_within(paths->store, paths->point) || path_within(paths->point, paths->store)) {
		complain("the store %s and the mount point %s lie one inside the other", paths->store,
			 paths->point);
		return advise("give a store elsewhere with --store PATH");
	}
	if (paths->already_mounted && strcmp(mount.store, paths->store) != 0) {
		complain("%s is already a mount of the store %s", paths->point, mount.store);
		return advise(
			"if its daemon has died, give that store with --store; or run 'copse umount %s'",
			paths->point);
	}
	return (paths->already_mounted || check_point(paths)) && check_fuse();
}

bool mount_paths_check_new_store(const struct mount_paths *paths, bool joining)
{
	/* The daemon that had the old store may still serve files. */
	if (paths->already_mounted) {
		complain("%s is a mount of the store %s, which has gone", paths->point, paths->store);
		return advise("put the store back, or run 'umount %s' first", paths->point);
	}
	/* Joining with an explicit --store is allowed, since that is how a peer that has lost its disk is
	 * replaced. */
	if ((!joining || paths->recalled) && *paths->last.absent_disk &&
	    strcmp(paths->last.path, paths->store) == 0) {
		complain("the store %s holds no volume: its disk is not mounted on %s", paths->store,
			 paths->last.absent_disk);
		return advise("mount that disk; if it is lost for good, give another path with --store PATH");
	}
	if (paths->recalled) {
		complain("the store of %s is %s, which has gone or holds no volume", paths->point,
			 paths->store);
		return advise("put it back; or give --store PATH, for where it is now or for a new one");
	}
	if (!*paths->hidden_name)
		return true;
	complain("cannot mount on %s: it is not empty, and the mount would hide '%s'", paths->point,
		 paths->hidden_name);
	return advise("give an empty directory, and copy the files in once it is mounted");
}

bool mount_paths_store_served(const struct mount_paths *paths)
{
	struct control_client client = {0};
	json_t *answer = NULL;

	if (!mount_of_store(paths->store, &client.mount) || client_connect(&client) < 0)
		return false;
	client_send(&client, "ping", NULL);
	int error = client_receive(&client, PING_TIMEOUT, &answer);

	json_decref(answer);
	client_close(&client);
	return error != -ECONNRESET;
}

static bool remove_dead_mount(const struct mount_paths *paths)
{
	int error = paths->already_mounted ? mount_remove(paths->point, true) : 0;
	struct mount_entry mount;

	/* A daemon that was ending may have removed the mount meanwhile. */
	if (error == 0 || !mount_at(paths->point, &mount))
		return true;
	complain("cannot clear away the dead mount on %s: %s", paths->point, strerror(-error));
	return advise("run 'umount -l %s' as root", paths->point);
}

bool mount_paths_prepare(struct mount_paths *paths)
{
	if (paths->already_mounted && !(remove_dead_mount(paths) && check_point(paths)))
		return false;
	if (*paths->hidden_name) {
		complain("%s is not empty, and the mount hides '%s', which is not in the volume",
			 paths->point, paths->hidden_name);
		advise("something may have written there while it was not mounted; unmount it to look");
	}
	if (last_store_record(paths->point, paths->store))
		return true;
	char *implied = fstab_store(paths->point);

	if (!implied)
		implied = default_store(paths->point);
	if (!implied || strcmp(implied, paths->store) != 0) {
		complain("cannot record the store of %s, on that directory or in this user's home",
			 paths->point);
		advise("give --store %s at each mount", paths->store);
	}
	free(implied);
	return true;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type;
	if (walk->level > 0 && strcmp(path + walk->base, "lost+found") != 0)
		remove(path);
	return 0;
}

void mount_paths_remove_store(const struct mount_paths *paths)
{
	char *path = text_format("%s", paths->store);

	nftw(path, remove_entry, WALK_FDS, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
	while (strlen(path) > strlen(paths->existing) && rmdir(path) == 0)
		*strrchr(path, '/') = '\0';
	free(path);
}
