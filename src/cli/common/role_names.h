/* The names of the roles, as --role takes them and as reports print them. */
#ifndef COPSE_CLI_COMMON_ROLE_NAMES_H
#define COPSE_CLI_COMMON_ROLE_NAMES_H

#include "copse/core/model/view.h"

/* Indexed by role, and ended by NULL. */
extern const char *const ROLE_NAMES[];

/* "unknown" for a value that is no role. */
const char *role_name(enum role role);

#endif
