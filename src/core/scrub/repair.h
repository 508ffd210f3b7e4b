/* Replacing a part of this replica by another replica's, in place and with no record. Each part is replaced
 * within one run, so a crash leaves it old or new. A file that would lose content or its last name is first
 * saved under rescued/. */
#ifndef COPSE_CORE_SCRUB_REPAIR_H
#define COPSE_CORE_SCRUB_REPAIR_H

#include "core/catchup/catchup.h"
#include "core/scrub/parts.h"

struct repairer {
	struct env *env;
	struct replica *replica;
	struct streams *streams;
	struct hosting *hosting;
	struct pins *pins;
	struct catchup *catchup;
};

/* The repairs of one scrub. It starts zeroed. */
struct repair {
	struct part part;     /* Its stamp is the one that the file must still have here. */
	struct buffer *bytes; /* The encoding that is to replace it, or NULL between repairs. */
	struct rescue_job rescue;
	struct id_map saved; /* The files that have been saved, since once is enough. */
	struct id_map named; /* The files that a repair has given their only name. The caller removes them. */
};

/* Begin a repair, unless the encoding is malformed or there is no room to save what it would replace. */
void repair_begin(struct repairer *repairer, struct repair *repair, const struct part *part,
		  struct slice bytes);
/* Go on with the repair, if one has begun. Returns whether it is over. It is given up if the file changes, if
 * a catch-up begins, or if a file cannot be saved. */
bool repair_run(struct repairer *repairer, struct repair *repair);
void repair_close(struct repair *repair);

#endif
