/* Fuzzes the requests on a real control socket, served from a simulated volume. Nothing is mounted: the
 * linker's --wrap stands in for the few calls that the service makes on a mount. */
#include "cli/control/protocol.h"
#include "cli/control/service.h"
#include "copse/fs/watcher.h"
#include "copse/net/address.h"
#include "sim/cluster.h"
#include "target.h"

#include <event2/event.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define TURNS 4
#define INPUT_MAX (8 * KIB) /* Twice the longest request, and less than a socket holds. */

/* All inputs share this state, since no request changes it. */
static struct {
	char path[sizeof("/tmp/copse-fuzz.XXXXXX")];
	struct event_base *base;
	struct store *store;
	struct identity *identity;
	struct cluster *idle; /* For the mesh, which is never run and so never dials. */
	struct mesh *mesh;
	int listener;
} shared = {.path = "/tmp/copse-fuzz.XXXXXX"};

static int mount_uses; /* Watchers and barriers that are set. */

void __wrap_fs_watch(struct fs *fs, struct watcher *watcher);
void __wrap_fs_unwatch(struct fs *fs, struct watcher *watcher);
void __wrap_fs_barrier_set(struct fs *fs, struct barrier *barrier);
void __wrap_fs_barrier_cancel(struct barrier *barrier);

void __wrap_fs_watch(struct fs *fs, struct watcher *watcher)
{
	(void)fs;
	mount_uses++;
	watcher->changed(watcher, &(struct watch_event){.kind = WATCH_CREATED, .path = "name"});
}

void __wrap_fs_unwatch(struct fs *fs, struct watcher *watcher)
{
	(void)fs, (void)watcher;
	mount_uses--;
}

void __wrap_fs_barrier_set(struct fs *fs, struct barrier *barrier)
{
	(void)fs, (void)barrier;
	mount_uses++;
}

void __wrap_fs_barrier_cancel(struct barrier *barrier)
{
	(void)barrier;
	mount_uses--;
}

static struct cluster *found_cluster(void)
{
	struct cluster *cluster = cluster_found(1, (struct policy){.shadows = 2}, false);

	if (!cluster_join(cluster, cluster->nodes, ROLE_MIRROR))
		abort();
	cluster_run_for(cluster, MILLISECONDS(300));
	return cluster;
}

static int remove_entry(const char *path, const struct stat *info, int type, struct FTW *place)
{
	(void)info, (void)type, (void)place;
	return remove(path);
}

static void tear_down(void)
{
	mesh_close(shared.mesh);
	close(shared.listener);
	cluster_free(shared.idle);
	identity_free(shared.identity);
	event_base_free(shared.base);
	store_close(shared.store);
	nftw(shared.path, remove_entry, 4, FTW_DEPTH | FTW_PHYS);
}

static void set_up(void)
{
	char error[STORE_ERROR_MAX];

	signal(SIGPIPE, SIG_IGN);
	shared.listener = address_listen(&(struct address){"127.0.0.1", 0}, false);
	if (shared.listener < 0 || !mkdtemp(shared.path) ||
	    store_open(shared.path, true, &shared.store, error) < 0)
		abort();
	shared.base = event_base_new();
	shared.identity = identity_generate();
	shared.idle = found_cluster();
	shared.mesh = mesh_open(shared.base, shared.identity, shared.listener, shared.idle->nodes->peer,
				&shared.idle->nodes->world);
	atexit(tear_down);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (!shared.store)
		set_up();
	struct cluster *cluster = found_cluster();
	struct control_service service = {.handler = {service_request},
					  .peer = cluster->nodes->peer,
					  .mesh = shared.mesh,
					  .store = shared.store,
					  .stop = &(bool){false}};
	struct sockaddr_un address = control_address(store_directory_fd(shared.store));
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	struct control_server *control;

	if (control_server_open(&control, shared.base, store_directory_fd(shared.store), &service.handler) <
		    0 ||
	    connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0 ||
	    send(fd, data, LESSER(size, INPUT_MAX), 0) < 0)
		abort();
	for (int turn = 0; turn < TURNS; turn++) {
		event_base_loop(shared.base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
		node_schedule_run(cluster->nodes);
		/* Some clients disconnect before their answer, and some after. */
		cluster_run_for(cluster, size % 2 ? MILLISECONDS(50) : 0);
	}
	close(fd);
	control_server_stop(control);
	control_server_close(control, json_object());
	event_base_loop(shared.base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
	cluster_free(cluster);
	assert(mount_uses == 0);
	return 0;
}
