/* Implements the client of the control socket, with blocking I/O. */
#include "cli/control/client.h"

#include "cli/common/json_fields.h"
#include "cli/common/text.h"
#include "cli/control/protocol.h"
#include "copse/core/model/change.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* Stat from the kernel's cache, without asking the daemon. With an empty mask, FUSE reports the device even
 * to users who may not enter the mount. */
static int stat_cached(const char *path, unsigned mask, struct statx *found)
{
	return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, mask, found) < 0 ? -errno : 0;
}

bool client_locate(struct control_client *client, const char *path)
{
	struct statx found;
	int error = stat_cached(path, 0, &found);

	*client = (struct control_client){.path = path};
	if (error == -ENOTCONN) {
		complain("cannot reach %s: the daemon of its mount has ended", path);
		return advise("run 'copse mount DIR' again, or 'copse umount DIR'");
	}
	if (error < 0)
		return complain("cannot find %s: %s", path, strerror(-error));
	if (!mount_of_device(makedev(found.stx_dev_major, found.stx_dev_minor), &client->mount)) {
		complain("%s is not in a Copse mount", path);
		return advise("'findmnt -t fuse.copse' lists the mounts, and 'copse mount DIR' makes one");
	}
	/* A user who may not look into the mount can have named nothing but its top. */
	client->file = stat_cached(path, STATX_INO, &found) == 0 ? found.stx_ino : TOP_DIRECTORY;
	return true;
}

static void set_timeout(int fd, int direction, usec timeout)
{
	struct timeval limit = {0};

	if (timeout != NEVER)
		limit = (struct timeval){timeout / SECONDS(1), timeout % SECONDS(1)};
	setsockopt(fd, SOL_SOCKET, direction, &limit, sizeof(limit));
}

static int connect_in(int directory)
{
	struct sockaddr_un address = control_address(directory);
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	set_timeout(fd, SO_SNDTIMEO, ANSWER_TIMEOUT);
	if (connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0)
		return fd;
	int error = errno == ENOENT ? -ECONNREFUSED : -errno;

	close(fd);
	return error;
}

int client_connect(struct control_client *client)
{
	int directory = open(client->mount.store, O_PATH | O_DIRECTORY | O_CLOEXEC);

	if (directory < 0)
		return -errno;
	int fd = connect_in(directory);

	close(directory);
	if (fd < 0)
		return fd;
	client->stream = fdopen(fd, "r");
	if (!client->stream)
		abort();
	return 0;
}

bool client_explain(const struct control_client *client, int error)
{
	const struct mount_entry *mount = &client->mount;

	switch (error) {
	case -EACCES:
		complain("only the owner of the mount %s and root may do this", mount->point);
		return advise("run it as that user, or with sudo");
	case -ECONNREFUSED:
	case -ECONNRESET:
		complain("the daemon of %s has ended", mount->point);
		return advise("see the journal or %s/log; 'copse mount %s --store %s' starts it again",
			      mount->store, mount->point, mount->store);
	case -ETIMEDOUT:
		complain("the daemon of %s does not answer", mount->point);
		return advise("see whether its process is stopped, and read the journal or %s/log",
			      mount->store);
	default:
		complain("cannot reach the daemon of %s through its store %s: %s", mount->point, mount->store,
			 strerror(-error));
		return advise("run this where the store can be seen under that name");
	}
}

bool client_open(struct control_client *client, const char *path)
{
	if (!client_locate(client, path))
		return false;
	int error = client_connect(client);

	return error == 0 || client_explain(client, error);
}

void client_close(struct control_client *client)
{
	if (client->stream)
		fclose(client->stream);
	client->stream = NULL;
}

void client_send(struct control_client *client, const char *name, json_t *fields)
{
	json_t *request = json_pack("{ss sI sI}", "request", name, "device", (json_int_t)client->mount.device,
				    "file", (json_int_t)client->file);

	json_object_update_new(request, fields);
	char *line = control_line(request);

	/* A failure to send shows when the answer is read, so that a refusal which the daemon sent before it
	 * closed the connection is not lost. */
	send(fileno(client->stream), line, strlen(line), MSG_NOSIGNAL);
	free(line);
}

int client_receive(struct control_client *client, usec timeout, json_t **answer)
{
	char *line = NULL;
	size_t capacity = 0;
	ssize_t size;

	set_timeout(fileno(client->stream), SO_RCVTIMEO, timeout);
	/* With a timeout set, stopping and continuing this process interrupts the read. */
	do {
		clearerr(client->stream);
		errno = 0;
		size = getline(&line, &capacity, client->stream);
	} while (size < 0 && errno == EINTR);
	int error = size < 0 && errno == EAGAIN ? -ETIMEDOUT : -ECONNRESET;

	*answer = size > 0 ? json_loads(line, 0, NULL) : NULL;
	free(line);
	return *answer ? 0 : error;
}

json_t *client_expect(struct control_client *client, usec timeout)
{
	json_t *answer;
	int error = client_receive(client, timeout, &answer);

	if (error < 0) {
		client_explain(client, error);
		return NULL;
	}
	if (!json_object_get(answer, "error"))
		return answer;
	complain("%s: %s", client->path, field_text(answer, "error"));
	advise("%s", field_text(answer, "advice"));
	json_decref(answer);
	return NULL;
}

json_t *client_ask(const char *path, const char *name, json_t *fields, usec timeout)
{
	struct control_client client;

	if (!client_open(&client, path)) {
		json_decref(fields);
		return NULL;
	}
	client_send(&client, name, fields);
	json_t *answer = client_expect(&client, timeout);

	client_close(&client);
	return answer;
}
