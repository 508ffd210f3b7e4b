#include "cli/daemon/daemon.h"

#include "cli/common/mounts.h"
#include "cli/control/report.h"
#include "cli/control/service.h"
#include "cli/daemon/addresses.h"
#include "cli/daemon/detach.h"
#include "cli/daemon/enrol.h"
#include "cli/daemon/machine.h"
#include "cli/daemon/papers.h"
#include "cli/daemon/refill.h"
#include "cli/daemon/scrapes.h"
#include "cli/daemon/settle.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define LEAVE_TIME SECONDS(5) /* To hand over; past it, the others fail over as after a crash. */

/* Only this file sees the whole. */
struct daemon {
	struct site *site;
	struct options *options;
	struct event *command; /* Watches the waiting `copse mount`, until it is let go. */
	struct loop loop;
	struct machine machine;
	struct enrolment enrolment;
	struct addresses *addresses;
	struct service service;
	struct control *control;
	struct supervisor supervisor;
	int listener, metrics_listener; /* Negative for none. */
	bool handed_over;
};

static void on_command_gone(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	((struct loop *)argument)->stop = true;
}

static void on_unmounted(void *context)
{
	((struct loop *)context)->stop = true;
}

static void on_damage(const char *message)
{
	complain_with(message, "the store has failed");
	_exit(EXIT_FAILURE);
}

