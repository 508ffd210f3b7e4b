/* Resolves and compares paths. Nothing here waits for a daemon, so it works on a dead or frozen mount. */
#ifndef COPSE_CLI_COMMON_PATHNAME_H
#define COPSE_CLI_COMMON_PATHNAME_H

#include <limits.h>
#include <stdbool.h>

/* Like realpath(3), but it also works on a dead mount. */
int path_resolve(const char *path, char resolved[PATH_MAX]);
/* Whether `path` is `directory` or below it. Both are resolved, or both relative to one place. */
bool path_within(const char *path, const char *directory);

#endif
