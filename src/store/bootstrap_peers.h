/* A few bytes of the owner's that outlive the index and the log. store.h has the contract. */
#ifndef COPSE_STORE_BOOTSTRAP_PEERS_H
#define COPSE_STORE_BOOTSTRAP_PEERS_H

#include "store/wakeup.h"

struct lifeline;

/* `directory` is the store's, and stays the caller's. Close the result even after a failure. */
int lifeline_open(struct lifeline **lifeline, int directory, struct alarm *alarm);
/* Waits for the last write. */
void lifeline_close(struct lifeline *lifeline);
void lifeline_keep(struct lifeline *lifeline, enum lifeline_part part, struct slice bytes);

#endif
