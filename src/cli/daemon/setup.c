/* Implements the checks of a store against the options, and the founding or joining of a volume. */
#include "cli/daemon/setup.h"

#include "cli/common/boot_clock.h"
#include "cli/common/mount_table.h"
#include "cli/common/text.h"
#include "cli/daemon/refill.h"
#include "cli/daemon/store_files.h"
#include "copse/net/join.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define UNLOCK_TIMEOUT SECONDS(10) /* Enough for a daemon that was just unmounted to hand over and end. */
#define UNLOCK_POLL_US 20000
#define TOP_MODE 0755
#define NEW_TOKEN "run 'copse invite DIR' on a member for a new one"
#define CHECK_NETWORK "see that a member is mounted, and that no firewall shuts its TCP port"

static const struct {
	int error;
	const char *cause, *advice;
} JOIN_FAILURES[] = {
	{-ENOKEY, "the volume knows no such invitation; it has expired or been used", NEW_TOKEN},
	{-EKEYEXPIRED, "the invitation has expired", NEW_TOKEN},
	{-EKEYREJECTED, "the invitation has been used", NEW_TOKEN},
	{-EEXIST, "this peer's name is taken", "choose another with --name, or free it with 'copse remove'"},
	{-EKEYREVOKED, "this store's key has been removed from the volume", "join with an empty store"},
	{-ENOSPC, "the volume has as many peers as it can", "make room with 'copse remove'"},
	{-EMEDIUMTYPE, "the invitation is ephemeral, and admits only edges",
	 "give --role edge, or use a token that was made without --ephemeral"},
	{-EBUSY, "too many peers are joining at once", "try again in a moment"},
	{-EPROTONOSUPPORT, "its release and this one share no protocol version", "upgrade the older"},
	{-EXDEV, "the peer there belongs to another volume", NEW_TOKEN},
	{-EACCES, "the peer there is not the one that the token names", NEW_TOKEN},
	{-ETIMEDOUT, "no majority of the volume's voters answered",
	 "'copse status DIR' there shows who is away"},
	{-ENXIO, "the name cannot be resolved", "check DNS here, or --advertise on that member"},
	{-EHOSTDOWN, "nothing answers", CHECK_NETWORK},
	{-EINTR, "interrupted", "repeat the command to join"},
};

static bool explain_busy(const struct mount_paths *paths)
{
	struct mount_entry mount;

	if (!mount_of_store(paths->store, &mount)) {
		complain("the store %s is in use by another process", paths->store);
		return advise("stop that one, or give another store with --store PATH");
	}
	complain("the store %s is in use: it is already mounted on %s", paths->store, mount.point);
	return advise("use that mount, or run 'copse umount %s' first", mount.point);
}

/* Without `create`, a missing store is not a failure. */
static bool open_store(struct peer_setup *setup, bool create)
{
	const struct mount_paths *paths = setup->paths;
	usec deadline = boot_clock() + UNLOCK_TIMEOUT;
	char message[STORE_ERROR_MAX];
	int error;

	/* umount(8) and kill(1) return before the old daemon has unlocked the store. */
	while ((error = refill_open(paths->store, create, &setup->store, message)) == -EBUSY) {
		if (create || boot_clock() > deadline || mount_paths_store_served(paths))
			break;
		usleep(UNLOCK_POLL_US);
	}
	if (error < 0)
		setup->store = NULL;
	else if (store_log_damage(setup->store))
		complain("the store %s is harmed: %s", paths->store, store_log_damage(setup->store));
	if (error == 0 || (error == -ENOENT && !create))
		return true;
	return error == -EBUSY ? explain_busy(paths)
			       : complain_with(message, "cannot open the store %s", paths->store);
}

static bool read_store_files(struct peer_setup *setup)
{
	const char *store = setup->paths->store;
	int directory = store_directory_fd(setup->store);
	int error = store_files_read_key(directory, &setup->identity);

	if (error < 0 && (error != -ENOENT || setup->was_member)) {
		complain("cannot read the key %s/key: %s", store,
			 error == -EUCLEAN ? "it is damaged" : strerror(-error));
		return advise("restore that file from a backup, or join again with an empty store");
	}
	return store_files_recall_options(directory, store, setup->options);
}

static bool check_policy(const struct mount_options *options, const struct volume *volume)
{
	const uint32_t asked[] = {options->policy.degree, options->policy.shadows, options->policy.window,
				  options->max_lag, options->min_copies};
	const uint32_t stored[] = {volume->policy.degree, volume->policy.shadows, volume->policy.window,
				   volume->max_lag, GREATER(volume->min_copies, 1)};

	for (size_t i = 0; i < COUNT(asked); i++) {
		if (!options->given[OPTION_DEGREE + i] || asked[i] == stored[i])
			continue;
		complain("the volume was founded with another --%s", OPTION_FLAGS[OPTION_DEGREE + i].name);
		return advise("leave the option out; a directory's policy is set with setfattr");
	}
	return true;
}

