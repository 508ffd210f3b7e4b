/* Bringing the files that one change needs into one stream, and keeping them there until it is made. */
#ifndef COPSE_CORE_WRITE_CLAIMS_H
#define COPSE_CORE_WRITE_CLAIMS_H

#include "core/stream/stream.h"

#define CLAIMS 32

/* A file that a change here needs in `stream`. It is not given up meanwhile, except to a stream with a
 * lower id, so that of two changes that need the same files one always gets them. */
struct claim {
	file_id file;
	stream_id stream;
	usec until;
};

struct claims {
	struct env *env;
	struct streams *streams;

	/* Have a file handed over to a stream. Asking again while that is under way is harmless. */
	void (*move)(struct claims *claims, file_id file, stream_id stream);
	struct claim table[CLAIMS];
};

/* Whether the stream may change the file now. If it is elsewhere, this sends for it. */
bool claims_obtain(struct claims *claims, struct stream *stream, const struct inode *inode);
bool claims_block_move(const struct claims *claims, const struct inode *inode, stream_id target);
void claims_release(struct claims *claims, stream_id stream);
/* A file that was handed over is changed only once the hand-over cannot be lost, and this stream's own
 * keepers hold the file as it came, to go back to if the change is lost. A new file need not wait: it
 * is lost whole with its first record, and its inode says how it began. */
bool claims_move_settled(struct claims *claims, struct stream *stream, const struct inode *inode);

#endif
