/* The rescuer saves, under rescued/, the files whose last writes the volume lost. store.h has the
 * contract. */
#ifndef COPSE_STORE_RESCUER_H
#define COPSE_STORE_RESCUER_H

#include "store/wakeup.h"

struct rescuer;

/* `directory` is the store's, and stays the caller's. Close the result even after a failure. */
int rescuer_open(struct rescuer **rescuer, int directory, struct wakeup *wakeup);
/* Waits until all that was handed over is saved. */
void rescuer_close(struct rescuer *rescuer);

struct rescue *rescuer_begin(struct rescuer *rescuer, const char *path, uint32_t mode, uint64_t size);
void rescuer_write(struct rescue *rescue, uint64_t offset, struct slice bytes);
void rescuer_end(struct rescue *rescue);

int64_t rescuer_backlog(struct rescuer *rescuer);
uint64_t rescuer_count(struct rescuer *rescuer);

#endif