static bool check_member(const struct peer_setup *setup, const struct view *view, const struct profile *self)
{
	const struct mount_options *options = setup->options;
	const char *store = setup->paths->store, *name = options->given[OPTION_NAME];

	if (memcmp(self->key, identity_key(setup->identity), KEY_SIZE) != 0) {
		complain("the key %s/key is not this store's", store);
		return advise("restore that file from a backup, or join again with an empty store");
	}
	if (options->given[OPTION_JOIN] &&
	    memcmp(options->token.volume, view->volume.id, VOLUME_ID_SIZE) != 0) {
		complain("the store %s belongs to another volume than the token", store);
		return advise("give an empty store with --store PATH to join, or leave --join out to mount "
			      "this one");
	}
	if (name && strcmp(name, self->name) != 0) {
		complain("the store %s belongs to the peer '%s', and a peer's name cannot change", store,
			 self->name);
		return advise("leave --name out, or join as '%s' with an empty store", name);
	}
	if (options->given[OPTION_ROLE] && options->role != self->role) {
		const char *role = role_capabilities(self->role)->name;

		complain("the store %s belongs to a%s %s, and a peer's role cannot change", store,
			 strchr("aeiou", *role) ? "n" : "", role);
		return advise("leave --role out, or join with an empty store");
	}
	return check_policy(options, &view->volume);
}

static bool choose_name(const char *given, char name[PEER_NAME_MAX + 1])
{
	if (given)
		snprintf(name, PEER_NAME_MAX + 1, "%s", given);
	else
		gethostname(name, PEER_NAME_MAX + 1);
	if (peer_name_valid(name))
		return true;
	complain("the host name '%s' cannot be a peer's name", name);
	return advise("give one of letters, digits, '.', '_' and '-' with --name");
}

static bool check_founder(const struct peer_setup *setup)
{
	const char *store = setup->paths->store;

	if (setup->identity) {
		complain("the first start of the store %s did not finish", store);
		return advise("repeat it with --join TOKEN, or remove the store to found a new volume");
	}
	if (setup->options->given[OPTION_NO_CREATE]) {
		complain("the store %s holds no volume", store);
		return advise("check the path; to mount(8), give -o create to found one or -o join=TOKEN to "
			      "join one");
	}
	if (!role_capabilities(setup->options->role)->has_files) {
		complain("a witness holds no files, so it cannot found a volume");
		return advise("found it on a mirror, and give the witness --join TOKEN");
	}
	if (role_capabilities(setup->options->role)->needs_host) {
		complain("an edge holds only a cache, so it cannot found a volume");
		return advise("found it on a mirror or a partial peer, and give the edge --join TOKEN");
	}
	return true;
}

static bool check_joiner(const struct mount_options *options)
{
	if (memcmp(options->token.secret, (uint8_t[SECRET_SIZE]){0}, SECRET_SIZE) == 0) {
		complain("cannot join: the token is from 'copse invite --addresses', and admits nobody");
		return advise("give the store of a member with --store PATH, or " NEW_TOKEN);
	}
	for (enum mount_option option = OPTION_DEGREE; option <= OPTION_MIN_COPIES; option++) {
		if (!options->given[option])
			continue;
		complain("--%s is set by a volume's founder, and cannot go with --join",
			 OPTION_FLAGS[option].name);
		return advise("leave it out");
	}
	return true;
}

static bool check_role(const struct mount_options *options)
{
	const struct capabilities *role = role_capabilities(options->role);

	if (options->given[OPTION_SHARE] && !role->needs_host) {
		complain("--share is for edges, and this peer's role is %s", role->name);
		return advise("leave it out, or join with an empty store and --role edge");
	}
	if ((!options->cache_size && !options->given[OPTION_EVICTION]) || role->has_cache)
		return true;
	complain("a %s has no cache, so --%s does not apply", role->name,
		 options->cache_size ? "cache-size" : "eviction");
	return advise("leave it out, or join with an empty store and --role partial or --role edge");
}

/* Such a store holds only a cache, so it makes way for a new one under the same name. */
static bool discard_forgotten_store(struct peer_setup *setup)
{
	if (!setup->options->given[OPTION_JOIN]) {
		complain("the store %s is of an ephemeral edge, which the volume has forgotten",
			 setup->paths->store);
		return advise("give --join TOKEN to join anew");
	}
	if (!check_joiner(setup->options))
		return false;
	store_close(setup->store);
	identity_free(setup->identity);
	mount_paths_remove_store(setup->paths);
	setup->store = NULL;
	setup->identity = NULL;
	setup->was_member = false;
	return true;
}

