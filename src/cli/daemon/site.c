#include "cli/daemon/site.h"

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

#define PING_TIME SECONDS(2) /* A daemon that is slower than this still holds its store. */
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

static bool check_point(struct site *site)
{
	DIR *directory = opendir(site->point);
	const struct dirent *entry;

	if (!directory) {
		complain("cannot mount on %s: %s", site->point, strerror(errno));
		return advise("give an empty directory that this user owns");
	}
	do
		entry = readdir(directory);
	while (entry && (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0));
	snprintf(site->stray, sizeof(site->stray), "%s", entry ? entry->d_name : "");
	closedir(directory);
	if (geteuid() == 0 || access(site->point, W_OK) == 0)
		return true;
	complain("cannot mount on %s: this user may not write to it", site->point);
	return advise("give an empty directory that this user owns");
}

/* Resolve a path whose end need not exist. */
static int resolve_store(struct site *site, const char *path)
{
	char *copy = text_format("%s%s", *path == '/' ? "/." : "./", path), *cut = copy + strlen(copy);
	int error = path_resolve(copy, site->existing);

	while (error == -ENOENT && strchr(copy, '/')) {
		char *slash = strrchr(copy, '/');

		*slash = '\0';
		error = path_resolve(copy, site->existing);
		if (error != -ENOENT)
			cut = slash;
	}
	char *missing = text_format("%s", path + GREATER(cut - copy - 2, 0)), *rest = missing;
	size_t size = error ? 0 : (size_t)(stpcpy(site->store, site->existing) - site->store);

	for (const char *name; error == 0 && (name = strsep(&rest, "/"));) {
		if (strcmp(name, "..") == 0)
			error = -ENOENT;
		else if (size + 1 + strlen(name) >= PATH_MAX)
			error = -ENAMETOOLONG;
		else if (*name && strcmp(name, ".") != 0)
			size += (size_t)snprintf(site->store + size, PATH_MAX - size, "%s%s",
						 size > 1 ? "/" : "", name);
	}
	free(missing);
	free(copy);
	return error;
}

static bool use_store(struct site *site, const char *path)
{
	int error = resolve_store(site, path);

	if (error == 0)
		return true;
	complain("cannot use the store %s: %s", path, strerror(-error));
	return advise("give a directory on a local disk with --store PATH");
}

static bool use_default(struct site *site, const char *usual)
{
	char *served = usual && access(usual, F_OK) == 0 ? NULL : service_store(site->point);

	if (served) {
		complain("%s is where the service copse@%s mounts the store %s", site->point,
			 strrchr(served, '/') + 1, served);
		free(served);
		return advise("start that service, or say which store to use with --store PATH");
	}
	if (usual)
		return use_store(site, usual);
	complain("cannot choose a store: this user has no home directory");
	return advise("give one with --store PATH");
}

static bool use_recalled(struct site *site, const char *recalled, const char *usual)
{
	char resolved[PATH_MAX] = "";

	if (usual && resolve_store(site, usual) == 0)
		memcpy(resolved, site->store, PATH_MAX);
	if (!use_store(site, recalled))
		return false;
	site->recalled = strcmp(site->store, resolved) != 0;
	if (site->recalled && access(resolved, F_OK) == 0) {
		complain("%s has had more than one store, and gets %s", site->point, site->store);
		advise("for its default store, give --store %s", resolved);
	}
	return true;
}

/* The files that root's daemon would add to a user's store would keep that user from opening it. */
static bool check_own(const struct site *site)
{
	char *key = text_format("%s/key", site->store);
	struct stat found;
	bool foreign = stat(key, &found) == 0 && found.st_uid != geteuid();

	free(key);
	if (!foreign)
		return true;
	complain("the store of %s is %s, which belongs to another user", site->point, site->store);
	return advise("run this as that user, or say which store to use with --store PATH");
}

/* With no --store: the one that the mount point had last, or that fstab gives it, or else its default. */
static bool choose_store(struct site *site)
{
	if (site->last.doubtful) {
		complain("%s was last mounted from the store %s, but perhaps by another user", site->point,
			 site->last.path);
		return advise("say which store to use with --store PATH");
	}
	char *usual = default_store(site->point);
	char *recalled = *site->last.path ? text_format("%s", site->last.path) : fstab_store(site->point);
	bool chosen = recalled ? use_recalled(site, recalled, usual) : use_default(site, usual);

	free(recalled);
	free(usual);
	return chosen && (!site->recalled || check_own(site));
}

