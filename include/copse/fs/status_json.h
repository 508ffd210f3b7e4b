/* Formats a file's status attributes as users see them. */
#ifndef COPSE_FS_STATUS_JSON_H
#define COPSE_FS_STATUS_JSON_H

#include "copse/core/peer/status.h"

#include <jansson.h>

#define STATUS_PREFIX "user.copse."

/* The object of `user.copse.status`, with a key for each other status attribute. Lists are arrays of peer
 * names. An unknown number, and the parent of a root, are null. The caller releases it. */
json_t *status_json(const struct peer *peer, const struct file_status *status);

/* One value of that object, as the text of its own attribute. The caller frees it. */
char *status_text(const char *key, const json_t *value);

#endif
