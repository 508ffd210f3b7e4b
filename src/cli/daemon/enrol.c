#include "cli/daemon/enrol.h"

#include "cli/common/mounts.h"
#include "cli/daemon/machine.h"
#include "cli/daemon/papers.h"
#include "cli/daemon/refill.h"
#include "copse/net/join.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define RELEASE_TIME SECONDS(10) /* For a daemon that was just unmounted to hand over and end. */
#define RELEASE_POLL_US 20000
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
	{-ENOSPC, "the volume has had as many members as it can", "found a new volume and copy the files"},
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

static bool explain_busy(const struct site *site)
{
	struct mount_entry mount;

	if (!mount_of_store(site->store, &mount)) {
		complain("the store %s is in use by another process", site->store);
		return advise("stop that one, or give another store with --store PATH");
	}
	complain("the store %s is in use: it is already mounted on %s", site->store, mount.point);
	return advise("use that mount, or run 'copse umount %s' first", mount.point);
}

/* Without `create`, it is no failure that there is none. */
static bool open_store(struct enrolment *enrolment, bool create)
{
	const struct site *site = enrolment->site;
	usec deadline = boot_clock() + RELEASE_TIME;
	char message[STORE_ERROR_MAX];
	int error;

	/* umount(8) and kill(1) return before the daemon has let go. */
	while ((error = refill_open(site->store, create, &enrolment->store, message)) == -EBUSY) {
		if (create || boot_clock() > deadline || site_served(site))
			break;
		usleep(RELEASE_POLL_US);
	}
	if (error < 0)
		enrolment->store = NULL;
	else if (store_mishap(enrolment->store))
		complain("the store %s is harmed: %s", site->store, store_mishap(enrolment->store));
	if (error == 0 || (error == -ENOENT && !create))
		return true;
	return error == -EBUSY ? explain_busy(site)
			       : complain_with(message, "cannot open the store %s", site->store);
}

static bool read_papers(struct enrolment *enrolment)
{
	const char *store = enrolment->site->store;
	int directory = store_directory_fd(enrolment->store);
	int error = papers_read_key(directory, &enrolment->identity);

	if (error < 0 && (error != -ENOENT || enrolment->known)) {
		complain("cannot read the key %s/key: %s", store,
			 error == -EUCLEAN ? "it is damaged" : strerror(-error));
		return advise("restore that file from a backup, or join again with an empty store");
	}
	return papers_recall_options(directory, store, enrolment->options);
}

static bool check_policy(const struct options *options, const struct volume *volume)
{
	const uint32_t asked[] = {options->policy.degree, options->policy.shadows, options->policy.window,
				  options->max_lag};
	const uint32_t held[] = {volume->policy.degree, volume->policy.shadows, volume->policy.window,
				 volume->max_lag};

	for (size_t i = 0; i < COUNT(asked); i++) {
		if (!options->given[OPTION_DEGREE + i] || asked[i] == held[i])
			continue;
		complain("the volume was founded with another --%s", OPTION_FLAGS[OPTION_DEGREE + i].name);
		return advise("leave the option out; a directory's policy is set with setfattr");
	}
	return true;
}

