/* Saves the bootstrap peers in small files that outlive the index and the log. store.h has the contract. */
#ifndef COPSE_STORE_BOOTSTRAP_PEERS_H
#define COPSE_STORE_BOOTSTRAP_PEERS_H

#include "store/wakeup.h"

struct bootstrap_peers;

/* `directory` is the store's, and stays the caller's. Close the result even after a failure. */
int bootstrap_peers_open(struct bootstrap_peers **bootstrap, int directory, struct wakeup *wakeup);
/* Waits until the last save is written. */
void bootstrap_peers_close(struct bootstrap_peers *bootstrap);
void bootstrap_peers_save(struct bootstrap_peers *bootstrap, enum bootstrap_part part, struct slice bytes);

#endif