bool setup_check(struct peer_setup *setup)
{
	struct mount_options *options = setup->options;
	struct view *view = NULL;
	peer_id self = 0;

	if (!open_store(setup, false))
		return false;
	int error = setup->store ? peer_inspect(store_disk(setup->store), &self, &view) : -ENOENT;

	if (error == -EPROTONOSUPPORT) {
		complain("the store %s needs a feature level above %d, the newest that this release knows",
			 setup->paths->store, LEVEL_NEWEST);
		return advise("upgrade copse on this machine");
	}
	if (error < 0 && error != -ENOENT) {
		complain("cannot read the store %s: %s", setup->paths->store, strerror(-error));
		return advise(
			"it is damaged or of a newer release; upgrade, or join again with an empty store");
	}
	setup->was_member = error == 0;
	bool ok = !setup->store || read_store_files(setup);

	if (setup->was_member) {
		setup->profile = view_profile(view, self);
		ok = ok && check_member(setup, view, &setup->profile);
		options->role = setup->profile.role;
		bool forgotten = peer_forgotten(store_disk(setup->store), self, view);

		view_free(view);
		return ok && check_role(options) && (!forgotten || discard_forgotten_store(setup));
	}
	return ok && check_role(options) &&
	       mount_paths_check_new_store(setup->paths, options->given[OPTION_JOIN] != NULL) &&
	       (options->given[OPTION_JOIN] ? check_joiner(options) : check_founder(setup)) &&
	       choose_name(options->given[OPTION_NAME], setup->profile.name);
}

static void found_volume(struct peer_setup *setup, struct world *world)
{
	struct volume volume = {
		.policy = setup->options->policy,
		.max_lag = setup->options->max_lag,
		.min_copies = setup->options->min_copies,
		.uid = geteuid(),
		.gid = getegid(),
		.mode = TOP_MODE,
		.founded = world->wall(world),
	};
	struct stat point;

	/* A directory that root has prepared for a user or a group stays theirs once it is mounted. */
	if (stat(setup->paths->point, &point) == 0) {
		volume.uid = point.st_uid;
		volume.gid = point.st_gid;
		volume.mode = point.st_mode & ALLPERMS;
	}
	random_bytes(volume.id, VOLUME_ID_SIZE);
	peer_format_founder(store_disk(setup->store), &volume, &setup->profile);
}

static bool explain_join(const struct join *join, int error)
{
	const char *cause = strerror(-error), *advice = CHECK_NETWORK;

	for (size_t i = 0; i < COUNT(JOIN_FAILURES); i++)
		if (JOIN_FAILURES[i].error == error) {
			cause = JOIN_FAILURES[i].cause;
			advice = JOIN_FAILURES[i].advice;
		}
	complain("cannot join through %s as %s: %s", join->through, join->profile->name, cause);
	advise("%s", advice);
	return join->undecided &&
	       advise("this peer may have been admitted, so its store is kept: repeat the command");
}

static bool join(struct peer_setup *setup, struct loop *loop, struct world *world)
{
	struct profile profile = setup->profile;

	/* The addresses of a sharing edge are in no view. */
	if (!role_capabilities(profile.role)->listens)
		*profile.addresses = '\0';
	struct join join = {.token = &setup->options->token,
			    .identity = setup->identity,
			    .profile = &profile,
			    .abandoned = &loop->stop};
	int error = join_volume(&join, loop->base, world);

	if (error == 0 || join.undecided)
		setup->disposable = false;
	if (error == 0)
		error = peer_format_joiner(store_disk(setup->store), buffer_slice(join.view),
					   setup->profile.key);
	buffer_unref(join.view);
	return error == 0 || explain_join(&join, error);
}

/* Make the store, and mark it disposable only if no other process has put a key in it meanwhile. */
static bool make_store(struct peer_setup *setup)
{
	struct identity *other;

	if (!open_store(setup, true))
		return false;
	setup->disposable = store_files_read_key(store_directory_fd(setup->store), &other) == -ENOENT;
	identity_free(other);
	return setup->disposable || explain_busy(setup->paths);
}

static bool make_key(struct peer_setup *setup)
{
	setup->identity = identity_generate();
	int error = store_files_write_key(store_directory_fd(setup->store), setup->identity);

	return error == 0 ||
	       complain("cannot write the key %s/key: %s", setup->paths->store, strerror(-error));
}

bool setup_found_or_join(struct peer_setup *setup, struct loop *loop, struct world *world)
{
	const struct mount_options *options = setup->options;
	const char *store = setup->paths->store;

	options_addresses(options, setup->profile.addresses);
	if (setup->was_member)
		return true;
	if ((!setup->store && !make_store(setup)) || (!setup->identity && !make_key(setup)) ||
	    !store_files_remember_options(store_directory_fd(setup->store), store, options))
		return false;
	setup->profile.role = options->role;
	memcpy(setup->profile.key, identity_key(setup->identity), KEY_SIZE);
	if (!options->given[OPTION_JOIN])
		found_volume(setup, world);
	else if (!join(setup, loop, world))
		return false;
	return store_flush(setup->store) == 0 ||
	       complain_with(store_failure(setup->store), "cannot write the store %s", store);
}

bool setup_close(struct peer_setup *setup)
{
	int error = setup->store ? store_close(setup->store) : 0;

	identity_free(setup->identity);
	if (setup->disposable)
		mount_paths_remove_store(setup->paths);
	return error == 0;
}
