/* Which other replicas a part is compared with, and which of several digests is taken to be right. */
#ifndef COPSE_CORE_SCRUB_MAJORITY_H
#define COPSE_CORE_SCRUB_MAJORITY_H

#include "core/cluster/contacts.h"

struct replica_digest {
	peer_id peer;
	enum {
		DIGEST_NONE,    /* The peer has not answered, or cannot read the part. */
		DIGEST_CHANGED, /* It has another state of the file, so its digest says nothing. */
		DIGEST_KNOWN,
	} state;
	uint64_t digest;
};

/* The digests of one part. The first is that of this replica. */
struct digest_set {
	peer_id root;
	uint32_t count;
	struct replica_digest all[SHADOWS_MAX + 2];
};

/* List this peer and the stream's keepers, with no digests. If those are few, add other peers that could be
 * keepers, and first those that are heard. With `content`, they must hold the stream whole. */
void majority_choose_peers(struct digest_set *set, const struct contacts *contacts, stream_id stream,
			   bool content);
/* A replica with the digest that most have, or NULL if there is a tie. The root's digest wins a tie only if
 * all digests are known, since one that is not could decide against it. */
const struct replica_digest *majority_find(const struct digest_set *set);

#endif
