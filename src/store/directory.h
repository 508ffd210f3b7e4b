/* The store's directory: creating it, locking it, and its format version. */
#ifndef COPSE_STORE_DIRECTORY_H
#define COPSE_STORE_DIRECTORY_H

#include "store/wakeup.h"

/* This file exists from directory_start_over() until the owner has filled the store again. */
#define REFILL_FLAG "refill"

/* Open and lock a store in a format that this release reads, with the errors of store_open(). The caller
 * closes `fd`, which releases the lock, even after a failure. */
int directory_open(const char *path, bool create, int *fd, struct wakeup *wakeup);

/* Make and open a new directory under damaged/, and put its path within the store in `name`. Returns its
 * descriptor, or -1 with errno set. */
int directory_make_aside(int fd, char name[STORE_ASIDE_MAX]);
/* Move the index and the log to a new directory under damaged/, and make empty ones. */
int directory_start_over(const char *path, int fd, char name[STORE_ASIDE_MAX], struct wakeup *wakeup);

bool directory_raise_format(int fd, unsigned format);

#endif
