/* Remembers which directories this mount has changed since its last fsync, so that an fsync of one can report
 * that the volume has lost the change. Such a change goes through no handle, and the directory is often
 * opened only afterwards. Each `losses` is a result of peer_losses(). */
#ifndef COPSE_FS_UNSYNCED_DIRECTORIES_H
#define COPSE_FS_UNSYNCED_DIRECTORIES_H

#include "copse/core/model/change.h"

/* An fsync is due each time that this many directories have been added. That bounds the table. */
#define UNSYNCED_DIRECTORIES_PER_SYNC 4096

/* Zeroed, it is empty. */
struct unsynced_directories {
	struct changed_directory *unsynced; /* In the order of their last changes. */
	struct changed_directory *lost;     /* Those with a loss that is yet to be reported. */
	uint64_t changes;                   /* The count of changes so far. */
	uint32_t losses;                    /* As last told. */
	uint32_t added;                     /* Directories added since an fsync was last due. */
};

/* Note a change that has succeeded. `losses_before` is from when it began. Returns whether an fsync is
 * due. */
bool unsynced_directories_add(struct unsynced_directories *directories, file_id directory,
			      uint32_t losses_before, uint32_t losses);
/* Note that an fsync of any file has succeeded. `changes` is that field as it was when the fsync began. */
void unsynced_directories_note_sync(struct unsynced_directories *directories, uint64_t changes,
				    uint32_t losses);
/* Returns true, once, if changes to the directory may be among those that the volume has lost. */
bool unsynced_directories_take_loss(struct unsynced_directories *directories, file_id directory,
				    uint32_t losses);
void unsynced_directories_clear(struct unsynced_directories *directories);

#endif
