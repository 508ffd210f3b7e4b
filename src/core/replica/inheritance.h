/* What directories inherit from those above them. Results are cached, so that work in a deep tree does not
 * walk to the top for each file. */
#ifndef COPSE_CORE_REPLICA_INHERITANCE_H
#define COPSE_CORE_REPLICA_INHERITANCE_H

#include "copse/core/util/base.h"

struct replica;

#define PATH_DEPTH_MAX 65536 /* Directories above a file; a walk up ends here whatever a member has sent. */
#define INHERITED_SIZE_MAX 24

enum inherited { INHERITED_POLICY, INHERITED_PIN, INHERITED_STABILITY, INHERITED_KINDS };

struct inheritance_cache {
	struct inherited_value *cached[INHERITED_KINDS];
	uint64_t basis[INHERITED_KINDS];
};

struct inheritance {
	enum inherited kind;
	uint64_t basis; /* What was cached under another number is void. */
	void *value;    /* At first what the top directory inherits, and in the end the result. */
	size_t size;
	/* Add what this directory says to `value`. False keeps it and all below it uncached. */
	bool (*apply)(const struct inheritance *inheritance, file_id directory);
	void *context;
};

/* Apply the directories from the top down to this one, leaving out those whose result is cached. */
void inheritance_apply(struct replica *replica, file_id directory, const struct inheritance *inheritance);
/* The file has gained or lost a name, or what it passes on has changed. */
void inheritance_invalidate(struct replica *replica, file_id file);
void inheritance_clear(struct inheritance_cache *inherited);

#endif
