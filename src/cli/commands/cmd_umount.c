/* `copse umount`: unmounts a volume, and waits for its daemon to hand over and end. */
#include "cli/commands/cmd_table.h"
#include "cli/common/json_fields.h"
#include "cli/common/pathname.h"
#include "cli/common/text.h"
#include "cli/control/client.h"
#include "cli/daemon/last_store.h"
#include "copse/fs/fs.h"
#include "copse/net/identity.h"

#include <errno.h>
#include <string.h>
#include <sys/statfs.h>

#define STOP_TIMEOUT SECONDS(120) /* Enough to hand over duties, and to flush a slow disk. */

enum { FORCE };

static const struct cli_flag FLAGS[] = {
	[FORCE] = {.name = "force", .help = "stop even if it is busy; its open files then give errors"},
};

static bool unmount(const char *point, bool force)
{
	int error = mount_remove(point, force);

	if (error == 0)
		return true;
	if (error == -EBUSY) {
		complain("cannot unmount %s: it is busy", point);
		return advise("close its files and leave its directories; 'fuser -vm %s' shows who is there",
			      point);
	}
	complain("cannot unmount %s: %s", point, strerror(-error));
	return advise("run this as the mount's owner, with fuse3 installed, or as root");
}

static bool is_dead_mount(const char *point)
{
	struct statfs unused;

	return statfs(point, &unused) < 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

/* Unmount before stopping the daemon, since only the kernel knows whether the mount is busy. */
static bool stop(struct control_client *client, bool force)
{
	json_t *answer = NULL;

	client_send(client, "await-end", NULL);
	int error = client_receive(client, ANSWER_TIMEOUT, &answer);
	bool refused = json_object_get(answer, "error");

	if (error == -ECONNRESET || (refused && is_dead_mount(client->mount.point))) {
		json_decref(answer);
		return unmount(client->mount.point, force);
	}
	if (refused) {
		complain("cannot unmount %s: %s", client->mount.point, field_text(answer, "error"));
		advise("%s", field_text(answer, "advice"));
	}
	json_decref(answer);
	if (error < 0)
		return client_explain(client, error);
	if (refused || !unmount(client->mount.point, force))
		return false;
	/* An open file, or a copy of the mount in another namespace, would keep the daemon from noticing. */
	client_send(client, "stop", NULL);
	answer = client_expect(client, STOP_TIMEOUT);
	bool durable = field_flag(answer, "durable");

	if (answer && !durable) {
		complain("unmounted %s, but its store could not be written", client->mount.point);
		advise("check the disk, and read the journal or %s/log", client->mount.store);
	} else if (field_flag(answer, "only_keeper")) {
		complain("unmounted %s, but it is still the only keeper of some files: other peers cannot "
			 "change them, or read what they do not hold",
			 client->mount.point);
		advise("keep its store and mount it again; to retire it, run 'copse remove' on another peer "
		       "while it is mounted");
	} else if (answer && !field_flag(answer, "handed_over")) {
		complain("unmounted %s, but could not hand over its duties in time", client->mount.point);
		advise("the other peers will treat it as crashed until it is mounted again");
	}
	json_decref(answer);
	return durable;
}

static bool stop_or_clear(struct control_client *client, bool force)
{
	int error = client_connect(client);

	if (error == -ECONNREFUSED || (error == -ENOENT && is_dead_mount(client->mount.point)))
		return unmount(client->mount.point, force);
	if (error < 0)
		return client_explain(client, error);
	bool done = stop(client, force);

	client_close(client);
	return done;
}

static int run(const struct arguments *arguments)
{
	char unused[CRYPTOGRAPHY_ERROR_MAX];
	struct mount_entry left;
	struct control_client client;
	char point[PATH_MAX];

	fs_abort_abandoned();
	if (!client_locate(&client, arguments->operands[0]))
		return EXIT_FAILURE;
	if (path_resolve(client.path, point) < 0 || !mount_at(point, &client.mount)) {
		complain("%s is inside a mount, and is not its mount point", client.path);
		return exit_status(advise("run 'copse umount %s'", client.mount.point));
	}
	bool done = stop_or_clear(&client, arguments->values[FORCE] != NULL);

	/* Record the store, since a daemon of release 0.1.0 has not. The record's name needs SHA-256. */
	if (!mount_at(point, &left) && cryptography_available(unused))
		last_store_record(point, client.mount.store);
	return exit_status(done);
}

const struct subcommand subcommand_umount = {
	"umount", "DIR", "Hand over this peer's duties, unmount and exit", FLAGS, COUNT(FLAGS), run,
};
