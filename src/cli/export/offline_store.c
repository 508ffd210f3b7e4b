/* Implements offline reading by opening a peer on a disk that discards writes. */
#include "cli/export/offline_store.h"

#include "cli/common/boot_clock.h"
#include "cli/common/mount_table.h"
#include "cli/common/real_world.h"
#include "copse/core/peer/peer.h"
#include "copse/store/store.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define READ_TIMEOUT SECONDS(120) /* A failing disk retries a sector for a minute or so. */
#define READ_POLL_MS 100

/* The core writes to the store whenever a peer is opened. So this peer gets a disk that discards writes, and
 * is never run. */
struct offline_store {
	struct disk read_only;
	struct store *store;
	struct real_world real_world;
	struct peer *peer;
};

static struct disk *real_disk(struct disk *read_only)
{
	return store_disk(CONTAINER_OF(read_only, struct offline_store, read_only)->store);
}

static bool read_only_get(struct disk *read_only, struct read_txn *txn, struct slice key, struct slice *value)
{
	return real_disk(read_only)->get(real_disk(read_only), txn, key, value);
}

static bool read_only_seek(struct disk *read_only, struct read_txn *txn, struct slice from, size_t prefix,
			   struct slice *key, struct slice *value)
{
	return real_disk(read_only)->seek(real_disk(read_only), txn, from, prefix, key, value);
}

static int read_only_read(struct disk *read_only, const struct blob *blob, uint8_t *out)
{
	return real_disk(read_only)->read(real_disk(read_only), blob, out);
}

static bool read_only_next_segment(struct disk *read_only, uint32_t after, struct segment *segment)
{
	return real_disk(read_only)->next_segment(real_disk(read_only), after, segment);
}

static uint64_t read_only_room(struct disk *read_only)
{
	return real_disk(read_only)->room(real_disk(read_only));
}

static void read_only_put(struct disk *read_only, struct slice key, struct slice value)
{
	(void)read_only, (void)key, (void)value;
}

static void read_only_remove(struct disk *read_only, struct slice key)
{
	(void)read_only, (void)key;
}

static uint64_t read_only_sync(struct disk *read_only)
{
	(void)read_only;
	return 0;
}

/* The other functions are left out, since only a running core calls them. */
static const struct disk READ_ONLY_DISK = {
	.get = read_only_get,
	.seek = read_only_seek,
	.read = read_only_read,
	.next_segment = read_only_next_segment,
	.room = read_only_room,
	.put = read_only_put,
	.remove = read_only_remove,
	.sync = read_only_sync,
	.synced = read_only_sync,
};

static void on_damage(const char *message)
{
	complain_with(message, "the rest of the store cannot be read");
	_exit(EXIT_FAILURE);
}

static bool open_store(struct offline_store *offline, const char *path)
{
	char message[STORE_ERROR_MAX];
	struct mount_entry mount;
	int error = store_open(path, false, &offline->store, message);

	if (error == 0 && store_log_damage(offline->store))
		complain("the store %s is harmed: %s", path, store_log_damage(offline->store));
	if (error == 0)
		return true;
	offline->store = NULL;
	if (error == -ENOENT || error == -ENOTEMPTY || error == -ENOTDIR) {
		complain("there is no store in %s", path);
		return advise("give the --store of a mount; the default ones are under ~/.local/share/copse");
	}
	if (error != -EBUSY)
		return complain_with(message, "cannot open the store %s", path);
	complain("the store %s is in use", path);
	if (mount_of_store(path, &mount))
		return advise("copy the files from its mount with 'cp -a', or run 'copse umount %s' first",
			      mount.point);
	return advise("stop the process that has it first");
}

static bool open_peer(struct offline_store *offline, const char *path)
{
	real_world_init(&offline->real_world);
	offline->real_world.store = offline->store;
	store_on_damage(offline->store, on_damage);
	int error = peer_open(&offline->peer, &offline->real_world.world, &offline->read_only,
			      &(struct peer_options){.write_timeout = READ_TIMEOUT});

	if (error < 0) {
		complain("cannot read the store %s: %s", path,
			 error == -ENOENT ? "it never joined a volume" : strerror(-error));
		return advise("use the store of another peer");
	}
	if (!peer_capabilities(offline->peer)->has_files) {
		complain("the store %s is a witness's, and holds no files", path);
		return advise("use the store of a mirror");
	}
	if (peer_readable(offline->peer))
		return true;
	complain("the daemon of the store %s stopped in the last step of a catch-up", path);
	return advise("mount it once to finish that step, which needs no other peer, and unmount it again");
}

struct offline_store *offline_store_open(const char *store)
{
	struct offline_store *offline = allocate(sizeof(*offline));

	offline->read_only = READ_ONLY_DISK;
	if (open_store(offline, store) && open_peer(offline, store))
		return offline;
	offline_store_close(offline);
	return NULL;
}

void offline_store_close(struct offline_store *offline)
{
	if (offline->peer)
		peer_close(offline->peer);
	if (offline->store)
		store_close(offline->store);
	free(offline);
}

struct replica *offline_store_replica(struct offline_store *offline)
{
	return peer_replica(offline->peer);
}

ssize_t offline_store_read(struct offline_store *offline, file_id file, uint64_t offset, size_t size,
			   uint8_t *out)
{
	struct pollfd wake = {.fd = store_wake_fd(offline->store), .events = POLLIN};
	usec deadline = boot_clock() + READ_TIMEOUT;
	ssize_t result;

	while ((result = replica_read(offline_store_replica(offline), file, offset, size, out)) == -EAGAIN) {
		if (boot_clock() > deadline)
			return -ETIMEDOUT;
		poll(&wake, 1, READ_POLL_MS);
		store_clear_wake(offline->store);
	}
	return result;
}
