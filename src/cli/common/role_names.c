/* Implements the table of role names. */
#include "cli/common/role_names.h"

const char *const ROLE_NAMES[] = {[ROLE_MIRROR] = "mirror",
				  [ROLE_WITNESS] = "witness",
				  [ROLE_PARTIAL] = "partial",
				  [ROLE_EDGE] = "edge",
				  NULL};

const char *role_name(enum role role)
{
	return role < ROLES ? ROLE_NAMES[role] : "unknown";
}
