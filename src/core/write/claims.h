/* Bringing the files that one change needs into one stream, and keeping them there until it is made. */
#ifndef COPSE_CORE_WRITE_CLAIMS_H
#define COPSE_CORE_WRITE_CLAIMS_H

#include "core/stream/stream.h"

#define CLAIMS 32

/* A file that a change at this root needs in `stream`. Until the claim ends, the file moves only to a stream
 * with a lower id, so that of two changes that need the same files one always gets them. */
struct claim {
	file_id file;
	stream_id stream;
	usec until;
};

struct claims {
	struct env *env;
	struct streams *streams;

	/* Have a file moved to a stream. Asking again while that is under way is harmless. */
	void (*move)(struct claims *claims, file_id file, stream_id stream);
	struct claim table[CLAIMS];
};

/* Claim the file, and return whether the stream may change it now. If it is in another stream, this requests
 * its move. */
bool claims_obtain(struct claims *claims, struct stream *stream, const struct inode *inode);
/* Whether the stream may change a file that is in it. A file that was moved here is changed only once the
 * move is stable, and this stream's keepers hold the file as it came, to go back to if the change is lost. A
 * new file need not wait: it is lost whole with its first record, and its inode says how it began. */
bool claims_move_settled(struct claims *claims, struct stream *stream, const struct inode *inode);
/* Whether a claim keeps the file from moving to `target`. */
bool claims_block_move(const struct claims *claims, const struct inode *inode, stream_id target);
/* End all claims of the stream. */
void claims_release(struct claims *claims, stream_id stream);

#endif
