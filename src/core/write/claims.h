/* Bringing the files that one change needs into one stream, and keeping them there until it is made.
 *
 * From level 2, a change in a directory carries a rank from its caller, which is lower the earlier it began.
 * A stream has the lowest rank of the changes that wait in it. Of two streams that want the same file, the
 * one with the lower rank comes first, so the oldest change gets all that it needs. Those with no rank come
 * last, and among equals the lower id comes first. */
#ifndef COPSE_CORE_WRITE_CLAIMS_H
#define COPSE_CORE_WRITE_CLAIMS_H

#include "core/stream/stream.h"

#define CLAIMS 32

/* A file that a change at this root needs in `stream`. Until the claim ends, the file moves only to a stream
 * that comes first. */
struct claim {
	file_id file;
	stream_id stream;
	usec until;
};

struct claims {
	struct env *env;
	struct streams *streams;

	/* Have a file moved to a stream. Asking again while that is under way is harmless. */
	void (*move)(struct claims *claims, file_id file, stream_id stream, uint64_t rank);
	struct claim table[CLAIMS];
};

/* Claim the file, and return whether the stream may change it now. If it is in another stream, this requests
 * its move. */
bool claims_obtain(struct claims *claims, struct stream *stream, const struct inode *inode);
/* Whether the stream may change a file that is in it. A file that was moved here is changed only once the
 * move is stable, and this stream's keepers hold the file as it came, to go back to if the change is lost. A
 * new file need not wait: it is lost whole with its first record, and its inode says how it began. */
bool claims_move_settled(struct claims *claims, struct stream *stream, const struct inode *inode);
/* Whether the file's own stream has a claim on it. */
bool claims_cover(const struct claims *claims, const struct inode *inode);
/* At the file's root: whether such a claim comes before this move. */
bool claims_block_move(const struct claims *claims, const struct inode *inode, const struct change *move);

uint64_t claims_new_rank(const struct streams *streams);
/* Note that a change with a rank waits in the stream, and claim its directory. */
void claims_note_wait(struct claims *claims, struct stream *stream, const struct change *change);
/* The change with this rank is being made. End all claims of the stream, unless they may be another's. */
void claims_release(struct claims *claims, struct stream *stream, uint64_t rank);

#endif
