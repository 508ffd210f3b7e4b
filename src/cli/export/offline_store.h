/* Reads the replica in a store that no daemon has open. No cell of the store changes, so its peer later
 * starts as if it had never been read. */
#ifndef COPSE_CLI_EXPORT_OFFLINE_STORE_H
#define COPSE_CLI_EXPORT_OFFLINE_STORE_H

#include "copse/core/replica/replica.h"

struct offline_store;

/* Complains and returns NULL if the store is in use, unreadable, or holds no files. */
struct offline_store *offline_store_open(const char *store);
void offline_store_close(struct offline_store *offline);

struct replica *offline_store_replica(struct offline_store *offline);
/* Like replica_read(), but it waits for the device, and never returns -EAGAIN. */
ssize_t offline_store_read(struct offline_store *offline, file_id file, uint64_t offset, size_t size,
			   uint8_t *out);

#endif
