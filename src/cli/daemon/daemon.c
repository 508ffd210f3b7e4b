/* Implements the daemon's start, its main loop and its shutdown. */
#include "cli/daemon/daemon.h"

#include "cli/common/mount_table.h"
#include "cli/common/real_world.h"
#include "cli/control/report.h"
#include "cli/control/service.h"
#include "cli/daemon/address_tracker.h"
#include "cli/daemon/detach.h"
#include "cli/daemon/metrics_server.h"
#include "cli/daemon/refill.h"
#include "cli/daemon/setup.h"
#include "cli/daemon/startup_wait.h"
#include "cli/daemon/store_files.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* The time allowed to hand over duties. After it, the others fail over as after a crash. */
#define LEAVE_TIMEOUT SECONDS(5)

/* Only this file sees the whole daemon. Other modules get the parts that they need. */
struct daemon {
	struct mount_paths *paths;
	struct mount_options *options;
	/* Watches the `copse mount` process that waits for the mount. NULL in the foreground. */
	struct event *parent;
	struct loop loop;
	struct real_world real_world;
	struct peer_setup setup;
	struct address_tracker *address_tracker;
	struct control_service service;
	struct control_server *control;
	struct service_manager service_manager;
	int listener, metrics_listener; /* Negative for none. */
	bool handed_over;
	bool only_keeper; /* It has stopped with files that running peers need and have not taken over. */
};

static void on_parent_gone(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	((struct loop *)argument)->stop = true;
}

static void on_unmounted(void *context)
{
	((struct loop *)context)->stop = true;
}

static void on_watchdog_lost(void)
{
	complain("the process " FS_WATCHDOG_PROGRAM " has been killed, and the mount cannot work without it");
	advise("mount again");
	log_file_flush();
	_exit(EXIT_FAILURE);
}

static void on_damage(const char *message)
{
	complain_with(message, "the store has failed");
	log_file_flush();
	_exit(EXIT_FAILURE);
}

/* A member's store mounts with no network, so its address need not be up yet. */
static int listen_on(const struct address *address, bool was_member, const char *option)
{
	int listener = address_listen(address, false);
	char text[ADDRESS_TEXT_MAX];

	address_format(address, text);
	if (listener == -EADDRNOTAVAIL && was_member && (listener = address_listen(address, true)) >= 0) {
		complain("%s is not an address of this machine yet, and is served once it is", text);
		advise("if it is wrong, mount again with another --%s", option);
	}
	if (listener >= 0)
		return listener;
	complain("cannot listen on %s%s: %s", *address->host ? "" : "*", text,
		 listener == -EADDRINUSE ? "the port is taken" : strerror(-listener));
	if (listener == -EADDRNOTAVAIL)
		advise("give --%s an address of this machine; see 'ip address'", option);
	else
		advise("choose another port with --%s [ADDR]:PORT; each mount needs its own", option);
	return listener;
}

static bool open_ports(struct daemon *daemon)
{
	const struct mount_options *options = daemon->options;
	bool was_member = daemon->setup.was_member;

	if (options_listens(options) &&
	    (daemon->listener = listen_on(&options->listen, was_member, "listen")) < 0)
		return false;
	if (options->metrics.port == 0)
		return true;
	daemon->metrics_listener = listen_on(&options->metrics, was_member, "metrics");
	return daemon->metrics_listener >= 0;
}

static bool mount_volume(struct daemon *daemon)
{
	struct loop *loop = &daemon->loop;
	struct mount_paths *paths = daemon->paths;
	struct fs_options options = daemon->options->fs;
	char message[FS_ERROR_MAX];
	struct mount_entry mount = {0};
	struct fs *fs;

	options.mount_point = paths->point;
	options.fsname = paths->store;
	options.unmounted = on_unmounted;
	options.context = loop;
	options.watchdog_lost = on_watchdog_lost;
	daemon->service = (struct control_service){{service_request},
						   loop->peer,
						   loop->mesh,
						   loop->store,
						   .addresses = daemon->setup.profile.addresses,
						   .stop = &loop->stop};
	int error = control_server_open(&daemon->control, loop->base, store_directory_fd(loop->store),
					&daemon->service.handler);

	if (error < 0) {
		complain("cannot make the control socket in %s: %s", paths->store, strerror(-error));
		return advise("keep the store on a local file system, such as ext4, XFS or btrfs");
	}
	fs_abort_abandoned();
	if (!mount_paths_prepare(paths))
		return false;
	if (fs_mount(&fs, loop->base, loop->peer, &options, message) < 0) {
		if (!paths->already_mounted)
			last_store_restore(paths->point, &paths->last);
		return complain_with(message, "cannot mount on %s", paths->point);
	}
	mount_at(paths->point, &mount);
	daemon->service.device = mount.device;
	daemon->service.fs = loop->fs = fs;
	return store_files_remember_options(store_directory_fd(loop->store), paths->store, daemon->options);
}