static bool check_member(const struct enrolment *enrolment, const struct view *view,
			 const struct profile *self)
{
	const struct options *options = enrolment->options;
	const char *store = enrolment->site->store, *name = options->given[OPTION_NAME];

	if (memcmp(self->key, identity_key(enrolment->identity), KEY_SIZE) != 0) {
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
		complain("the store %s belongs to a%s %s, and a peer's role cannot change", store,
			 self->role == ROLE_EDGE ? "n" : "", role_name(self->role));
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

static bool check_founder(const struct enrolment *enrolment)
{
	const char *store = enrolment->site->store;

	if (enrolment->identity) {
		complain("the first start of the store %s did not finish", store);
		return advise("repeat it with --join TOKEN, or remove the store to found a new volume");
	}
	if (enrolment->options->given[OPTION_NO_CREATE]) {
		complain("the store %s holds no volume", store);
		return advise("check the path; to mount(8), give -o create to found one or -o join=TOKEN to "
			      "join one");
	}
	if (enrolment->options->role == ROLE_WITNESS) {
		complain("a witness holds no files, so it cannot found a volume");
		return advise("found it on a mirror, and give the witness --join TOKEN");
	}
	if (enrolment->options->role == ROLE_EDGE) {
		complain("an edge holds only a cache, so it cannot found a volume");
		return advise("found it on a mirror or a partial peer, and give the edge --join TOKEN");
	}
	return true;
}

static bool check_joiner(const struct options *options)
{
	if (memcmp(options->token.secret, (uint8_t[SECRET_SIZE]){0}, SECRET_SIZE) == 0) {
		complain("cannot join: the token is from 'copse invite --addresses', and admits nobody");
		return advise("give the store of a member with --store PATH, or " NEW_TOKEN);
	}
	for (enum option option = OPTION_DEGREE; option <= OPTION_MAX_LAG; option++) {
		if (!options->given[option])
			continue;
		complain("--%s is set by a volume's founder, and cannot go with --join",
			 OPTION_FLAGS[option].name);
		return advise("leave it out");
	}
	return true;
}

static bool check_cache(const struct options *options)
{
	if (!options->cache_size || options->role == ROLE_PARTIAL || options->role == ROLE_EDGE)
		return true;
	complain("a %s has no cache, so --cache-size does not apply", role_name(options->role));
	return advise("leave it out, or join with an empty store and --role partial or --role edge");
}

bool enrol_check(struct enrolment *enrolment)
{
	struct options *options = enrolment->options;
	struct view *view = NULL;
	peer_id self = 0;

	if (!open_store(enrolment, false))
		return false;
	int error = enrolment->store ? peer_inspect(store_disk(enrolment->store), &self, &view) : -ENOENT;

	if (error == -EPROTONOSUPPORT) {
		complain("the store %s needs a feature level above %d, the newest that this release knows",
			 enrolment->site->store, LEVEL_NEWEST);
		return advise("upgrade copse on this machine");
	}
	if (error < 0 && error != -ENOENT) {
		complain("cannot read the store %s: %s", enrolment->site->store, strerror(-error));
		return advise(
			"it is damaged or of a newer release; upgrade, or join again with an empty store");
	}
	enrolment->known = error == 0;
	bool fit = !enrolment->store || read_papers(enrolment);

	if (enrolment->known) {
		fit = fit && check_member(enrolment, view, &view_member(view, self)->profile);
		enrolment->profile = view_member(view, self)->profile;
		options->role = enrolment->profile.role;
		view_free(view);
		return fit && check_cache(options);
	}
	return fit && check_cache(options) &&
	       site_check_new_store(enrolment->site, options->given[OPTION_JOIN] != NULL) &&
	       (options->given[OPTION_JOIN] ? check_joiner(options) : check_founder(enrolment)) &&
	       choose_name(options->given[OPTION_NAME], enrolment->profile.name);
}

static void found(struct enrolment *enrolment, struct world *world)
{
	struct volume volume = {
		.policy = enrolment->options->policy,
		.max_lag = enrolment->options->max_lag,
		.uid = geteuid(),
		.gid = getegid(),
		.mode = TOP_MODE,
		.founded = world->wall(world),
	};
	struct stat point;

	/* A directory that root has prepared for a user or a group stays theirs once it is mounted. */
	if (stat(enrolment->site->point, &point) == 0) {
		volume.uid = point.st_uid;
		volume.gid = point.st_gid;
		volume.mode = point.st_mode & ALLPERMS;
	}
	random_bytes(volume.id, VOLUME_ID_SIZE);
	peer_format_founder(store_disk(enrolment->store), &volume, &enrolment->profile);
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

static bool join(struct enrolment *enrolment, struct loop *loop, struct world *world)
{
	struct join join = {.token = &enrolment->options->token,
			    .identity = enrolment->identity,
			    .profile = &enrolment->profile,
			    .abandoned = &loop->stop};
	int error = join_volume(&join, loop->base, world);

	if (error == 0 || join.undecided)
		enrolment->disposable = false;
	if (error == 0)
		error = peer_format_joiner(store_disk(enrolment->store), buffer_slice(join.view),
					   enrolment->profile.key);
	buffer_unref(join.view);
	return error == 0 || explain_join(&join, error);
}

/* Make the store, and claim it as this start's only if no other process has used it meanwhile. */
static bool make_store(struct enrolment *enrolment)
{
	struct identity *other;

	if (!open_store(enrolment, true))
		return false;
	enrolment->disposable = papers_read_key(store_directory_fd(enrolment->store), &other) == -ENOENT;
	identity_free(other);
	return enrolment->disposable || explain_busy(enrolment->site);
}

static bool make_key(struct enrolment *enrolment)
{
	enrolment->identity = identity_generate();
	int error = papers_write_key(store_directory_fd(enrolment->store), enrolment->identity);

	return error == 0 ||
	       complain("cannot write the key %s/key: %s", enrolment->site->store, strerror(-error));
}

bool enrol(struct enrolment *enrolment, struct loop *loop, struct world *world)
{
	const struct options *options = enrolment->options;
	const char *store = enrolment->site->store;

	options_addresses(options, enrolment->profile.addresses);
	if (enrolment->known)
		return true;
	if ((!enrolment->store && !make_store(enrolment)) || (!enrolment->identity && !make_key(enrolment)) ||
	    !papers_remember_options(store_directory_fd(enrolment->store), store, options))
		return false;
	enrolment->profile.role = options->role;
	memcpy(enrolment->profile.key, identity_key(enrolment->identity), KEY_SIZE);
	if (!options->given[OPTION_JOIN])
		found(enrolment, world);
	else if (!join(enrolment, loop, world))
		return false;
	return store_flush(enrolment->store) == 0 ||
	       complain_with(store_failure(enrolment->store), "cannot write the store %s", store);
}

bool enrol_close(struct enrolment *enrolment)
{
	int error = enrolment->store ? store_close(enrolment->store) : 0;

	identity_free(enrolment->identity);
	if (enrolment->disposable)
		site_remove_store(enrolment->site);
	return error == 0;
}
