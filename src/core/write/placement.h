/* Choosing the stream, and so the root, of a new file. */
#ifndef COPSE_CORE_WRITE_PLACEMENT_H
#define COPSE_CORE_WRITE_PLACEMENT_H

#include "core/stream/stream.h"

struct placement {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct council *council;
	struct streams *streams;

	/* Free bytes on this peer's disk, counting what its cache would give up. */
	uint64_t (*own_room)(const struct placement *placement);
};

/* Choose the stream for a file that this peer makes in a directory. Returns 0, an error, or CALL_WAITS. */
int placement_for_new_file(struct placement *placement, const struct inode *directory, struct retry *retry,
			   stream_id *stream);
/* Returns `home`, unless that is a partial peer whose stream is low on space and another peer has more. */
peer_id placement_home_with_room(const struct placement *placement, peer_id home,
				 const struct policy *policy);
/* Find the stream with this home and policy. If there is none, this proposes it to the council. Returns
 * CALL_WAITS until the stream has its first record, and -ENOSPC if there can be no more streams. */
int placement_find_stream(struct placement *placement, peer_id home, const struct policy *policy,
			  struct retry *retry, stream_id *id);

#endif