/* In the foreground the log is standard error, so only a detached daemon prints the line as well. */
static void announce_founding(struct daemon *daemon)
{
	const struct mount_paths *paths = daemon->paths;
	bool replaces = *paths->last.path && strcmp(paths->last.path, paths->store) != 0;
	char *line = text_format("founded a new, empty volume on %s, with the store %s%s%s", paths->point,
				 paths->store,
				 replaces ? "; the files that were there before are in the store " : "",
				 replaces ? paths->last.path : "");

	logger_printf(&daemon->real_world.log, SEVERITY_INFO, "%s", line);
	if (daemon->parent)
		complain("%s", line);
	free(line);
}

static void announce_mounted(struct daemon *daemon)
{
	struct peer *peer = daemon->loop.peer;

	daemon->setup.disposable = false;
	logger_printf(&daemon->real_world.log, SEVERITY_INFO,
		      "copse " COPSE_VERSION ", process %d: mounted %s as %s at %s", getpid(),
		      daemon->paths->point, view_name(peer_view(peer), peer_self(peer)),
		      *daemon->setup.profile.addresses ? daemon->setup.profile.addresses : "no address");
	if (!daemon->setup.was_member && !daemon->options->given[OPTION_JOIN])
		announce_founding(daemon);
	int error = service_manager_notify(&daemon->service_manager, "READY=1\nSTATUS=Mounted");

	if (error < 0)
		logger_printf(&daemon->real_world.log, SEVERITY_WARNING,
			      "cannot tell the service manager that the mount is ready: %s",
			      strerror(-error));
	if (!daemon->parent)
		return;
	event_del(daemon->parent);
	detach_streams();
	logger_capture_stderr(&daemon->real_world.log);
	logger_capture_complaints(&daemon->real_world.log);
	log_file_flush(); /* Whoever ran `copse mount` may read the log as soon as it returns. */
	detach_finish(event_get_fd(daemon->parent));
}

/* Returns true if the other peers need not fail over. */
static bool leave_volume(struct loop *loop)
{
	struct blocking_call leave = blocking_call_new(LEAVE_TIMEOUT);
	enum availability availability = report_health(loop->peer, loop->mesh).availability;
	peer_id by;

	/* This peer has no duties, or they belong to another process with the same key. */
	if ((availability != AVAILABILITY_WRITABLE && availability != AVAILABILITY_WAITING) ||
	    mesh_status(loop->mesh, &by) != MESH_OK)
		return true;
	peer_leave(loop->peer, &leave.call);
	loop_skip_sleep(loop);
	while (!leave.finished && !store_failure(loop->store))
		loop_run_once(loop);
	if (!leave.finished)
		peer_cancel(loop->peer, &leave.call);
	return leave.result == 0;
}

/* The last peer to stop is always the only keeper, and then nobody misses the files. */
static bool is_missed_as_only_keeper(const struct peer *peer)
{
	const struct view *view = peer_view(peer);
	bool only_keeper = false, missed = false;

	for (uint32_t i = 0; i < view->stream_count; i++)
		only_keeper |= config_kept_only_by(&view->streams[i], peer_self(peer));
	for (peer_id other = 1; other <= view->member_count; other++)
		missed |= other != peer_self(peer) && view_member(view, other)->state == MEMBER_UP &&
			  view_role(view, other)->has_files && peer_hears(peer, other);
	EACH_EDGE (&view->roster, edge)
		missed |= edge->state == MEMBER_UP;
	return only_keeper && missed;
}

static bool run_mounted(struct daemon *daemon)
{
	struct loop *loop = &daemon->loop;
	const char *store = daemon->paths->store;
	struct refill_state refill = {0};
	bool ok = startup_wait(loop, store, daemon->setup.was_member, &daemon->service_manager) &&
		  mount_volume(daemon);

	if (ok) {
		refill_save_view(loop->store, peer_view(loop->peer), &refill);
		refill_finish_save(&refill);
		announce_mounted(daemon);
	}
	loop_skip_sleep(loop);
	while (ok && !loop->stop) {
		refill_save_view(loop->store, peer_view(loop->peer), &refill);
		address_tracker_save(daemon->address_tracker);
		loop_run_once(loop);
		ok = check_can_continue(loop, store);
	}
	service_manager_notify(&daemon->service_manager, "STOPPING=1\nSTATUS=Handing over its duties");
	if (daemon->control)
		control_server_stop(daemon->control);
	fs_unmount(loop->fs);
	loop->fs = NULL;
	daemon->handed_over = leave_volume(loop);
	daemon->only_keeper = is_missed_as_only_keeper(loop->peer);
	refill_finish_save(&refill);
	if (daemon->only_keeper)
		logger_printf(&daemon->real_world.log, SEVERITY_WARNING,
			      "this peer is still the only keeper of some files, which others cannot change "
			      "until it is back");
	logger_printf(&daemon->real_world.log, daemon->handed_over ? SEVERITY_INFO : SEVERITY_WARNING,
		      "stopped%s", daemon->handed_over ? "" : " without handing over its duties");
	return ok;
}

