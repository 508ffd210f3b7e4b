/* Answering the scrubs of other peers. A MESSAGE_GET_DIGESTS lists parts, each after a number of the asker's
 * choice. One MESSAGE_DIGESTS answers for all of them, in any order. */
#ifndef COPSE_CORE_SCRUB_DIGESTS_H
#define COPSE_CORE_SCRUB_DIGESTS_H

#include "core/scrub/parts.h"
#include "core/stream/stream.h"

#include <bsd/sys/queue.h>

/* The numbers are on the wire. */
enum answer_kind {
	ANSWER_DIGEST,
	ANSWER_NO_FILE,    /* The file has no name there: not yet, or no longer. */
	ANSWER_UNREADABLE, /* The part is not held there, is damaged, or is too large. */
	ANSWER_KINDS,
};

struct digest_answer {
	uint32_t number;
	uint32_t kind;    /* enum answer_kind */
	struct part part; /* As part_read() has left it. */
	bool settled;     /* The asker's stamp and the answerer's are both stamp_settled() there. */
	uint64_t digest;
	struct slice bytes; /* The encoding, if it was asked for. */
};

struct digests {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct routes *routes;
	struct streams *streams;

	TAILQ_HEAD(, digest_job) jobs; /* At most one for each peer. */
};

void wire_digest_question(struct wire *wire, uint32_t *number, struct part *part);
void wire_digest_answer(struct wire *wire, struct digest_answer *answer);
/* Whether the record is applied here and no failover can lose it. Two replicas that have both settled each
 * other's stamps of a file must have the same stamp. */
bool stamp_settled(const struct streams *streams, struct stamp stamp);

void digests_open(struct digests *digests);
void digests_close(struct digests *digests);
/* Handle a MESSAGE_GET_DIGESTS, which replaces the sender's last one. -EPROTO if it is malformed. */
int digests_receive(struct digests *digests, peer_id from, const struct message *message);
/* Read some of the parts that were asked for, and send the answers that are complete. */
void digests_run(struct digests *digests);

#endif
