/* The file `place` identifies the index file, so that a copy of the store or a restored backup is noticed.
 * The index changes all the time, so even a restore that skips unchanged files replaces it. */
#ifndef COPSE_STORE_COPY_CHECK_H
#define COPSE_STORE_COPY_CHECK_H

#include "store/wakeup.h"

/* Find out whether the index is another file than the one that was last accepted. */
int copy_check_detect(int directory, bool *copied, struct wakeup *wakeup);
int copy_check_accept(int directory, struct wakeup *wakeup);
/* Have the store taken for a copy. A failure leaves its cause in errno. */
bool copy_check_invalidate(int directory);

#endif