static bool open_log(struct daemon *daemon)
{
	struct logger *log = &daemon->real_world.log;
	int error = daemon->parent ? logger_to_store(log, store_directory_fd(daemon->setup.store)) : 0;

	log->journal = !daemon->parent && stderr_is_journal();
	log->syslog_name = daemon->parent ? daemon->paths->point : NULL;
	log->threshold = daemon->options->given[OPTION_VERBOSE] ? SEVERITY_DEBUG : SEVERITY_INFO;
	return error == 0 || complain("cannot write %s/log: %s", daemon->paths->store, strerror(-error));
}

static bool run_peer(struct daemon *daemon)
{
	struct real_world *real_world = &daemon->real_world;
	struct store *store = daemon->setup.store;
	struct peer_options options = {.addresses = daemon->setup.profile.addresses,
				       .write_timeout = daemon->options->write_timeout,
				       .cache_size = daemon->options->cache_size,
				       .eviction = &daemon->options->eviction,
				       .shares = daemon->options->given[OPTION_SHARE],
				       .copied = store_copied(store)};
	struct peer *peer;

	real_world->store = store;
	real_world->identity = daemon->setup.identity;
	store_on_damage(store, on_damage);
	int error = peer_open(&peer, &real_world->world, store_disk(store), &options);

	if (error < 0) {
		complain("cannot start from the store %s: %s", daemon->paths->store, strerror(-error));
		return advise(
			"it is damaged or of a newer release; upgrade, or join again with an empty store");
	}
	if (options.copied && (store_flush(store) < 0 || store_accept_copy(store) < 0)) {
		peer_close(peer);
		return complain("cannot record that the store %s is a copy: its disk fails",
				daemon->paths->store);
	}
	real_world->mesh = mesh_open(daemon->loop.base, daemon->setup.identity, daemon->listener, peer,
				     &real_world->world);
	loop_attach(&daemon->loop, peer, store, real_world->mesh);
	daemon->address_tracker = address_tracker_open(&daemon->loop, daemon->paths->store, daemon->options,
						       &real_world->log, daemon->setup.profile.addresses);
	struct metrics_server *metrics_server =
		daemon->metrics_listener < 0 ? NULL
					     : metrics_server_open(&daemon->loop, daemon->metrics_listener);
	bool ok = run_mounted(daemon);

	metrics_server_close(metrics_server);
	address_tracker_close(daemon->address_tracker);
	loop_detach(&daemon->loop);
	mesh_close(real_world->mesh);
	real_world->mesh = NULL;
	peer_close(peer);
	return ok;
}

static bool run_store(struct daemon *daemon)
{
	bool ok = setup_check(&daemon->setup) && open_ports(daemon) &&
		  setup_found_or_join(&daemon->setup, &daemon->loop, &daemon->real_world.world) &&
		  open_log(daemon) && run_peer(daemon);

	if (daemon->listener >= 0)
		close(daemon->listener);
	if (daemon->metrics_listener >= 0)
		close(daemon->metrics_listener);
	logger_close(&daemon->real_world.log);
	bool durable = setup_close(&daemon->setup);

	if (ok && !durable)
		complain("cannot write the last changes to the store %s", daemon->paths->store);
	if (daemon->control)
		control_server_close(daemon->control,
				     json_pack("{sb sb sb}", "durable", durable, "handed_over",
					       daemon->handed_over, "only_keeper", daemon->only_keeper));
	return ok && durable;
}

bool daemon_run(struct mount_paths *paths, struct mount_options *options, int parent)
{
	struct daemon daemon = {.paths = paths,
				.options = options,
				.setup = {.paths = paths, .options = options},
				.listener = -1,
				.metrics_listener = -1};
	int error = chdir("/") < 0 ? -errno : loop_open(&daemon.loop);

	if (error < 0)
		return complain("cannot start the daemon: %s", strerror(-error));
	real_world_init(&daemon.real_world);
	if (parent >= 0) {
		daemon.parent = event_new(daemon.loop.base, parent, EV_READ, on_parent_gone, &daemon.loop);
		if (!daemon.parent || event_add(daemon.parent, NULL) < 0)
			abort();
	} else {
		service_manager_find(&daemon.service_manager);
	}
	bool ok = run_store(&daemon);

	if (daemon.parent)
		event_free(daemon.parent);
	loop_close(&daemon.loop);
	logger_capture_complaints(NULL);
	return ok;
}
