/* Choosing the stream, and so the root, of a file. It is rooted where it was made, unless the partial peers
 * that would keep it there are filling up and others have more room. */
#ifndef COPSE_CORE_WRITE_PLACEMENT_H
#define COPSE_CORE_WRITE_PLACEMENT_H

#include "core/replica/policy.h"
#include "core/write/destination.h"

struct placement {
	struct env *env;
	struct replica *replica;
	struct council *council;
	struct streams *streams;

	usec open_due; /* For destination_open(). */
};

/* Choose the stream for a file that this peer makes in a directory. Returns 0, an error, or CALL_WAITS. */
int placement_for_new_file(struct placement *placement, const struct inode *directory, struct retry *retry,
			   stream_id *stream);
/* Choose the stream for a file whose policy calls for another one. If there is none, this proposes it to the
 * council. Returns CALL_WAITS until the stream has its first record, and -ENOSPC if there can be no more
 * streams. */
int placement_for_policy(struct placement *placement, const struct inode *file,
			 const struct file_policy *wanted, struct retry *retry, stream_id *stream);
/* The stream to which a file should move for a peer that has written so many bytes to it, or 0. There is none
 * if that would fill a partial peer, or copy far more than was written. */
stream_id placement_near_writer(struct placement *placement, const struct inode *file, peer_id writer,
				uint64_t written);

#endif
