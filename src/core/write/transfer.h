/* Copying a file's content to its new keepers before it moves to their stream, so that it never has fewer
 * copies for the move. This is the side of the file's root, and cache/arrivals.h has the other. It needs
 * level 2.
 *
 * The root asks each new keeper to fetch the file, and repeats that until all have its last edit on their
 * disks. Writes to the file go on meanwhile, and pause only for the last step. */
#ifndef COPSE_CORE_WRITE_TRANSFER_H
#define COPSE_CORE_WRITE_TRANSFER_H

#include "core/stream/stream.h"

#define TRANSFERS_MAX 128

struct transfer {
	file_id file;
	stream_id target;
	uint32_t revision; /* Of the target's config, whose keepers `answers` follows, the root first. */
	struct move_status answers[SHADOWS_MAX + 1]; /* A `file` of 0 stands for no answer yet. */
	struct stamp asked_for;  /* The file's last edit when the keepers were last asked. */
	usec ask_due, wanted_at; /* When to ask again, and when the move was last tried. */
	usec progressed_at;
	usec paused_until; /* Writes to the file wait until then. */
};

struct transfers {
	struct env *env;
	struct streams *streams;

	uint32_t count;
	struct transfer *all;
	usec progressed_at; /* When any of them last made progress. */
};

void transfers_close(struct transfers *transfers);
/* Forget the transfers whose moves are over or have been given up. */
void transfers_tick(struct transfers *transfers);
/* Handle a MESSAGE_MOVE_READY. */
void transfers_receive(struct transfers *transfers, peer_id from, const struct message *message);

/* Whether the file may move to `target` now. If not, this sees to it. Returns 0, -EINPROGRESS, -EAGAIN if
 * that cannot begin yet, -ENOSPC if a new keeper has no room, or -ETIMEDOUT if one has long made no progress.
 */
int transfer_check(struct transfers *transfers, const struct inode *file, const struct stream *target);
/* Whether changes to the file's content and attributes must wait for the last step of its transfer. */
bool transfer_pauses(const struct transfers *transfers, file_id file);

/* The file has moved. */
void transfer_end(struct transfers *transfers, file_id file);

#endif
