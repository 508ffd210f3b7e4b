/* A writer that was only cut off makes its files of lifetime `mount` again in its next session. */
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

	session_id own_session; /* The one whose files are this peer's own. */
	bool saved;             /* They have been copied, since the session is in doubt. */
	uint32_t count;
	uint32_t owed; /* The first so many are of sessions that have ended, and are to be made again. */
	struct saved_file *saved_files;
	bool step_started; /* On the last of those. */
	struct call call;
	int result;
	usec retry_due;
};

/* Call before changes of other peers are applied. */
void recreation_save_files(struct recreation *recreation);
void recreation_run(struct recreation *recreation);
void recreation_close(struct recreation *recreation);

#endif
