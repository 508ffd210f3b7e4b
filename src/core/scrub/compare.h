/* Comparing this replica with others, for a scrub.
 *
 * The files that have a name are cut into parts, which are taken in batches. In each round, the open parts of
 * the batch are read here and their digests are asked of other replicas. Equal digests agree. Unequal ones
 * count only if the file has the same stamp at both replicas, or if its attributes show that one has missed
 * a record; otherwise the part stays open for a few more rounds. A part in which this replica is outvoted is
 * repaired from the majority, and compared again. An edge compares only the content that it holds. */
#ifndef COPSE_CORE_SCRUB_COMPARE_H
#define COPSE_CORE_SCRUB_COMPARE_H

#include "copse/core/scrub/scrub_call.h"
#include "core/scrub/repair.h"

struct comparer {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct routes *routes;
	struct streams *streams;
	struct repairer *repairer;
};

struct compare_job;

/* The results go to `scrub`. Messages bear `call_id`. */
struct compare_job *compare_start(struct comparer *comparer, struct scrub *scrub, uint64_t call_id);
/* Take the next steps, while the replica is readable. Returns whether all files have been compared. */
bool compare_run(struct compare_job *job);
/* Handle a MESSAGE_DIGESTS. What is malformed in it counts as not answered. */
void compare_receive(struct compare_job *job, peer_id from, const struct digest_list *list);
void compare_free(struct compare_job *job);

#endif
