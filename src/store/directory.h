/* The store's directory: making it, its lock, and its format version. */
#ifndef COPSE_STORE_DIRECTORY_H
#define COPSE_STORE_DIRECTORY_H

#include "store/wakeup.h"

#define REFILL_FLAG "refill" /* From directory_start_over() until the owner has filled the store again. */

/* Open and lock a store of this format, with the errors of store_open(). The caller closes `fd`, and with
 * it the lock, even after a failure. */
int directory_open(const char *path, bool create, int *fd, struct wakeup *wakeup);

/* Make and open a new directory under damaged/, and give its path in the store. Negative, with errno. */
int directory_make_aside(int fd, char name[STORE_ASIDE_MAX]);
/* Move the index and the log to such a directory, and make empty ones. */
int directory_start_over(const char *path, int fd, char name[STORE_ASIDE_MAX], struct wakeup *wakeup);

bool directory_raise_format(int fd, unsigned format);

#endif
