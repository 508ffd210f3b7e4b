/* Detects that a store is a copy or a restored backup. The file `place` records the identity of the index
 * file. The index changes all the time, so even a restore that skips unchanged files replaces it. */
#ifndef COPSE_STORE_COPY_CHECK_H
#define COPSE_STORE_COPY_CHECK_H

#include "store/wakeup.h"

/* Find out whether the index is a different file from the one that was last accepted. */
int copy_check_detect(int directory, bool *copied, struct wakeup *wakeup);
int copy_check_accept(int directory, struct wakeup *wakeup);
/* Make the store count as a copy. A failure leaves its cause in errno. */
bool copy_check_invalidate(int directory);

#endif
