/* A peer's replica on disk: the `struct disk` that the core runs on, and the files that it rescues.
 * docs/store.md gives the format.
 *
 * All calls come from one thread, and only those that say so wait for the device. The store starts
 * threads of its own, with all signals blocked, so a daemon forks before it opens one. A loop turn is:
 *
 *	if store_wake_fd() is readable, store_clear_wake(); feed the core; peer_run(); store_run();
 *	stop if store_failure(); sleep until the earlier of the two deadlines. */
#ifndef COPSE_STORE_STORE_H
#define COPSE_STORE_STORE_H

#include "copse/core/platform/disk.h"
#include "copse/core/platform/world.h"

#define STORE_ERROR_MAX 512 /* Bytes of a message with a cause and a next step. */
#define STORE_ASIDE_MAX 16  /* Bytes of a path such as "damaged/1". */

struct store;

/* Open the store in the directory `path`, and replay its log. With `create`, a missing or empty
 * directory becomes an empty store of mode 0700, and missing parents are made too. Waits for the device.
 *
 * On failure `error` holds the cause, to follow "cannot open the store PATH: ", and perhaps a second line
 * with the next step. -ENOENT: there is no store, and `create` is false. -EBUSY: another process has it
 * open. -ENOTEMPTY: the directory holds something else. -EPROTONOSUPPORT: its format is newer.
 * -EBADMSG: its format is unknown. -EUCLEAN: it is ruined. These leave its contents unchanged.
 * Some damage to the index ends the process here, as in store_on_damage(). */
int store_open(const char *path, bool create, struct store **store, char error[STORE_ERROR_MAX]);
/* Make all changes and rescued files durable, and free the store. Read transactions must have been closed.
 * Waits for the device. -EIO if the store has failed, now or earlier. */
int store_close(struct store *store);

struct disk *store_disk(struct store *store);
/* The store's directory, open until store_close(). The owner may keep files of its own there, under any
 * names but those in docs/store.md, and "reserve". */
int store_directory_fd(const struct store *store);

/* Readable when a sync is done, a cold blob is fetched, the disk is no longer busy, the rescue backlog has
 * shrunk, or the store has failed. The owner then clears it and runs the core, in that order. */
int store_wake_fd(const struct store *store);
void store_clear_wake(struct store *store);
/* End a loop turn. Batches end nowhere else, so the core must not be in the middle of a call. `now` is
 * on the world's clock. Returns when to call again at the latest, or NEVER. */
usec store_run(struct store *store, usec now);
/* End a loop turn and wait until all changes are durable, for use outside a loop. -EIO on failure. */
int store_flush(struct store *store);

/* NULL, or why the store has stopped: a write or a flush failed, or the index is damaged. It then writes
 * nothing and completes no sync, and the daemon must exit. Within the loop, a lack of room, descriptors or
 * kernel memory is not a failure: the disk is busy until there is some. store_flush() and store_close() do
 * not wait for that. */
const char *store_failure(struct store *store);
/* A get or seek that meets a damaged cell has no correct answer, and so does not return. It calls `stop`,
 * which must end the process. The default prints the message on standard error and exits with 1. */
void store_on_damage(struct store *store, void (*stop)(const char *message));

/* Whether the store is a copy or a restored backup: its files are not the ones that were last accepted. */
bool store_copied(const struct store *store);
/* Accept the store's present files, so that it no longer counts as a copy. Call this only once the core's
 * note of the copy is durable. Waits for the device. */
int store_accept_copy(struct store *store);

/* Raise the format number, so that releases which read only earlier formats refuse the store. Waits for the
 * device if the number rises. A failure leaves the store as it was. It may run off the loop's thread. */
int store_raise_format(struct store *store, unsigned format);

/* NULL, or a description of the damage that store_open() found in the log. The store has then continued from
 * the last intact batch, and counts as a copy. */
const char *store_log_damage(const struct store *store);

enum bootstrap_part { BOOTSTRAP_MEMBERS, BOOTSTRAP_ADDRESSES, BOOTSTRAP_PARTS }; /* One file each. */

/* The bootstrap peers are what the owner needs to reach other peers when the index and the log are ruined.
 * They are saved apart from those, in the background. Reading returns NULL if none were saved, or if the file
 * is damaged. */
void store_save_bootstrap_peers(struct store *store, enum bootstrap_part part, struct slice bytes);
struct buffer *store_read_bootstrap_peers(const char *path, enum bootstrap_part part);

/* Whether damage has been found in the index of this store. store_open() may succeed all the same. */
bool store_ruined(const char *path);
/* Move the index and the log of a closed store to a new subdirectory, where they form a store of their own,
 * and return its path in `aside`. The store is left with no cells; it counts as a copy, and as refilling.
 * Errors are as in store_open(). */
int store_start_over(const char *path, char aside[STORE_ASIDE_MAX], char error[STORE_ERROR_MAX]);
bool store_refilling(const struct store *store);
/* Record that the refill is complete. Waits for the device. */
int store_end_refill(struct store *store);

/* These implement the rescue functions of `struct world`. Files go to rescued/EVENT/PATH, where EVENT is a
 * new directory for each burst of them. No symbolic link is followed, and set-id bits are dropped. */
struct rescue *store_rescue_open(struct store *store, const char *path, uint32_t mode, uint64_t size);
void store_rescue_write(struct store *store, struct rescue *rescue, uint64_t offset, struct slice bytes);
void store_rescue_close(struct store *store, struct rescue *rescue);
int64_t store_rescue_backlog(struct store *store);
/* The number of files under rescued/, as last counted. Each call starts a new count in the background, so a
 * later call no longer includes what the user has deleted. */
uint64_t store_rescued_files(struct store *store);

#endif
