/* Opens and closes a replica. */
#include "core/replica/replica_state.h"

#include <stdlib.h>

void replica_open(struct replica *replica, struct cells cells)
{
	*replica = (struct replica){.cells = cells,
				    .switching = cells_flag(&cells, FLAG_SWITCHING),
				    .has_policies = cells_flag(&cells, FLAG_POLICIES),
				    .orphans_waiting = true,
				    .misplaced_waiting = true};
}

void replica_make_sparse(struct replica *replica)
{
	replica->sparse = true;
	replica->absences = allocate(ABSENCES * sizeof(*replica->absences));
}

void replica_close(struct replica *replica)
{
	inheritance_clear(&replica->inherited);
	free(replica->absences);
	free(replica->blob_bytes);
	replica->blob_bytes = NULL;
}

bool replica_readable(const struct replica *replica)
{
	return !replica->switching;
}

void replica_set_switching(struct replica *replica, bool switching)
{
	replica->switching = switching;
	cells_set_flag(&replica->cells, FLAG_SWITCHING, switching);
}
