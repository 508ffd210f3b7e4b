/* Raft's persistent state: the term, the vote, the snapshot and the log, kept in cells. A write shows at
 * once, and is durable when the disk has synced up to `ticket`. */
#ifndef COPSE_CORE_RAFT_RAFT_DISK_H
#define COPSE_CORE_RAFT_RAFT_DISK_H

#include "copse/core/model/view.h"
#include "core/raft/raft_message.h"
#include "core/replica/cells.h"

/* Remove all of Raft's state. No struct raft_disk may be open. */
void raft_disk_erase(const struct cells *cells);
/* Start a council whose only voter is `self` and whose state is `view`. No struct raft_disk may be open. */
void raft_disk_bootstrap(const struct cells *cells, peer_id self, const struct view *view);

/* Other modules only read these fields. */
struct raft_disk {
	struct cells cells;
	raft_term term;
	raft_id voted_for;
	raft_index snapshot_index; /* Or 0. The log starts after it. */
	raft_term snapshot_term;
	raft_index last_index;
	uint64_t ticket; /* Each write asks for a sync. This is the ticket of the latest. */
};

void raft_disk_open(struct raft_disk *disk, struct disk *device);

void raft_disk_put_vote(struct raft_disk *disk, raft_term term, raft_id voted_for);

/* A snapshot replaces the whole log. It is kept as it is sent, without the sender's `term`. */
void raft_disk_put_snapshot(struct raft_disk *disk, const struct raft_install_snapshot *snapshot);
/* False if there is none. The caller frees it with raft_snapshot_free(). */
bool raft_disk_get_snapshot(const struct raft_disk *disk, struct raft_install_snapshot *snapshot);

void raft_disk_append(struct raft_disk *disk, const struct raft_entry entries[], unsigned count);
/* Entries of the log, or NULL if `count` is 0. The caller frees the array, and each entry's `batch`. */
struct raft_entry *raft_disk_get_entries(const struct raft_disk *disk, raft_index first, unsigned count);
raft_term raft_disk_term_at(const struct raft_disk *disk, raft_index index); /* 0 outside the log. */
/* Remove the entries from `first` on. */
void raft_disk_truncate(struct raft_disk *disk, raft_index first);

#endif