/* A known store mounts with no network, so its address need not be up yet. */
static int listen_on(const struct address *address, bool known, const char *option)
{
	int listener = address_listen(address, false);
	char text[ADDRESS_TEXT_MAX];

	address_format(address, text);
	if (listener == -EADDRNOTAVAIL && known && (listener = address_listen(address, true)) >= 0) {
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
	const struct options *options = daemon->options;
	bool known = daemon->enrolment.known;

	if (options->role != ROLE_EDGE &&
	    (daemon->listener = listen_on(&options->listen, known, "listen")) < 0)
		return false;
	if (options->metrics.port == 0)
		return true;
	daemon->metrics_listener = listen_on(&options->metrics, known, "metrics");
	return daemon->metrics_listener >= 0;
}

static bool mount_volume(struct daemon *daemon)
{
	struct loop *loop = &daemon->loop;
	struct site *site = daemon->site;
	struct fs_options options = daemon->options->fs;
	char message[FS_ERROR_MAX];
	struct mount_entry mount = {0};
	struct fs *fs;

	options.mount_point = site->point;
	options.fsname = options.store = site->store;
	options.unmounted = on_unmounted;
	options.context = loop;
	daemon->service = (struct service){{service_request},
					   loop->peer,
					   loop->mesh,
					   loop->store,
					   .addresses = daemon->enrolment.profile.addresses,
					   .stop = &loop->stop};
	int error = control_open(&daemon->control, loop->base, store_directory_fd(loop->store),
				 &daemon->service.handler);

	if (error < 0) {
		complain("cannot make the control socket in %s: %s", site->store, strerror(-error));
		return advise("keep the store on a local file system, such as ext4, XFS or btrfs");
	}
	if (!site_prepare(site))
		return false;
	if (fs_mount(&fs, loop->base, loop->peer, &options, message) < 0) {
		if (!site->covered)
			last_store_restore(site->point, &site->last);
		return complain_with(message, "cannot mount on %s", site->point);
	}
	mount_at(site->point, &mount);
	daemon->service.device = mount.device;
	daemon->service.fs = loop->fs = fs;
	return papers_remember_options(store_directory_fd(loop->store), site->store, daemon->options);
}

/* In the foreground the log is standard error. */
static void announce_founding(struct daemon *daemon)
{
	const struct site *site = daemon->site;
	bool replaces = *site->last.path && strcmp(site->last.path, site->store) != 0;
	char *line = text_format("founded a new, empty volume on %s, with the store %s%s%s", site->point,
				 site->store,
				 replaces ? "; the files that were there before are in the store " : "",
				 replaces ? site->last.path : "");

	logbook_line(&daemon->machine.log, SEVERITY_INFO, "%s", line);
	if (daemon->command)
		complain("%s", line);
	free(line);
}

static void announce(struct daemon *daemon)
{
	struct peer *peer = daemon->loop.peer;

	daemon->enrolment.disposable = false;
	logbook_line(&daemon->machine.log, SEVERITY_INFO,
		     "copse " COPSE_VERSION ", process %d: mounted %s as %s at %s", getpid(),
		     daemon->site->point, view_name(peer_view(peer), peer_self(peer)),
		     *daemon->enrolment.profile.addresses ? daemon->enrolment.profile.addresses
							  : "no address");
	if (!daemon->enrolment.known && !daemon->options->given[OPTION_JOIN])
		announce_founding(daemon);
	int error = supervisor_tell(&daemon->supervisor, "READY=1\nSTATUS=Mounted");

	if (error < 0)
		logbook_line(&daemon->machine.log, SEVERITY_WARNING,
			     "cannot tell the service manager that the mount is ready: %s", strerror(-error));
	if (!daemon->command)
		return;
	event_del(daemon->command);
	detach_streams();
	logbook_capture_stderr(&daemon->machine.log);
	logbook_take_complaints(&daemon->machine.log);
	detach_finish(event_get_fd(daemon->command));
}

/* Returns whether the others need not fail over. */
static bool leave_volume(struct loop *loop)
{
	struct awaited leave = awaited_call(LEAVE_TIME);
	enum availability standing = report_health(loop->peer, loop->mesh).availability;
	peer_id by;

	/* It has no duties, or they are those of another process with the same key. */
	if (standing > AVAILABILITY_WAITING || mesh_reception(loop->mesh, &by) != RECEPTION_FINE)
		return true;
	peer_leave(loop->peer, &leave.call);
	loop_hurry(loop);
	while (!leave.over && !store_failure(loop->store))
		loop_turn(loop);
	if (!leave.over)
		peer_cancel(loop->peer, &leave.call);
	return leave.result == 0;
}

static bool serve(struct daemon *daemon)
{
	struct loop *loop = &daemon->loop;
	const char *store = daemon->site->store;
	struct refill_state lifeline = {0};
	bool sound =
		settle(loop, store, daemon->enrolment.known, &daemon->supervisor) && mount_volume(daemon);

	if (sound)
		announce(daemon);
	loop_hurry(loop);
	while (sound && !loop->stop) {
		refill_follow(loop->store, peer_view(loop->peer), &lifeline);
		addresses_save(daemon->addresses);
		loop_turn(loop);
		sound = viable(loop, store);
	}
	supervisor_tell(&daemon->supervisor, "STOPPING=1\nSTATUS=Handing over its duties");
	if (daemon->control)
		control_stop(daemon->control);
	fs_unmount(loop->fs);
	loop->fs = NULL;
	daemon->handed_over = leave_volume(loop);
	logbook_line(&daemon->machine.log, daemon->handed_over ? SEVERITY_INFO : SEVERITY_WARNING,
		     "stopped%s", daemon->handed_over ? "" : " without handing over its duties");
	return sound;
}

static bool open_log(struct daemon *daemon)
{
	struct logbook *log = &daemon->machine.log;
	int error = daemon->command ? logbook_to_store(log, store_directory_fd(daemon->enrolment.store)) : 0;

	log->journal = !daemon->command && stderr_is_journal();
	log->subject = daemon->command ? daemon->site->point : NULL;
	log->least = daemon->options->given[OPTION_VERBOSE] ? SEVERITY_DEBUG : SEVERITY_INFO;
	return error == 0 || complain("cannot write %s/log: %s", daemon->site->store, strerror(-error));
}

static bool run_peer(struct daemon *daemon)
{
	struct machine *machine = &daemon->machine;
	struct store *store = daemon->enrolment.store;
	struct peer_options options = {.addresses = daemon->enrolment.profile.addresses,
				       .write_timeout = daemon->options->write_timeout,
				       .cache_size = daemon->options->cache_size,
				       .copied = store_copied(store)};
	struct peer *peer;

	machine->store = store;
	store_on_damage(store, on_damage);
	int error = peer_open(&peer, &machine->world, store_disk(store), &options);

	if (error < 0) {
		complain("cannot start from the store %s: %s", daemon->site->store, strerror(-error));
		return advise(
			"it is damaged or of a newer release; upgrade, or join again with an empty store");
	}
	if (options.copied && (store_flush(store) < 0 || store_accept_place(store) < 0)) {
		peer_close(peer);
		return complain("cannot record that the store %s is a copy: its disk fails",
				daemon->site->store);
	}
	machine->mesh = mesh_open(daemon->loop.base, daemon->enrolment.identity, daemon->listener, peer,
				  &machine->world);
	loop_attach(&daemon->loop, peer, store, machine->mesh);
	daemon->addresses = addresses_open(&daemon->loop, daemon->site->store, daemon->options, &machine->log,
					   daemon->enrolment.profile.addresses);
	struct scrapes *scrapes =
		daemon->metrics_listener < 0 ? NULL : scrapes_open(&daemon->loop, daemon->metrics_listener);
	bool sound = serve(daemon);

	scrapes_close(scrapes);
	addresses_close(daemon->addresses);
	loop_detach(&daemon->loop);
	mesh_close(machine->mesh);
	machine->mesh = NULL;
	peer_close(peer);
	return sound;
}

static bool run_store(struct daemon *daemon)
{
	bool sound = enrol_check(&daemon->enrolment) && open_ports(daemon) &&
		     enrol(&daemon->enrolment, &daemon->loop, &daemon->machine.world) && open_log(daemon) &&
		     run_peer(daemon);

	if (daemon->listener >= 0)
		close(daemon->listener);
	if (daemon->metrics_listener >= 0)
		close(daemon->metrics_listener);
	logbook_close(&daemon->machine.log);
	bool durable = enrol_close(&daemon->enrolment);

	if (sound && !durable)
		complain("cannot write the last changes to the store %s", daemon->site->store);
	if (daemon->control)
		control_close(daemon->control,
			      json_pack("{sb sb}", "durable", durable, "handed_over", daemon->handed_over));
	return sound && durable;
}

bool daemon_run(struct site *site, struct options *options, int command)
{
	struct daemon daemon = {.site = site,
				.options = options,
				.enrolment = {.site = site, .options = options},
				.listener = -1,
				.metrics_listener = -1};
	int error = chdir("/") < 0 ? -errno : loop_open(&daemon.loop);

	if (error < 0)
		return complain("cannot start the daemon: %s", strerror(-error));
	machine_init(&daemon.machine);
	if (command >= 0) {
		daemon.command = event_new(daemon.loop.base, command, EV_READ, on_command_gone, &daemon.loop);
		if (!daemon.command || event_add(daemon.command, NULL) < 0)
			abort();
	} else {
		supervisor_find(&daemon.supervisor);
	}
	bool sound = run_store(&daemon);

	if (daemon.command)
		event_free(daemon.command);
	loop_close(&daemon.loop);
	logbook_take_complaints(NULL);
	return sound;
}
