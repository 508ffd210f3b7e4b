/* A writer that was only cut off makes its files of lifetime `mount` again in its next session. It copies
 * them into memory when its lease runs out, which is before any root may remove them. */
#ifndef COPSE_CORE_EPHEMERAL_RECREATION_H
#define COPSE_CORE_EPHEMERAL_RECREATION_H

#include "core/write/requests.h"

struct saved_file;

struct recreation {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct leases *leases;
	struct requests *requests;

	session_id own_session; /* The session whose ephemeral files are this peer's own. */
	bool saved;             /* Those files have been copied, since that session may have ended. */
	uint32_t count;
	/* The first so many saved files are of ended sessions, and are to be made again. */
	uint32_t to_recreate;
	struct saved_file *saved_files;
	bool step_started; /* `call` is for the last of the files that are to be made again. */
	struct call call;
	int result;
	usec retry_due;
};

void recreation_close(struct recreation *recreation);
/* Take the next step in making the saved files again. */
void recreation_run(struct recreation *recreation);
/* Whether this peer has such files, or has some to make again. */
bool recreation_needs_session(const struct recreation *recreation);
/* An ephemeral file has been saved. It may be this peer's first, and have come before the lease. */
void recreation_note_saved(struct recreation *recreation, const struct inode *inode);
/* Copy this peer's ephemeral files if its session may have ended. Call it before changes of other peers are
 * applied, as those may remove them. */
void recreation_save_files(struct recreation *recreation);

#endif
