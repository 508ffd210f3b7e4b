/* Writes a new peer's first cells, and reads them back. */
#include "core/peer/format.h"

#include "copse/core/peer/peer.h"
#include "core/cluster/council.h"
#include "core/cluster/session.h"
#include "core/cluster/view_store.h"
#include "core/raft/raft_disk.h"
#include "core/replica/inodes.h"

#include <errno.h>

static void format(struct disk *disk, peer_id self, const struct view *view)
{
	struct cells cells = {.disk = disk};

	store_identity_save(&cells, &(struct store_identity){.self = self});
	view_store(&cells, view, NULL, view->level);
	replica_format(&cells, &view->volume, view_role(view, self)->needs_host);
}

void peer_format_founder(struct disk *disk, const struct volume *volume, const struct profile *profile)
{
	peer_format_founder_at(disk, volume, profile, LEVEL_NEWEST);
}

void peer_format_founder_at(struct disk *disk, const struct volume *volume, const struct profile *profile,
			    uint32_t level)
{
	struct view *view = view_bootstrap(volume, profile);

	view->level = level;
	format(disk, 1, view);
	raft_disk_bootstrap(&(struct cells){.disk = disk}, 1, view);
	view_free(view);
}

int peer_format_joiner(struct disk *disk, struct slice view, const uint8_t key[KEY_SIZE])
{
	struct view *decoded = view_decode(view);
	peer_id self = decoded ? view_find_key(decoded, key) : 0;

	if (self)
		format(disk, self, decoded);
	view_free(decoded);
	return self ? 0 : -EPROTO;
}

int format_inspect(struct disk *disk, uint32_t level, peer_id *self, struct view **view)
{
	struct cells cells = {.disk = disk};
	struct store_identity identity;

	if (!store_identity_load(&cells, &identity))
		return -ENOENT;
	*self = identity.self;
	int error = view_load(&cells, level, view);

	if (error || *view_name(*view, *self))
		return error;
	view_free(*view);
	*view = NULL;
	return -EUCLEAN;
}

bool peer_forgotten(struct disk *disk, peer_id self, const struct view *view)
{
	const struct roster_entry *entry = roster_find(&view->roster, self);

	return entry && entry->ephemeral && !view_is_revoked(view, self) &&
	       session_load_removed_in(&(struct cells){.disk = disk}) > view->generation;
}

int peer_inspect(struct disk *disk, peer_id *self, struct view **view)
{
	return format_inspect(disk, LEVEL_NEWEST, self, view);
}