bool site_check(struct site *site, const char *directory, const char *store)
{
	struct mount_entry mount;

	*site = (struct site){0};
	int error = path_resolve(directory, site->point);

	if (error < 0) {
		complain("cannot mount on %s: %s", directory, strerror(-error));
		return error == -ENOENT ? advise("make the directory first, with 'mkdir -p %s'", directory)
					: advise("give an empty directory that this user owns");
	}
	site->covered = mount_at(site->point, &mount);
	if (site->covered)
		memcpy(site->last.path, mount.store, PATH_MAX);
	else
		last_store_read(site->point, &site->last);
	if (!(store ? use_store(site, store) : choose_store(site)))
		return false;
	if (path_within(site->store, site->point) || path_within(site->point, site->store)) {
		complain("the store %s and the mount point %s lie one inside the other", site->store,
			 site->point);
		return advise("give a store elsewhere with --store PATH");
	}
	if (site->covered && strcmp(mount.store, site->store) != 0) {
		complain("%s is already a mount of the store %s", site->point, mount.store);
		return advise(
			"if its daemon has died, give that store with --store; or run 'copse umount %s'",
			site->point);
	}
	return (site->covered || check_point(site)) && check_fuse();
}

bool site_check_new_store(const struct site *site, bool joining)
{
	/* The daemon that had the old store may still serve files. */
	if (site->covered) {
		complain("%s is a mount of the store %s, which has gone", site->point, site->store);
		return advise("put the store back, or run 'umount %s' first", site->point);
	}
	/* A join into a store that is named is how a peer that has lost its disk is replaced. */
	if ((!joining || site->recalled) && *site->last.absent_disk &&
	    strcmp(site->last.path, site->store) == 0) {
		complain("the store %s holds no volume: its disk is not mounted on %s", site->store,
			 site->last.absent_disk);
		return advise("mount that disk; if it is lost for good, give another path with --store PATH");
	}
	if (site->recalled) {
		complain("the store of %s is %s, which has gone or holds no volume", site->point,
			 site->store);
		return advise("put it back; or give --store PATH, for where it is now or for a new one");
	}
	if (!*site->stray)
		return true;
	complain("cannot mount on %s: it is not empty, and the mount would hide '%s'", site->point,
		 site->stray);
	return advise("give an empty directory, and copy the files in once it is mounted");
}

bool site_served(const struct site *site)
{
	struct client client = {0};
	json_t *answer = NULL;

	if (!mount_of_store(site->store, &client.mount) || client_connect(&client) < 0)
		return false;
	client_send(&client, "ping", NULL);
	int error = client_receive(&client, PING_TIME, &answer);

	json_decref(answer);
	client_close(&client);
	return error != -ECONNRESET;
}

static bool uncover(const struct site *site)
{
	int error = site->covered ? mount_remove(site->point, true) : 0;
	struct mount_entry mount;

	/* A daemon that was ending may have taken it away itself. */
	if (error == 0 || !mount_at(site->point, &mount))
		return true;
	complain("cannot clear away the dead mount on %s: %s", site->point, strerror(-error));
	return advise("run 'umount -l %s' as root", site->point);
}

bool site_prepare(struct site *site)
{
	if (site->covered && !(uncover(site) && check_point(site)))
		return false;
	if (*site->stray) {
		complain("%s is not empty, and the mount hides '%s', which is not in the volume", site->point,
			 site->stray);
		advise("something may have written there while it was not mounted; unmount it to look");
	}
	if (last_store_record(site->point, site->store))
		return true;
	char *implied = fstab_store(site->point);

	if (!implied)
		implied = default_store(site->point);
	if (!implied || strcmp(implied, site->store) != 0) {
		complain("cannot record the store of %s, on that directory or in this user's home",
			 site->point);
		advise("give --store %s at each mount", site->store);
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

void site_remove_store(const struct site *site)
{
	char *path = text_format("%s", site->store);

	nftw(path, remove_entry, WALK_FDS, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
	while (strlen(path) > strlen(site->existing) && rmdir(path) == 0)
		*strrchr(path, '/') = '\0';
	free(path);
}
