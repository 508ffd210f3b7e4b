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

	/* How many files are listed, how many of them have been dealt with, and how many of those were
	 * written. */
	size_t count, done, saved;
	file_id *files;
	struct rescue *open; /* The copy of files[done] that is being written, or NULL. */
	uint64_t offset;
	bool failed;
};

/* Whether a lost record has made or edited the file. `lost` is as `own_lost` in struct comparison. */
bool rescue_wanted(const struct vector *lost, const struct inode *inode);
/* List a file to be saved. */
void rescue_add(struct rescue_job *rescue, file_id file);
/* Go on saving. Returns whether that is over: all files are durable, or `failed` is set. */
bool rescue_run(struct rescue_job *rescue, const struct vector *lost);
/* Forget the list, and close the copy that is being written. */
void rescue_clear(struct rescue_job *rescue);

#endif
