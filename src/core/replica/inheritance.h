/* What directories inherit from those above them. Results are cached, so that work in a deep tree does not
 * walk to the top for each file. */
#ifndef COPSE_CORE_REPLICA_INHERITANCE_H
#define COPSE_CORE_REPLICA_INHERITANCE_H

#include "copse/core/util/base.h"

struct replica;

/* Directories above a file. A walk up stops here, even if a member has sent a cycle. */
#define PATH_DEPTH_MAX 65536
#define INHERITED_SIZE_MAX 24 /* Bytes of an inherited value. */

enum inherited { INHERITED_POLICY, INHERITED_PIN, INHERITED_STABILITY, INHERITED_KINDS };

struct inheritance_cache {
	struct inherited_value *cached[INHERITED_KINDS];
	uint64_t basis[INHERITED_KINDS];
};

/* Describes one kind of inherited value, and how to work it out. */
struct inheritance {
	enum inherited kind;
	uint64_t basis; /* Values that were cached with another basis are discarded. */
	void *value;    /* On entry what the top directory inherits, and on return the result. */
	size_t size;
	/* Add what this directory sets to `value`. If it returns false, the results for this directory and
	 * those below it are not cached. */
	bool (*apply)(const struct inheritance *inheritance, file_id directory);
	void *context;
};

/* Work out the value for a directory: call `apply` for each directory from the top down to this one, starting
 * below the nearest one whose result is cached. */
void inheritance_apply(struct replica *replica, file_id directory, const struct inheritance *inheritance);
/* Call when the file has gained or lost a name, or when what it passes on has changed. */
void inheritance_invalidate(struct replica *replica, file_id file);
void inheritance_clear(struct inheritance_cache *inherited);

#endif
