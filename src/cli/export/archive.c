#include "cli/export/archive.h"

#include "cli/common/mounts.h"
#include "cli/daemon/machine.h"
#include "copse/core/peer/peer.h"
#include "copse/store/store.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define READ_PATIENCE SECONDS(120) /* A failing disk retries a sector for a minute or so. */
#define READ_POLL_MS 100

/* The core notes each start in the store. It is lent a disk that forgets such changes, and is never run. */
struct archive {
	struct disk shield;
	struct store *store;
	struct machine machine;
	struct peer *peer;
};

static struct disk *behind(struct disk *shield)
{
	return store_disk(CONTAINER_OF(shield, struct archive, shield)->store);
}

static bool shield_get(struct disk *shield, struct read_txn *snapshot, struct slice key, struct slice *value)
{
	return behind(shield)->get(behind(shield), snapshot, key, value);
}

static bool shield_seek(struct disk *shield, struct read_txn *snapshot, struct slice from, size_t prefix,
			struct slice *key, struct slice *value)
{
	return behind(shield)->seek(behind(shield), snapshot, from, prefix, key, value);
}

static int shield_read(struct disk *shield, const struct blob *blob, uint8_t *out)
{
	return behind(shield)->read(behind(shield), blob, out);
}

static bool shield_next_segment(struct disk *shield, uint32_t after, struct segment *segment)
{
	return behind(shield)->next_segment(behind(shield), after, segment);
}

static uint64_t shield_room(struct disk *shield)
{
	return behind(shield)->room(behind(shield));
}

static void shield_put(struct disk *shield, struct slice key, struct slice value)
{
	(void)shield, (void)key, (void)value;
}

static void shield_remove(struct disk *shield, struct slice key)
{
	(void)shield, (void)key;
}

static uint64_t shield_ticket(struct disk *shield)
{
	(void)shield;
	return 0;
}

/* The rest of the table is for a core that runs. */
static const struct disk SHIELD = {
	.get = shield_get,
	.seek = shield_seek,
	.read = shield_read,
	.next_segment = shield_next_segment,
	.room = shield_room,
	.put = shield_put,
	.remove = shield_remove,
	.sync = shield_ticket,
	.synced = shield_ticket,
};

static void on_damage(const char *message)
{
	complain_with(message, "the rest of the store cannot be read");
	_exit(EXIT_FAILURE);
}

static bool open_store(struct archive *archive, const char *path)
{
	char message[STORE_ERROR_MAX];
	struct mount_entry mount;
	int error = store_open(path, false, &archive->store, message);

	if (error == 0 && store_mishap(archive->store))
		complain("the store %s is harmed: %s", path, store_mishap(archive->store));
	if (error == 0)
		return true;
	archive->store = NULL;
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

static bool open_peer(struct archive *archive, const char *path)
{
	machine_init(&archive->machine);
	archive->machine.store = archive->store;
	store_on_damage(archive->store, on_damage);
	int error = peer_open(&archive->peer, &archive->machine.world, &archive->shield,
			      &(struct peer_options){.write_timeout = READ_PATIENCE});

	if (error < 0) {
		complain("cannot read the store %s: %s", path,
			 error == -ENOENT ? "it never joined a volume" : strerror(-error));
		return advise("use the store of another peer");
	}
	if (view_member(peer_view(archive->peer), peer_self(archive->peer))->profile.role == ROLE_WITNESS) {
		complain("the store %s is a witness's, and holds no files", path);
		return advise("use the store of a mirror");
	}
	if (peer_readable(archive->peer))
		return true;
	complain("the daemon of the store %s stopped in the last step of a catch-up", path);
	return advise("mount it once to finish that step, which needs no other peer, and unmount it again");
}

struct archive *archive_open(const char *store)
{
	struct archive *archive = allocate(sizeof(*archive));

	archive->shield = SHIELD;
	if (open_store(archive, store) && open_peer(archive, store))
		return archive;
	archive_close(archive);
	return NULL;
}

void archive_close(struct archive *archive)
{
	if (archive->peer)
		peer_close(archive->peer);
	if (archive->store)
		store_close(archive->store);
	free(archive);
}

struct replica *archive_replica(struct archive *archive)
{
	return peer_replica(archive->peer);
}

ssize_t archive_read(struct archive *archive, file_id file, uint64_t offset, size_t size, uint8_t *out)
{
	struct pollfd wake = {.fd = store_wake_fd(archive->store), .events = POLLIN};
	usec deadline = boot_clock() + READ_PATIENCE;
	ssize_t result;

	while ((result = replica_read(archive_replica(archive), file, offset, size, out)) == -EAGAIN) {
		if (boot_clock() > deadline)
			return -ETIMEDOUT;
		poll(&wake, 1, READ_POLL_MS);
		store_clear_wake(archive->store);
	}
	return result;
}
