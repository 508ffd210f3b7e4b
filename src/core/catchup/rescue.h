/* Saving files under rescued/ before a catch-up undoes the lost records that changed them. */
#ifndef COPSE_CORE_CATCHUP_RESCUE_H
#define COPSE_CORE_CATCHUP_RESCUE_H

#include "core/model/position.h"
#include "core/replica/replica_state.h"
#include "core/runtime/env.h"

/* The files to save, and how far that has got. */
struct rescue_job {
	struct env *env;
	struct replica *replica;

	size_t count, done, saved;
	file_id *files;
	struct rescue *open;
	uint64_t offset;
	bool failed;
};

void rescue_add(struct rescue_job *rescue, file_id file);
bool rescue_wanted(const struct vector *lost, const struct inode *inode);
/* Returns whether it is over: all are saved, or it has failed. */
bool rescue_run(struct rescue_job *rescue, const struct vector *lost);
void rescue_clear(struct rescue_job *rescue);

#endif
